"""django-ninja, Channels, django-simple-history and drf-spectacular."""

import functools
import subprocess
import sys
import types

import httpx
import pytest
from channels.generic.websocket import AsyncWebsocketConsumer
from django.conf import settings as django_settings
from django.core.asgi import get_asgi_application
from django.http import HttpResponse
from django.test import Client, override_settings
from django.urls import path
from django.utils.deprecation import MiddlewareMixin
from ninja import NinjaAPI, Router
from ninja.security import django_auth
from starlette.testclient import TestClient

from examples.demo import servers
from machine_auth import ConfigurationError, ForbiddenError
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.django import get_identity, requires_permissions
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf

needs_read = requires_permissions("read")


@pytest.fixture
def api():
    return NinjaAPI()


def site(api, signer, **settings):
    urls = types.ModuleType("urls")
    urls.urlpatterns = [path("", api.urls)]
    return override_settings(
        ROOT_URLCONF=urls,
        MIDDLEWARE=[DJANGO_MIDDLEWARE],
        MACHINE_AUTH={"VERIFIER": signer.verifier()},
        **settings,
    )


@pytest.fixture(params=["sync", "async"])
def view(request):
    def jobs(request):
        return "secret"

    async def async_jobs(request):
        return "secret"

    return jobs if request.param == "sync" else async_jobs


def statuses(signer, url):
    callers = [signer.bearer(), signer.bearer(permissions="read")]
    return [Client().get(url, headers=each).status_code for each in callers]


@pytest.mark.parametrize("debug", [False, True])
@pytest.mark.parametrize(
    ("kind", "status", "expected"),
    [(None, 0, 403), (Exception, 500, 403), (ForbiddenError, 418, 418)],
)
def test_ninja_refuses_beside_its_own_handlers(api, view, signer, debug, kind, status, expected):
    api.get("/")(needs_read(view))
    if kind:
        api.add_exception_handler(kind, lambda *_: HttpResponse(status=status))
    with site(api, signer, DEBUG=debug):
        assert statuses(signer, "/") == [expected, 200]


def other_decorator(view):
    return functools.wraps(view)(lambda request: view(request))


@pytest.mark.parametrize("between", [lambda view: view, other_decorator])
def test_decorator_above_ninjas_routes_leaves_none_open(api, view, signer, between):
    router = Router()
    needs_read(between(api.get("/a")(router.get("/b")(view))))
    api.add_router("", router)
    with site(api, signer):
        for url in ("/a", "/b"):
            with pytest.raises(ConfigurationError, match="jobs is above the route"):
                Client().get(url, headers=signer.bearer())


def test_asgi_middleware_leaves_no_ninja_route_open_below_a_decorator(api, view, signer):
    needs_read(api.get("/a")(api.get("/b")(view)))
    with site(api, signer), override_settings(MIDDLEWARE=[]):
        client = TestClient(MachineAuthMiddleware(get_asgi_application(), signer.verifier()))
        for url in ("/b", "/a"):
            with pytest.raises(ConfigurationError, match="jobs is above the route"):
                client.get(url, headers=signer.bearer())


def test_decorator_above_a_ninja_route_stops_it_without_any_middleware(api, view, signer):
    needs_read(api.get("/")(view))
    with (
        site(api, signer),
        override_settings(MIDDLEWARE=[]),
        pytest.raises(ConfigurationError, match="jobs is above the route"),
    ):
        Client().get("/")


class ChoosesUrls(MiddlewareMixin):
    def process_request(self, request):
        request.urlconf = django_settings.OWN_URLCONF


def test_decorator_above_a_ninja_route_stops_it_in_a_requests_own_urls(api, view, signer):
    needs_read(api.get("/")(view))
    with (
        override_settings(
            ROOT_URLCONF=urlconf([]),
            OWN_URLCONF=urlconf([("/", api.urls)]),
            MIDDLEWARE=[DJANGO_MIDDLEWARE, f"{__name__}.ChoosesUrls"],
            MACHINE_AUTH={"VERIFIER": signer.verifier()},
        ),
        pytest.raises(ConfigurationError, match="jobs is above the route"),
    ):
        Client().get("/", headers=signer.bearer())


def test_one_function_may_serve_a_plain_ninja_route_and_a_protected_one(api, view, signer):
    api.get("/plain")(view)
    api.get("/protected")(needs_read(view))
    with site(api, signer):
        assert statuses(signer, "/plain") + statuses(signer, "/protected") == [200, 200, 403, 200]


@pytest.mark.parametrize("is_async", [False, True])
def test_machine_passes_ninjas_session_auth_only_in_a_decorated_operation(api, signer, is_async):
    def who(request):
        return str(request.user)

    async def async_who(request):
        return str(await request.auser())

    view = async_who if is_async else who
    api.get("/", auth=django_auth)(needs_read(view))
    api.post("/", auth=django_auth)(view)
    setting = {"VERIFIER": signer.verifier(), "REQUIRED": False, "USER_ON_OPEN_PATHS": False}
    with site(api, signer), override_settings(MACHINE_AUTH=setting):
        reader = signer.bearer(permissions="read")
        assert Client().get("/", headers=reader).json() == "mch_cron"
        assert Client().get("/", headers=signer.bearer()).status_code == 403
        assert Client().post("/", headers=reader).status_code == 401


def test_optional_identity_in_a_channels_consumer(signer):
    class Greeter(AsyncWebsocketConsumer):
        async def connect(self):
            machine = get_identity(self.scope, optional=True)
            await self.accept()
            await self.send(machine.machine_id if machine else "no machine")

    client = TestClient(MachineAuthMiddleware(Greeter.as_asgi(), signer.verifier(), required=False))
    for headers, greeting in [({}, "no machine"), (signer.bearer(), "mch_cron")]:
        with client.websocket_connect("/", headers=headers) as websocket:
            assert websocket.receive_text() == greeting


def test_history_names_the_machines_account(env, signer, tmp_path):
    app, env = "tests.stacks.served_apps:history", env | {"DB": str(tmp_path / "db")}
    with servers.web_server("uvicorn", app, "--factory", "--lifespan", "off", env=env) as server:
        for kind in ("sync", "async"):
            headers = signer.bearer(sub=f"mch_{kind}")
            response = httpx.post(f"{server.url}/{kind}", headers=headers, timeout=60)
            assert (response.status_code, response.text) == (200, f"mch_{kind}")


SCHEMA_PROGRAM = """
import django
from django.conf import settings

settings.configure(REST_FRAMEWORK={
    "DEFAULT_AUTHENTICATION_CLASSES": ["machine_auth.django.drf.MachineAuthentication"],
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
})
django.setup()
%s
from django.urls import path
from drf_spectacular.generators import SchemaGenerator
from rest_framework.views import APIView

class Jobs(APIView):
    def delete(self, request): ...

schema = SchemaGenerator(patterns=[path("jobs", Jobs.as_view())]).get_schema(public=True)
print(schema["components"]["securitySchemes"], schema["paths"]["/jobs"]["delete"]["security"][0])
"""
OURS = "{'MachineToken': {'type': 'http', 'scheme': 'bearer', 'bearerFormat': 'JWT'}} "
OURS += "{'MachineToken': []}\n"
USERS_OWN = """
import machine_auth.django.drf
from drf_spectacular.extensions import OpenApiAuthenticationExtension

class Own(OpenApiAuthenticationExtension):
    target_class, name = "machine_auth.django.drf.MachineAuthentication", "own"
    def get_security_definition(self, auto_schema): return {}
"""


@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ("import rest_framework.views", OURS),
        ("import drf_spectacular.openapi", OURS),
        ("import drf_spectacular.extensions", OURS),
        ("import machine_auth.django.drf", OURS),
        (USERS_OWN, "{'own': {}} {'own': []}\n"),
    ],
    ids=["drf", "openapi", "extensions", "ours", "users-own"],
)
def test_schema_shows_the_scheme_whatever_is_imported_first(first, expected):
    command = [sys.executable, "-c", SCHEMA_PROGRAM % first]
    assert subprocess.check_output(command, text=True, timeout=60) == expected
