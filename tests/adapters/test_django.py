"""What is particular to Django: CSRF, the cookie's user, settings and system checks."""

import asyncio

import pytest
from django.contrib import auth
from django.contrib.auth.middleware import AuthenticationMiddleware
from django.contrib.auth.mixins import PermissionRequiredMixin
from django.core import checks
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse, JsonResponse
from django.test import AsyncClient, Client, override_settings
from django.utils.decorators import method_decorator
from django.views import View

from machine_auth import ConfigurationError, StaticKeys
from machine_auth.django import get_verifier, requires_permissions
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf
from tests.support.django_users import AUTHENTICATION, BACKENDS, SESSIONS, log_in
from tests.support.tokens import ISSUER, Signer, outcome
from tests.support.versions import has, needs

CSRF = "django.middleware.csrf.CsrfViewMiddleware"
LOGIN_REQUIRED = "django.contrib.auth.middleware.LoginRequiredMiddleware"
needs_read = requires_permissions("read")
SHARED_VERIFIER = Signer().verifier()
needs_login_middleware = needs("django", "5.1", "LoginRequiredMiddleware")


class OwnAuthentication(AuthenticationMiddleware):
    pass


async def who(request):
    user = await request.auser()
    return JsonResponse([str(user), user.is_superuser, await user.ahas_perm("any")], safe=False)


def sync_who(request):
    user = request.user
    return JsonResponse([user.get_username(), user.is_staff, user.has_perm("any")], safe=False)


class SyncView(View):
    def get(self, request):
        return HttpResponse()


class AsyncView(View):
    async def get(self, request):
        return HttpResponse()


def subclass(base):
    return type("Protected", (base,), {})


CLASS_VIEWS = {
    f"/{base.__name__}-{style}": view
    for base in (SyncView, AsyncView)
    for style, view in {
        "class": needs_read(subclass(base)).as_view(),
        "as-view": needs_read(base.as_view()),
        "dispatch": method_decorator(needs_read, "dispatch")(subclass(base)).as_view(),
        "method-decorator": method_decorator(needs_read, "get")(subclass(base)).as_view(),
        "method": type("Protected", (base,), {"get": needs_read(base.get)}).as_view(),
    }.items()
}


@pytest.fixture(params=["wsgi", "asgi"])
def send(request):
    def through(method, path, headers=None, *, as_person=False):
        client = (Client if request.param == "wsgi" else AsyncClient)(enforce_csrf_checks=True)
        if as_person:
            log_in(client)
        response = getattr(client, method)(path, headers=headers)
        return response if request.param == "wsgi" else asyncio.run(response)

    return through


def site(signer, *middleware):
    return override_settings(
        ROOT_URLCONF=urlconf({"/async": who, "/sync": sync_who, **CLASS_VIEWS}.items()),
        MIDDLEWARE=[SESSIONS, AUTHENTICATION, *middleware],
        AUTHENTICATION_BACKENDS=BACKENDS,
        MACHINE_AUTH={"VERIFIER": signer.verifier(), "REQUIRED": False, "USER_ON_OPEN_PATHS": True},
    )


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("middleware", "refusal"),
    [(CSRF, 403), pytest.param(LOGIN_REQUIRED, 302, marks=needs_login_middleware)],
)
def test_only_a_verified_post_passes_csrf_and_login(send, signer, order, middleware, refusal):
    with site(signer, *[middleware, DJANGO_MIDDLEWARE][::order]):
        assert send("post", "/sync", signer.bearer()).status_code == 200
        assert send("post", "/sync", signer.bearer(exp=1)).status_code == refusal
        assert send("post", "/sync").status_code == refusal


@pytest.mark.parametrize(
    "path",
    ["/sync", pytest.param("/async", marks=needs("django", "5.0", "A person's request.auser"))],
)
def test_machine_never_acts_as_the_cookies_user(send, signer, path):
    with site(signer, CSRF, DJANGO_MIDDLEWARE):
        assert send("get", path, as_person=True).json() == ["root", True, True]
        headers = signer.bearer(permissions="any")
        assert send("post", path, headers, as_person=True).json() == ["mch_cron", False, False]
        assert send("post", path, signer.bearer(exp=1), as_person=True).status_code == 403


@pytest.mark.parametrize("path", CLASS_VIEWS)
def test_class_based_views(send, signer, path):
    if path == "/AsyncView-method-decorator" and not has("django", "5.2"):
        pytest.skip("method_decorator on an async method came with django 5.2")
    with site(signer, DJANGO_MIDDLEWARE):
        assert send("get", path, signer.bearer(permissions="read")).status_code == 200
        assert send("get", path, signer.bearer()).status_code == 403
        assert send("get", path).status_code == 401


def problems():
    return {message.id: message.hint for message in checks.run_checks(tags=["machine_auth"])}


@pytest.mark.parametrize("late", [AUTHENTICATION, f"{__name__}.OwnAuthentication"])
def test_wrong_order_is_reported_and_stops_start_up(signer, late):
    with site(signer, DJANGO_MIDDLEWARE, late):
        assert "above MachineAuthMiddleware" in problems()["machine_auth.E002"]
        with pytest.raises(ConfigurationError, match="cookie's user"):
            WSGIHandler()


def test_likely_mistakes_are_warnings(signer):
    classes = ["rest_framework.authentication.SessionAuthentication"]
    classes += ["machine_auth.django.drf.MachineAuthentication"]
    with site(signer, DJANGO_MIDDLEWARE):
        assert problems() == {}
    with site(signer):
        assert problems().keys() == {"machine_auth.W003"}
    with (
        site(signer, DJANGO_MIDDLEWARE, "corsheaders.middleware.CorsMiddleware"),
        override_settings(REST_FRAMEWORK={"DEFAULT_AUTHENTICATION_CLASSES": classes}),
    ):
        assert problems().keys() == {"machine_auth.W001", "machine_auth.W002"}


@pytest.mark.parametrize(
    ("setting", "hint"),
    [
        ({"ISSUER": ISSUER, "EXCLUDES": []}, "use EXCLUDE"),
        ({"issuer": ISSUER}, "use ISSUER"),
        ({"ISSUER": ISSUER, "LEEWAY": -1}, "leeway"),
        ({"VERIFIER": SHARED_VERIFIER, "AUDIENCE": "api"}, "AUDIENCE would be ignored"),
        ({"VERIFIER": "no.such.thing"}, "dotted path"),
        ({"ISSUER": ISSUER, "USER": 7}, "USER must be a function"),
        ({"VERIFIER": None}, "must be a Verifier"),
        ({}, "MACHINE_AUTH_ISSUER"),
        ([], "dict"),
    ],
)
def test_bad_setting_is_reported_and_stops_start_up(setting, hint):
    with override_settings(MACHINE_AUTH=setting, MIDDLEWARE=[DJANGO_MIDDLEWARE]):
        assert hint in problems()["machine_auth.E001"]
        with pytest.raises(ConfigurationError, match=hint):
            WSGIHandler()


def test_verifier_comes_from_a_path_from_options_or_from_the_environment(monkeypatch):
    signer = Signer()
    with override_settings(MACHINE_AUTH={"VERIFIER": f"{__name__}.SHARED_VERIFIER"}):
        assert get_verifier() is SHARED_VERIFIER
    options = {"AUDIENCE": "api", "KEYS": StaticKeys(signer.pem())}
    with override_settings(MACHINE_AUTH={"ISSUER": ISSUER, **options}):
        assert outcome(get_verifier(), signer.token(aud="api")) == "ok"
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", "https://other.test")
    with override_settings(MACHINE_AUTH=options):
        assert outcome(get_verifier(), signer.token(aud="api", iss="https://other.test")) == "ok"


def test_override_settings_reaches_a_running_handler(signer):
    client = Client()
    with site(signer, DJANGO_MIDDLEWARE):
        assert client.get("/sync").status_code == 200
        with override_settings(MACHINE_AUTH={"VERIFIER": signer.verifier()}):
            assert client.get("/sync").status_code == 401
        assert client.get("/sync").status_code == 200


def test_subclass_keeps_the_requirements_and_the_mixins_of_every_base(send, signer):
    reader, admin = needs_read(subclass(View)), requires_permissions("admin")(subclass(SyncView))
    both = type("Both", (reader, admin), {})
    mixed = type(
        "Mixed", (reader, PermissionRequiredMixin, SyncView), {"permission_required": "a.b"}
    )
    views = {"/both": both.as_view(), "/mixed": mixed.as_view()}
    with site(signer, DJANGO_MIDDLEWARE), override_settings(ROOT_URLCONF=urlconf(views.items())):
        for permissions, status in [("read", 403), ("admin", 403), ("read admin", 200)]:
            assert (
                send("get", "/both", signer.bearer(permissions=permissions)).status_code == status
            )
        assert send("get", "/mixed", signer.bearer(permissions="read")).status_code == 403


def test_machine_cannot_reach_or_end_the_cookies_session(send, signer):
    def view(request):
        seen = [str(auth.get_user(request)), list(request.user.get_all_permissions())]
        auth.logout(request)
        return JsonResponse(seen, safe=False)

    with site(signer, DJANGO_MIDDLEWARE), override_settings(ROOT_URLCONF=urlconf([("/", view)])):
        response = send("post", "/", signer.bearer(), as_person=True)
    assert (response.json(), response.cookies) == (["AnonymousUser", []], {})


@needs_login_middleware
@pytest.mark.parametrize("path", CLASS_VIEWS)
def test_decorated_view_gives_a_401_and_not_a_login_page(send, signer, path):
    with site(signer, LOGIN_REQUIRED, DJANGO_MIDDLEWARE):
        assert send("get", path, signer.bearer(exp=1)).json()["code"] == "expired"


def test_decorated_view_gives_a_401_and_not_a_csrf_page(send, signer):
    with site(signer, CSRF, DJANGO_MIDDLEWARE):
        assert send("post", "/SyncView-class", signer.bearer(exp=1)).json()["code"] == "expired"


def test_on_error_may_redirect_and_is_called_once(send, signer):
    calls = []
    setting = {"VERIFIER": signer.verifier(), "REQUIRED": False}
    setting["ON_ERROR"] = lambda request, error: calls.append(error) or HttpResponse(status=302)
    with site(signer, DJANGO_MIDDLEWARE), override_settings(MACHINE_AUTH=setting):
        assert (send("get", "/SyncView-class").status_code, len(calls)) == (302, 1)
