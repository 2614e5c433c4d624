"""USER_ON_OPEN_PATHS: where a machine is `request.user`, on a site that people use too."""

import asyncio
import contextlib
import inspect
import subprocess
import sys
import types
from urllib.parse import quote

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.contrib import auth
from django.contrib.auth.decorators import login_required
from django.contrib.auth.mixins import LoginRequiredMixin
from django.core import checks
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import AsyncClient, Client, override_settings
from django.urls import path, re_path
from django.utils import translation
from django.views import View
from rest_framework import routers, viewsets
from rest_framework.authentication import SessionAuthentication
from rest_framework.permissions import IsAdminUser, IsAuthenticated
from rest_framework.views import APIView

from machine_auth import ConfigurationError, Rule
from machine_auth.django import (
    MachineAuthMiddleware,
    get_identity,
    requires_machine,
    requires_permissions,
)
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.django_users import AUTHENTICATION, BACKENDS, ROOT, SESSIONS, log_in
from tests.support.versions import needs

CSRF = "django.middleware.csrf.CsrfViewMiddleware"
LOGIN_REQUIRED = "django.contrib.auth.middleware.LoginRequiredMiddleware"
needs_login_middleware = needs("django", "5.1", "LoginRequiredMiddleware")
needs_read = requires_permissions("read")
MACHINE, NOBODY = "mch_cron", "AnonymousUser"


def who(request, **_):
    return HttpResponse(str(request.user))


EVERYWHERE = [re_path("", who)]


@pytest.fixture
def site(signer):
    """Configures a site. An option that is None is left out of the setting."""

    def configure(patterns=EVERYWHERE, middleware=(CSRF, DJANGO_MIDDLEWARE), **options):
        urls = types.ModuleType("urls")
        urls.urlpatterns = patterns
        config = {"VERIFIER": signer.verifier(), "REQUIRED": False, "USER_ON_OPEN_PATHS": False}
        overrides = override_settings(
            ROOT_URLCONF=urls,
            MIDDLEWARE=[SESSIONS, AUTHENTICATION, *middleware],
            AUTHENTICATION_BACKENDS=BACKENDS,
            LANGUAGE_CODE="en",
            MACHINE_AUTH={k: v for k, v in (config | options).items() if v is not None},
        )
        stack.enter_context(overrides)

    with contextlib.ExitStack() as stack, translation.override(None):
        yield configure


@pytest.fixture(params=["wsgi", "asgi"])
def call(request, signer):
    """Sends a machine's token beside a person's cookie. Returns the page, or else the status."""

    def send(url, method="post", **claims):
        client = (Client if request.param == "wsgi" else AsyncClient)(enforce_csrf_checks=True)
        log_in(client)
        url = "http://testserver" + quote(url)
        response = getattr(client, method)(url, headers=signer.bearer(**claims))
        response = response if request.param == "wsgi" else asyncio.run(response)
        return response.content.decode() if response.status_code == 200 else response.status_code

    return send


@pytest.mark.parametrize(("chosen", "answer"), [(None, MACHINE), (True, MACHINE), (False, 302)])
def test_machine_passes_login_required_unless_the_site_says_no(site, call, chosen, answer):
    site([path("", login_required(who))], USER_ON_OPEN_PATHS=chosen)
    assert call("/") == answer


def test_anonymous_machine_has_its_identity_and_neither_a_session_nor_an_account(site, call):
    def view(request):
        return HttpResponse(f"{auth.get_user(request)} {get_identity(request).machine_id}")

    async def async_view(request):
        return HttpResponse(f"{await request.auser()} {request.user}")

    site([path("sync", view), path("async", async_view)], USER=lambda machine: ROOT)
    assert [call("/sync"), call("/async")] == [f"{NOBODY} {MACHINE}", f"{NOBODY} {NOBODY}"]


CLOSED_BUT = {"REQUIRED": True, "EXCLUDE": ["/open/*", "/health"]}
OPEN_BUT = {"RULES": [Rule("/api/*"), Rule("/metrics"), Rule("/reads", methods="GET")]}


@pytest.mark.parametrize(
    ("options", "as_machine", "as_nobody"),
    [
        ({"REQUIRED": True}, ["/", "/a/../b", "//a"], []),
        (
            CLOSED_BUT,
            ["/", "/api/a", "/api/.hidden", "/api/100%", "/api/a//b", "/opening"],
            [
                *["/open/", "/open/a", "/health", "/open/../api", "/open/./a", "/api/../open/a"],
                *["/open/%2e%2e/api", "/open/..\\api", "//open/a", "/%6fpen/a", "/health\n"],
            ],
        ),
        (
            OPEN_BUT,
            ["/api", "/api/a", "/api/.hidden", "/api/100%", "/metrics"],
            [
                *["/", "/apiary", "/reads", "/page/..", "/page/../api/a", "/api/../page"],
                *["/./api/a", "//api/a", "/%61pi/a", "/api\\a", "/api/%2e%2e/page", "/metrics\n"],
            ],
        ),
        (CLOSED_BUT | {"RULES": [Rule("/open/api/*")]}, ["/open/api/a"], ["/open/api/../a"]),
    ],
    ids=["no open path", "exclude", "rules", "rule below an exclude"],
)
def test_path_makes_the_machine_a_user_only_beyond_doubt(
    site, call, options, as_machine, as_nobody
):
    site(**options)
    expected = dict.fromkeys(as_machine, MACHINE) | dict.fromkeys(as_nobody, NOBODY)
    assert {url: call(url) for url in expected} == expected


class Notes(viewsets.ViewSet):
    authentication_classes = (SessionAuthentication,)
    permission_classes = (IsAuthenticated,)

    def create(self, request, format=None):
        return who(request)


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"REQUIRED": True, "EXCLUDE": "/en/notes/"}, 403),
        ({"REQUIRED": True, "EXCLUDE": "/en/"}, MACHINE),
        ({"RULES": [Rule("/en/notes/")]}, MACHINE),
        ({"RULES": [Rule("/de/*")]}, 403),
    ],
)
def test_format_suffix_and_language_go_by_the_views_usual_address(site, call, options, answer):
    router = routers.DefaultRouter()
    router.register("notes", Notes, basename="note")
    middleware = ["django.middleware.locale.LocaleMiddleware", DJANGO_MIDDLEWARE]
    site(i18n_patterns(*router.urls), middleware, **options)
    urls = ["/en/notes/", "/en/notes.json", "/de/notes/", "/de/notes.json"]
    assert [call(url) for url in urls] == [answer] * 4


@pytest.mark.parametrize("excluded", ["/account", "/account/", "/account/*"])
def test_final_slash_does_not_make_an_open_view_a_machines(site, call, excluded):
    site([re_path(r"^account/?$", who), path("jobs", who)], REQUIRED=True, EXCLUDE=excluded)
    assert [call("/account"), call("/account/"), call("/jobs")] == [NOBODY, NOBODY, MACHINE]


@pytest.mark.parametrize(
    ("default", "excluded", "as_nobody", "as_machine"),
    [
        ("/en", "/de/*", ["/en/me/", "/fr/me/", "/en/Password"], ["/jobs"]),
        ("", "/de/me/", ["/me/", "/fr/me/"], ["/jobs", "/Password"]),
        ("/en", "/en/Password", ["/de/Passwort"], ["/de/me/", "/en/me/"]),
        ("", "/Password", ["/de/Passwort"], ["/de/me/", "/me/", "/de/jobs"]),
    ],
)
def test_language_does_not_make_an_open_view_a_machines(
    site, call, default, excluded, as_nobody, as_machine
):
    pages = [path("me/", who), path(translation.gettext_lazy("Password"), who)]
    patterns = i18n_patterns(*pages, prefix_default_language=bool(default))
    middleware = ["django.middleware.locale.LocaleMiddleware", DJANGO_MIDDLEWARE]
    patterns += [path("jobs", who), path("de/jobs", who)]
    site(patterns, middleware, REQUIRED=True, EXCLUDE=excluded)
    expected = dict.fromkeys(as_machine, MACHINE) | dict.fromkeys(as_nobody, NOBODY)
    assert {url: call(url) for url in expected} == expected


def choose_urls(get_response):
    def middleware(request):
        request.urlconf = tuple(EVERYWHERE)
        return get_response(request)

    return middleware


def test_suffix_that_no_route_confirms_does_not_borrow_a_rule(site, call):
    site([], [DJANGO_MIDDLEWARE, f"{__name__}.choose_urls"], RULES=[Rule("/jobs")])
    assert [call("/jobs"), call("/jobs.html")] == [MACHINE, NOBODY]


class Page(LoginRequiredMixin, View):
    @needs_read
    def get(self, request):
        return who(request)

    def post(self, request):
        return who(request)


class DecoratedNotes(Notes):
    @needs_read
    def list(self, request):
        return who(request)


@needs_read
async def async_who(request):
    return HttpResponse(str(await request.auser()))


DECORATED = {
    "above": needs_read(login_required(who)),
    "below": login_required(needs_read(who)),
    "async": async_who,
    "method": Page.as_view(),
    "action": DecoratedNotes.as_view({"get": "list", "post": "create"}),
}


@pytest.mark.parametrize(
    "login", [[], pytest.param([LOGIN_REQUIRED], marks=needs_login_middleware)]
)
def test_decorator_makes_the_machine_a_user_before_any_login_check(site, call, login):
    patterns = [path(name, view) for name, view in DECORATED.items()]
    site([*patterns, path("page", who)], [DJANGO_MIDDLEWARE, *login])
    for name in DECORATED:
        assert call(f"/{name}", "get", permissions="read") == MACHINE
        assert call(f"/{name}", "get") == 403
    assert call("/method", "head", permissions="read") == ""
    assert call("/method", permissions="read") == 302
    assert call("/action", permissions="read") == 403
    assert call("/page") == (302 if login else NOBODY)


def test_decorator_that_the_route_does_not_show_makes_the_machine_a_user_too(site, call):
    inner = requires_machine()(who)

    class Api(APIView):
        authentication_classes = (SessionAuthentication,)

        def post(self, request):
            return inner(request)

    site([path("plain", lambda request: inner(request)), path("drf", Api.as_view())])
    assert [call("/plain"), call("/drf")] == [MACHINE, MACHINE]


class Api(APIView):
    authentication_classes = (SessionAuthentication,)

    def post(self, request):
        return who(request)


class ChoosesPermissions(Api):
    def get_permissions(self):
        return [each() for each in self.permission_classes]


READ = has_permissions("read")


@pytest.mark.parametrize(
    ("view", "permissions", "answers"),
    [
        (Api, [], [NOBODY, NOBODY]),
        (Api, [IsAuthenticated], [403, 403]),
        (Api, [IsPerson], [403, 403]),
        (Api, [READ], [MACHINE, 403]),
        (Api, [IsAuthenticated, READ], [MACHINE, 403]),
        (Api, [IsAuthenticated | READ], [MACHINE, 403]),
        (Api, [READ | IsAuthenticated], [MACHINE, 403]),
        (Api, [has_permissions(read="read", write="write") | IsAuthenticated], [403, 403]),
        (ChoosesPermissions, [READ | IsAuthenticated], [MACHINE, 403]),
    ],
)
def test_session_authentication_admits_only_a_machine_that_the_view_asks_for(
    site, call, view, permissions, answers
):
    site([path("", view.as_view(permission_classes=permissions))])
    assert [call("/", permissions="read"), call("/")] == answers


WRITE = has_permissions("write")


@pytest.mark.parametrize("view", [Api, ChoosesPermissions])
@pytest.mark.parametrize(
    ("permissions", "admitted"),
    [
        ([IsAuthenticated | (READ & WRITE)], ["read write"]),
        ([(READ & WRITE) | IsAuthenticated], ["read write"]),
        ([READ | IsAuthenticated, WRITE | IsAuthenticated], ["read write"]),
        ([(READ | IsAuthenticated) & (WRITE | IsAuthenticated)], ["read write"]),
        ([READ | WRITE | IsAuthenticated], ["read", "write", "read write"]),
        ([WRITE | IsAuthenticated | (READ & IsAdminUser)], ["write", "read write"]),
        ([(READ & IsPerson) | IsAuthenticated], []),
        ([IsPerson | (READ & IsAuthenticated)], ["read", "read write"]),
    ],
)
def test_machine_must_meet_the_whole_of_one_way_in(site, call, view, permissions, admitted):
    if view is ChoosesPermissions and "read write" in admitted:
        permissions = [READ | WRITE, *permissions]  # so that a class of ours runs first
    site([path("", view.as_view(permission_classes=permissions))])
    for held in ("read", "write", "read write"):
        assert call("/", permissions=held.split()) == (MACHINE if held in admitted else 403)


def test_method_that_the_view_has_no_handler_for_makes_no_user(site, call):
    site([path("", Api.as_view(permission_classes=[IsAuthenticated]))])
    assert call("/", "options") == 403


def test_machines_permissions_do_not_count_for_another_classs_user(site, call):
    class ByCookie(SessionAuthentication):
        def authenticate(self, request):
            return ROOT, None

    view = ChoosesPermissions.as_view(authentication_classes=[ByCookie], permission_classes=[READ])
    site([path("", view)])
    assert call("/", permissions="read") == 403


def other_urlconf(get_response):
    router = routers.DefaultRouter()
    router.register("notes", Notes, basename="note")
    urls = types.ModuleType("other_urls")
    urls.urlpatterns = router.urls

    def middleware(request):
        request.urlconf = urls
        return get_response(request)

    return middleware


@pytest.mark.parametrize(("excluded", "answer"), [("/notes/", 403), ("/other", MACHINE)])
def test_format_suffix_goes_by_the_requests_own_urlconf(site, call, excluded, answer):
    site([], [f"{__name__}.other_urlconf", DJANGO_MIDDLEWARE], REQUIRED=True, EXCLUDE=excluded)
    assert call("/notes.json") == answer


def test_view_may_use_our_class_to_choose_its_permissions(site, call):
    class Chooses(Api):
        def get_permissions(self):
            return [READ() if READ().has_permission(self.request, self) else IsPerson()]

    site([path("", Chooses.as_view())])
    assert [call("/", permissions="read"), call("/")] == [MACHINE, 403]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("middleware", [[], [DJANGO_MIDDLEWARE]])
def test_machine_authentication_makes_the_machine_a_user(site, signer, middleware, order):
    classes = [MachineAuthentication, SessionAuthentication][::order]
    view = Api.as_view(authentication_classes=classes, permission_classes=[IsAuthenticated])
    site([path("", view)], middleware, USER=lambda machine: ROOT)
    assert Client().post("/", headers=signer.bearer()).content == b"root"


class OwnHook(MachineAuthMiddleware):
    def process_view(self, request, *_):
        return HttpResponse("hook") if request.path == "/hook" else None


def test_subclass_keeps_its_own_process_view(site, call):
    site([re_path("", needs_read(who))], [f"{__name__}.OwnHook"])
    assert [call("/hook"), call("/", permissions="read")] == ["hook", MACHINE]


def test_async_site_needs_no_thread_for_the_view_hook(site):
    site()
    assert inspect.iscoroutinefunction(MachineAuthMiddleware(async_who).process_view)
    assert not inspect.iscoroutinefunction(MachineAuthMiddleware(who).process_view)


def test_site_without_djangos_auth_app_serves_an_open_path():
    program = """
import os
os.environ["MACHINE_AUTH_ISSUER"] = "https://issuer.test"
from examples import django_app
from django.test import Client
from machine_auth.django import get_verifier
from machine_auth.testing import fake_issuer

with fake_issuer(get_verifier()) as issuer:
    answer = Client(SERVER_NAME="localhost").get("/health", headers=issuer.headers())
print(answer.status_code, answer.wsgi_request.user)
"""
    assert subprocess.check_output([sys.executable, "-c", program], timeout=60) == b"200 None\n"


def problems():
    return {message.id for message in checks.run_checks(tags=["machine_auth"])}


@pytest.mark.parametrize(
    ("options", "is_warned"),
    [
        ({}, True),
        ({"REQUIRED": True, "EXCLUDE": "/admin/*"}, True),
        ({"REQUIRED": True}, False),
        ({"USER_ON_OPEN_PATHS": True}, False),
        ({"USER_ON_OPEN_PATHS": False}, False),
    ],
)
def test_site_that_has_not_chosen_is_warned_once(site, caplog, options, is_warned):
    site(**{"USER_ON_OPEN_PATHS": None} | options)
    WSGIHandler(), ASGIHandler()
    assert problems() == ({"machine_auth.W008"} if is_warned else set())
    assert sum("USER_ON_OPEN_PATHS" in line for line in caplog.messages) == is_warned


@pytest.mark.parametrize("middleware", [[DJANGO_MIDDLEWARE], [SESSIONS, AUTHENTICATION]])
def test_site_that_lacks_logins_or_our_middleware_is_not_warned(site, middleware):
    site(USER_ON_OPEN_PATHS=None)
    with override_settings(MIDDLEWARE=middleware):
        assert "machine_auth.W008" not in problems()


@needs_login_middleware
def test_login_middleware_must_come_after_ours(site):
    site(middleware=[LOGIN_REQUIRED, DJANGO_MIDDLEWARE])
    assert problems() == {"machine_auth.E004"}
    site(middleware=[LOGIN_REQUIRED, DJANGO_MIDDLEWARE], USER_ON_OPEN_PATHS=True)
    assert problems() == set()
    site(middleware=[DJANGO_MIDDLEWARE, LOGIN_REQUIRED])
    assert problems() == set()


@pytest.mark.parametrize("value", ["False", 0, ""])
def test_value_that_is_not_a_boolean_stops_start_up(site, value):
    site(USER_ON_OPEN_PATHS=value)
    assert problems() == {"machine_auth.E001"}
    with pytest.raises(ConfigurationError, match="USER_ON_OPEN_PATHS must be True or False"):
        WSGIHandler()
