"""The route table of apps that use extensions: what it lists, and that it raises no false alarm."""

import functools
import json
import subprocess
import sys
import types

import cadwyn
import flask
import flask_restful
import flask_restx
import pytest
import socketio
import strawberry
from django.core import checks
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from django_hosts import host
from fastapi import FastAPI, Security
from fastapi_versioning import VersionedFastAPI
from flask_openapi3 import OpenAPI
from flask_socketio import SocketIO
from ninja import NinjaAPI
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from starlette.applications import Starlette
from strawberry.fastapi import GraphQLRouter

import machine_auth.django
import machine_auth.fastapi
from examples.demo import servers
from machine_auth import ConfigurationError, Rule, asgi
from machine_auth.flask import MachineAuth, requires_permissions
from machine_auth.testing import assert_protected
from tests.stacks.test_graphql import Query
from tests.support import random_apps
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.combined import World
from tests.support.route_tables import access_of, django_site, table_of


def listed(target, env, *flags):
    command = [sys.executable, "-m", "machine_auth", "routes", target, "--json", *flags]
    result = subprocess.run(
        command, cwd=servers.ROOT, env=servers.environment(**env), capture_output=True, timeout=120
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return {
        f"{row['method']} {row['path']}": row["access"]
        for row in json.loads(result.stdout)["routes"]
    }


@pytest.mark.parametrize(
    ("name", "flags", "route", "access"),
    [
        ("plain_flask", ["--factory"], "GET /<name>", "mixed"),
        ("history", ["--factory"], "* /async", "machine"),
        ("channels", [], "WEBSOCKET /feed", "restricted"),
    ],
)
def test_served_apps_have_no_problems(env, tmp_path, name, flags, route, access):
    env |= {"DB": str(tmp_path / "db")}
    assert listed(f"tests.stacks.served_apps:{name}", env, *flags)[route] == access


def test_documented_socketio_line_closes_it(documented):
    table = access_of(documented.app)
    assert (table["* /socket.io/*"], table["GET /health"]) == ("machine", "open")


def test_app_with_every_option_has_no_problems(valkey):
    with World(valkey) as world:
        env = {"GIVEN": json.dumps(world.given), "BASE_URL": "http://127.0.0.1:1"}
        table = listed("tests.support.combined_apps:from_environment", env, "--factory")
    assert (table["GET /api/relay"], table["GET /api/<path:_>"]) == ("machine", "mixed")


@pytest.fixture
def app(signer):
    made = flask.Flask(__name__, static_folder=None)
    MachineAuth(made, signer.verifier())
    return made


def test_socketio_outside_the_middleware_is_listed_as_open(app, signer):
    SocketIO(app, async_mode="threading")
    assert access_of(app) == {"* /socket.io/*": "open"}
    inner = asgi.MachineAuthMiddleware(Starlette(), signer.verifier())
    outer = socketio.ASGIApp(socketio.AsyncServer(async_mode="asgi"), inner)
    assert access_of(outer) == {"* /socket.io/*": "open"}


@pytest.mark.parametrize("library", [flask_restx, flask_restful])
def test_resources_are_listed_with_their_decorators(app, library, signer):
    class Method(library.Resource):
        @requires_permissions("read")
        def get(self): ...

        def post(self): ...

    class Listed(library.Resource):
        method_decorators = (requires_permissions("read"),)

        def get(self): ...

    api = library.Api(app)
    api.add_resource(Method, "/method")
    api.add_resource(Listed, "/listed")
    FlaskInstrumentor().instrument_app(app)
    assert app.test_client().get("/listed", headers=signer.bearer()).status_code == 403
    expected = {"GET /method": "restricted", "POST /method": "machine", "GET /listed": "restricted"}
    assert access_of(app).items() >= expected.items()


def test_decorator_above_flask_openapi3s_route_does_not_leave_it_open(signer):
    app = OpenAPI(__name__)
    app.testing = True
    MachineAuth(app, signer.verifier())

    @requires_permissions("write")
    @app.post("/wrong")
    def wrong(): ...

    @app.post("/right")
    @requires_permissions("write")
    def right(): ...

    assert app.test_client().post("/right", headers=signer.bearer()).status_code == 403
    with pytest.raises(ConfigurationError, match="wrong is above"):
        app.test_client().post("/wrong", headers=signer.bearer())


def test_strawberrys_router_is_listed(signer):
    app = FastAPI(openapi_url=None)
    app.add_middleware(asgi.MachineAuthMiddleware, verifier=signer.verifier())
    app.include_router(GraphQLRouter(strawberry.Schema(Query)), prefix="/graphql")
    assert access_of(app) == {
        f"{each} /graphql": "machine" for each in ("GET", "POST", "WEBSOCKET")
    }


def test_decorator_above_one_ninja_route_is_a_system_check_error_too(stack, signer):
    api = NinjaAPI()

    @machine_auth.django.requires_permissions("read")
    @api.get("/jobs")
    def jobs(request): ...

    app = django_site(stack, [path("", api.urls)], signer.verifier())
    (error,) = checks.run_checks(tags=["machine_auth"])
    assert (error.id, [error.hint]) == ("machine_auth.E003", table_of(app)["problems"])
    with pytest.raises(ConfigurationError, match="jobs is above"):
        Client().get("/jobs", headers=signer.bearer())


def test_ninjas_own_authentication_is_unknown(stack, signer):
    api = NinjaAPI(openapi_url=None)
    api.get("/jobs", auth=lambda request: None)(lambda request: "ran")
    app = django_site(stack, [path("", api.urls)], signer.verifier(), required=False)
    assert access_of(app)["GET /jobs"] == "unknown"


def test_ninjas_table_never_claims_more_protection_than_there_is(signer):
    seen = []
    for seed in range(40):
        seen += random_apps.check_table_against_requests(random_apps.OnNinja, seed, signer)
    assert set(seen) == {"open", "machine", "restricted", "mixed"}


def test_probe_passes_sound_ninja_apps_and_reports_broken_ones(signer):
    check = functools.partial(random_apps.check_probe_against_requests, random_apps.OnNinja)
    for seed in range(20):
        check(seed, signer, is_broken=False)
    assert sum(check(seed, signer, is_broken=True) for seed in range(20)) >= 5


def test_own_decorator_that_uses_ours_stops_no_ninja_route(stack, signer):
    def person_or_machine(view):
        for_machines = machine_auth.django.requires_permissions("read")(view)
        return functools.wraps(view)(lambda request: for_machines(request))

    api = NinjaAPI(urls_namespace="own_decorator")

    @api.get("/jobs")
    @person_or_machine
    def jobs(request): ...

    django_site(stack, [path("", api.urls)], signer.verifier())
    assert checks.run_checks(tags=["machine_auth"]) == []
    callers = [signer.bearer(), signer.bearer(permissions="read")]
    assert [Client().get("/jobs", headers=each).status_code for each in callers] == [403, 200]


@pytest.mark.parametrize("methods", [["get"], ["get", "head"]])
def test_head_that_skips_restfuls_method_decorators_is_listed(signer, methods):
    class Export(flask_restful.Resource):
        method_decorators = dict.fromkeys(methods, (requires_permissions("export"),))

        def get(self): ...

    app = flask.Flask(__name__, static_folder=None)
    MachineAuth(app, signer.verifier(), required=False)
    flask_restful.Api(app).add_resource(Export, "/export")
    if "head" in methods:
        assert access_of(app) == {"GET /export": "restricted"}
        assert_protected(app, probe=True)
    else:
        assert access_of(app) == {"GET /export": "restricted", "HEAD /export": "open"}
        assert app.test_client().head("/export").status_code == 200


def test_rule_for_a_django_hosts_subdomain_is_not_said_to_have_no_effect(
    stack, signer, monkeypatch
):
    for name, url in [("www_urls", "home"), ("ops_urls", "ops/restart")]:
        module = types.ModuleType(name)
        module.urlpatterns = [path(url, lambda request: HttpResponse())]
        module.host_patterns = [host("www", "www_urls", "www"), host("ops", "ops_urls", "ops")]
        monkeypatch.setitem(sys.modules, name, module)
    django_site(
        stack,
        sys.modules["www_urls"].urlpatterns,
        signer.verifier(),
        middleware=["django_hosts.middleware.HostsRequestMiddleware", DJANGO_MIDDLEWARE],
        more={"ROOT_HOSTCONF": "www_urls", "DEFAULT_HOST": "www"},
        required=False,
        rules=[Rule("/ops/*")],
    )
    client = Client(headers={"Host": "ops.site.test"})
    answers = [client.get("/ops/restart", headers=each) for each in ({}, signer.bearer())]
    assert [answer.status_code for answer in answers] == [401, 200]
    (warning,) = checks.run_checks(tags=["machine_auth"])
    assert warning.msg == "An entry in RULES or EXCLUDE matches no route of ROOT_URLCONF."
    assert "'/ops/*' matches no route of ROOT_URLCONF: check its spelling" in warning.hint


def test_probe_sees_that_fastapi_versioning_keeps_the_first_apps_overrides(signer):
    identity = machine_auth.fastapi.machine_identity
    first = FastAPI(openapi_url=None)
    first.get("/jobs", dependencies=[Security(identity, scopes=["read"])])(lambda: "ran")
    app = VersionedFastAPI(first, openapi_url=None)
    app.add_middleware(asgi.MachineAuthMiddleware, verifier=signer.verifier())
    assert_protected(app, probe=True)
    first.dependency_overrides[identity] = lambda: None
    assert_protected(app)
    with pytest.raises(AssertionError, match=r"GET /v1_0/jobs is restricted, but .* got 200"):
        assert_protected(app, probe=True)


@pytest.mark.parametrize("is_protected", [True, False])
def test_probe_finds_the_routes_that_cadwyn_makes_at_start_up(signer, is_protected):
    def jobs():
        return "ran"

    router, version = cadwyn.VersionedAPIRouter(), "2025-01-01"
    protect = machine_auth.fastapi.requires_permissions("read")
    router.get("/jobs")(protect(jobs) if is_protected else jobs)
    app = cadwyn.Cadwyn(
        versions=cadwyn.VersionBundle(cadwyn.Version(version)),
        api_version_default_value=version,
        openapi_url=None,
    )
    app.generate_and_include_versioned_routers(router)
    app.add_middleware(asgi.MachineAuthMiddleware, verifier=signer.verifier(), required=False)
    (problem,) = table_of(app)["problems"]
    assert problem.startswith("no routes were found")
    if is_protected:
        assert_protected(app, probe=True)
    else:
        with pytest.raises(AssertionError, match="GET /jobs is open"):
            assert_protected(app, probe=True)
