"""What the route table lists for each framework."""

import fastapi
import flask
import flask.views
import litestar
import pytest
from django.conf.urls.i18n import i18n_patterns
from django.core.exceptions import MiddlewareNotUsed
from django.http import HttpResponse
from django.urls import include, path, re_path
from django.utils.translation import gettext_lazy
from litestar.middleware import DefineMiddleware
from rest_framework import permissions, routers, viewsets
from rest_framework.authentication import BasicAuthentication, SessionAuthentication
from rest_framework.decorators import action
from rest_framework.views import APIView
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint, WebSocketEndpoint
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import BaseRoute, Host, Match, Mount, Route, Router, WebSocketRoute
from starlette.testclient import TestClient
from werkzeug.exceptions import NotFound
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix

import machine_auth.django
import machine_auth.flask
from machine_auth import Rule, wsgi
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from machine_auth.fastapi import machine_identity
from machine_auth.starlette import MachineAuthMiddleware, requires_permissions
from machine_auth.testing import assert_protected
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.calling import call_wsgi
from tests.support.route_tables import access_of, run_routes, table_of

LOCALE = ["django.middleware.locale.LocaleMiddleware", DJANGO_MIDDLEWARE]


def page(request):
    return PlainTextResponse("page")


def django_page(request, **_):
    return HttpResponse("page")


async def other_app(scope, receive, send):
    await PlainTextResponse("other")(scope, receive, send)


def starlette_app(verifier, *routes, **options):
    return Starlette(
        routes=routes, middleware=[Middleware(MachineAuthMiddleware, verifier=verifier, **options)]
    )


@pytest.mark.parametrize(
    ("route", "options", "access"),
    [
        ("/jobs/{id}", {"exclude": "/jobs/*"}, "open"),
        ("/jobs/{id}", {"exclude": "/jobs/new"}, "mixed"),
        ("/jobs/{id:int}", {"exclude": "/jobs/new"}, "machine"),
        ("/jobs/{id}", {"exclude": "/jobs/new/*"}, "machine"),
        ("/jobs/{id:path}", {"exclude": "/jobs/new/*"}, "mixed"),
        ("/{id:path}/edit", {"exclude": "/jobs/new"}, "machine"),
        ("/jobs", {"exclude": "/jobs/*"}, "machine"),
        ("/jobs/", {"exclude": "/jobs/*"}, "open"),
        ("/jobs/", {"required": False, "rules": [Rule("/jobs")]}, "machine"),
        ("/jobs/{id}", {"required": False, "rules": [Rule("/jobs/7")]}, "mixed"),
        ("/jobs{id}", {"required": False, "rules": [Rule("/jobs/*")]}, "open"),
        ("/jobs{id:path}", {"required": False, "rules": [Rule("/jobs/*")]}, "mixed"),
        ("/jobs/{id}", {"rules": [Rule("/jobs/7", permissions="a")]}, "machine"),
        ("/jobs/{id}", {"exclude": "/*", "rules": [Rule("/*", permissions="a")]}, "restricted"),
        ("/jobs", {"required": False, "rules": [Rule("/jobs", methods="POST")]}, "open"),
    ],
)
def test_access_goes_by_every_path_that_the_pattern_matches(verifier, route, options, access):
    (row,) = table_of(starlette_app(verifier, Route(route, page), **options))["routes"]
    assert (row["path"], row["access"]) == (route, access)


def test_rule_for_part_of_a_mount_says_which_part(verifier):
    rules = [Rule("/files/*", methods="POST", permissions="write"), Rule("/files/a", machines="m")]
    (row,) = table_of(starlette_app(verifier, Mount("/files", other_app), rules=rules))["routes"]
    assert [each["partial"] for each in row.pop("requirements")] == [True, True]
    assert row == {
        "method": "*",
        "path": "/files/*",
        "view": f"{__name__}.other_app",
        "access": "machine",
        "requires": [
            "permissions write (rule /files/*, only for POST)",
            "machines m (rule /files/a, only on some paths)",
        ],
    }


def test_websockets_hosts_classes_and_a_routers_default_are_listed(verifier):
    class Jobs(HTTPEndpoint):
        get = requires_permissions("read")(lambda self, request: None)

        def head(self, request): ...

    @requires_permissions("read")
    class Feed(WebSocketEndpoint): ...

    app = starlette_app(
        verifier,
        Route("/jobs", Jobs),
        WebSocketRoute("/feed", Feed),
        WebSocketRoute("/chat", page),
        Host("api.test", Router([Route("/hosted", page)])),
        Mount("/old", Router(default=other_app)),
        required=False,
        rules=[Rule("/chat", methods="GET")],
    )
    assert access_of(app) == {
        "GET /jobs": "restricted",
        "HEAD /jobs": "open",
        "WEBSOCKET /feed": "restricted",
        "WEBSOCKET /chat": "machine",
        "GET api.test/hosted": "open",
        "* /old/*": "open",
    }


class OddRoute(BaseRoute):
    def matches(self, scope):
        return Match.NONE, {}


class BrokenMount(Mount):
    def __init__(self):
        pass

    matches = OddRoute.matches


@pytest.mark.parametrize("odd", [OddRoute(), BrokenMount()], ids=["odd", "broken"])
@pytest.mark.parametrize(("required", "access"), [(True, "machine"), (False, "unknown")])
def test_route_that_we_cannot_understand_is_listed_and_breaks_nothing(
    signer, odd, required, access
):
    app = starlette_app(signer.verifier(), odd, Route("/jobs", page), required=required)
    assert access_of(app)["* /*"] == access
    assert TestClient(app).get("/jobs", headers=signer.bearer()).text == "page"


def test_app_that_is_mounted_in_itself_is_listed_once(verifier):
    app = starlette_app(verifier, Route("/jobs", page))
    app.mount("/again", app)
    assert access_of(app) == {"GET /jobs": "machine", "* /again/*": "machine"}


def test_mounted_app_that_only_refers_to_its_parent_is_not_taken_for_it(verifier):
    class Admin(PlainTextResponse): ...

    admin = Admin("admin")
    admin.app = app = starlette_app(verifier, Mount("/admin", admin), exclude="/admin/*")
    assert TestClient(app).get("/admin/").text == "admin"
    assert access_of(app) == {"* /admin/*": "unknown"}


def test_mounted_app_that_fails_when_looked_at_breaks_nothing(signer):
    class Lazy(PlainTextResponse):
        def __getattr__(self, name):
            if name == "__wrapped__":
                raise RuntimeError("not loaded yet")
            raise AttributeError(name)

    app = starlette_app(signer.verifier(), Mount("/lazy", Lazy("lazy")))
    assert TestClient(app).get("/lazy/", headers=signer.bearer()).text == "lazy"
    assert access_of(app) == {"* /lazy/*": "machine"}


def test_listing_leaves_an_app_that_has_not_started_as_it_was(signer):
    rules = (Rule(each, permissions="read") for each in ["/jobs"])
    app = starlette_app(signer.verifier(), Route("/jobs", page), rules=rules)
    assert access_of(app) == {"GET /jobs": "restricted"}
    app.add_middleware(GZipMiddleware)
    assert TestClient(app).get("/jobs", headers=signer.bearer()).status_code == 403
    assert access_of(app) == {"GET /jobs": "restricted"}


def test_subclass_that_handles_requests_itself_is_not_taken_at_its_word(verifier):
    class Lenient(MachineAuthMiddleware):
        async def __call__(self, scope, receive, send):
            await self.app(scope, receive, send)

    class Renamed(MachineAuthMiddleware): ...

    routes = Router([Route("/jobs", page)])
    assert access_of(Lenient(routes, verifier)) == {"GET /jobs": "unknown"}
    assert access_of(Renamed(routes, verifier)) == {"GET /jobs": "machine"}


def test_exclude_that_holds_fastapis_own_root_path_opens_every_route(verifier):
    api = fastapi.FastAPI(openapi_url=None)
    api.root_path = "/api"
    api.get("/jobs")(lambda: "ran")
    app = MachineAuthMiddleware(api, verifier, exclude="/api/*")
    assert TestClient(app).get("/api/jobs").status_code == 200
    assert access_of(app) == {"GET /jobs": "mixed"}


def test_overridden_dependency_protects_nothing(verifier):
    app = fastapi.FastAPI(openapi_url=None)
    app.add_middleware(MachineAuthMiddleware, verifier=verifier, required=False)
    app.get("/", dependencies=[fastapi.Security(machine_identity, scopes=["a"])])(lambda: "ran")
    assert access_of(app) == {"GET /": "restricted"}
    app.dependency_overrides[machine_identity] = lambda: None
    assert (access_of(app), TestClient(app).get("/").status_code) == ({"GET /": "open"}, 200)


@pytest.mark.skipif(not hasattr(fastapi.APIRouter, "frontend"), reason="an older FastAPI")
def test_fastapis_frontend_is_listed(verifier, tmp_path):
    app = fastapi.FastAPI(openapi_url=None)
    app.add_middleware(MachineAuthMiddleware, verifier=verifier, exclude="/ui/*")
    app.frontend("/ui", directory=tmp_path)
    assert access_of(app) == {"* /ui/*": "mixed"}  # it serves /ui too


def test_app_without_routes_is_a_problem(verifier):
    (problem,) = table_of(starlette_app(verifier))["problems"]
    assert problem.startswith("no routes were found")


def test_middleware_in_another_frameworks_own_list_is_not_said_to_be_missing(verifier):
    @litestar.get("/jobs")
    async def jobs() -> None: ...

    ours = DefineMiddleware(MachineAuthMiddleware, verifier=verifier)
    app = litestar.Litestar([jobs], middleware=[ours], logging_config=None)
    assert TestClient(app).get("/jobs").status_code == 401
    (problem,) = table_of(app)["problems"]
    assert "it is found only if it wraps the whole app" in problem
    assert "nothing checks" not in problem


@pytest.mark.parametrize(
    ("options", "where", "host"),
    [
        ({"subdomain_matching": True}, {"subdomain": "<tenant>"}, "<tenant>.site.test"),
        ({"host_matching": True}, {"host": "admin.test"}, "admin.test"),
    ],
)
def test_flasks_rows_have_their_host(verifier, options, where, host):
    app = flask.Flask(__name__, static_folder=None, **options)
    app.config["SERVER_NAME"] = "site.test"
    machine_auth.flask.MachineAuth(app, verifier)
    app.add_url_rule("/jobs", "jobs", lambda: "", **where)
    (row,) = table_of(app)["routes"]
    assert (row["host"], row["path"]) == (host, "/jobs")
    assert f"{host}/jobs" in run_routes(app).out


def test_head_is_listed_where_it_is_protected_differently_from_get(verifier):
    rules = [Rule("/jobs", methods="HEAD", permissions="read")]
    app = starlette_app(verifier, Route("/jobs", page), Route("/other", page), rules=rules)
    assert access_of(app) == {
        "GET /jobs": "machine",
        "HEAD /jobs": "restricted",
        "GET /other": "machine",
    }


def test_app_without_middleware_is_a_problem():
    table = table_of(Starlette(routes=[Route("/jobs", page)]))
    assert [row["access"] for row in table["routes"]] == ["open"]
    assert ["no machine_auth middleware was found" in each for each in table["problems"]] == [True]


def test_decorated_route_outside_the_middleware_is_a_problem(verifier):
    decorated = Route("/jobs", requires_permissions("read")(lambda request: None))
    table = table_of(Starlette(routes=[decorated, Mount("/api", starlette_app(verifier))]))
    assert [row["access"] for row in table["routes"]] == ["unknown"]
    assert [each.split(",")[0] for each in table["problems"]] == ["GET /jobs asks for a machine"]


def test_flask_lists_options_only_where_a_view_answers_it(verifier):
    app = flask.Flask(__name__, static_folder=None)
    machine_auth.flask.MachineAuth(app, verifier, exclude="/docs/*")
    app.add_url_rule("/automatic", "automatic", lambda: "")
    app.add_url_rule("/own", "own", lambda: "", methods=["OPTIONS"])
    app.add_url_rule("/docs", "docs", lambda: "", strict_slashes=False)
    assert app.test_client().get("/docs/").status_code == 200
    assert access_of(app) == {
        "GET /automatic": "machine",
        "OPTIONS /own": "machine",
        "GET /docs": "mixed",
    }


def test_app_that_a_dispatcher_mounts_is_outside_flasks_extension(verifier):
    app, admin = (flask.Flask(name, static_folder=None) for name in ("app", "admin"))
    for each in (app, admin):
        each.add_url_rule("/jobs", "jobs", lambda: "")
    machine_auth.flask.MachineAuth(app, verifier)
    app.wsgi_app = ProxyFix(DispatcherMiddleware(app.wsgi_app, {"/admin": admin}))
    assert access_of(app) == {"GET /jobs": "machine", "GET /admin/jobs": "open"}


def test_dispatchers_mount_is_also_reached_by_its_bare_prefix(site, verifier):
    mounts = {"/shop": site([path("", django_page)], middleware=[])}
    app = wsgi.MachineAuthMiddleware(
        DispatcherMiddleware(NotFound(), mounts), verifier, exclude="/shop"
    )
    assert call_wsgi(app, "GET", "/shop", [], "").status == 200
    assert access_of(app) == {"* /shop/": "mixed"}


class SwitchedOn(machine_auth.django.MachineAuthMiddleware):
    def __init__(self, get_response):
        super().__init__(get_response)
        self.calls = 0


class SwitchedOff(machine_auth.django.MachineAuthMiddleware):
    def __init__(self, get_response):
        raise MiddlewareNotUsed


@pytest.mark.parametrize(
    ("name", "status", "access"), [("SwitchedOn", 401, "machine"), ("SwitchedOff", 200, "unknown")]
)
def test_django_middleware_counts_only_if_django_uses_it(site, name, status, access):
    app = site([path("jobs", django_page)], middleware=[f"{__name__}.{name}"])
    assert call_wsgi(app, "GET", "/jobs", [], "").status == status
    assert access_of(app) == {"* /jobs": access}


def test_django_lists_regular_expressions_as_paths(site):
    inner = [re_path(r"^(?P<pk>\d+)\.csv$", django_page), re_path("^old/", django_page)]
    patterns = [re_path("^jobs/", include(inner)), re_path("report/", django_page)]
    patterns += [re_path("^a$|^docs/b$", django_page)]
    app = site(patterns, exclude="/docs/*")
    assert call_wsgi(app, "GET", "/docs/report/", [], "").status == 200
    assert access_of(app) == {
        r"* /jobs/(?P<pk>\d+).csv": "machine",
        "* /jobs/old/*": "machine",
        "* /report/*": "mixed",
        "* /a$|^docs/b": "mixed",
    }


@pytest.mark.parametrize("code", ["en", "en-us"])
def test_rule_for_the_default_language_covers_the_others_unless_the_route_is_translated(site, code):
    patterns = [path("jobs/", django_page), path(gettext_lazy("about/"), django_page)]
    rules = [Rule("/en/jobs"), Rule("/en/about")]
    more = {"LANGUAGE_CODE": code}
    app = site(i18n_patterns(*patterns), middleware=LOCALE, more=more, required=False, rules=rules)
    assert call_wsgi(app, "GET", "/de/jobs/", [], "").status == 401
    assert access_of(app) == {"* /en/jobs/": "machine", "* /en/about/": "mixed"}


def test_drf_router_is_listed_with_its_actions_and_format_suffixes(site):
    class Jobs(viewsets.ViewSet):
        def list(self, request, format=None): ...

        @machine_auth.django.requires_machine()
        def retrieve(self, request, pk, format=None): ...

        @action(detail=False, methods=["POST"], permission_classes=[has_permissions("run")])
        def run(self, request, format=None): ...

    router = routers.DefaultRouter()
    router.register("jobs", Jobs, "job")
    app = site(router.urls, required=False, rules=[Rule("/jobs", permissions="read"), Rule("/")])
    suffix = ".(?P<format>[a-z0-9]+)/?"
    assert call_wsgi(app, "GET", "/.json", [], "").status == 401
    assert access_of(app) == {
        "GET /": "machine",
        "GET /<drf_format_suffix:format>": "machine",
        "GET /jobs/": "restricted",
        f"GET /jobs{suffix}": "restricted",
        "GET /jobs/(?P<pk>[^/.]+)/": "machine",
        f"GET /jobs/(?P<pk>[^/.]+){suffix}": "machine",
        "POST /jobs/run/": "restricted",
        f"POST /jobs/run{suffix}": "restricted",
    }


class Own(permissions.BasePermission): ...


class LenientPerson(IsPerson):
    def has_permission(self, request, view):
        return True


class Lenient(has_permissions("a")):
    def has_permission(self, request, view):
        return True


@pytest.mark.parametrize(
    ("members", "access"),
    [
        ({"permission_classes": []}, "open"),
        ({"permission_classes": [permissions.IsAuthenticated]}, "machine"),
        ({"permission_classes": [has_permissions("a") | has_permissions("b")]}, "restricted"),
        ({"permission_classes": [has_permissions("a") | permissions.AllowAny]}, "open"),
        ({"permission_classes": [has_permissions("a") | Own]}, "unknown"),
        ({"permission_classes": [has_permissions("a") & Own]}, "restricted"),
        ({"permission_classes": [~has_permissions("a")]}, "unknown"),
        ({"permission_classes": [Lenient]}, "unknown"),
        ({"permission_classes": [has_permissions(read="a", write="b")]}, "restricted"),
        ({"permission_classes": [IsPerson]}, "people"),
        ({"permission_classes": [IsPerson | has_permissions("a")]}, "people"),
        ({"permission_classes": [(IsPerson & Own) | has_permissions("a")]}, "people"),
        ({"permission_classes": [IsPerson & has_permissions("a")]}, "restricted"),
        ({"permission_classes": [IsPerson | permissions.AllowAny]}, "open"),
        ({"permission_classes": [IsPerson | Own]}, "unknown"),
        ({"permission_classes": [~IsPerson]}, "unknown"),
        ({"permission_classes": [LenientPerson]}, "unknown"),
        (
            {
                "permission_classes": [permissions.IsAuthenticated],
                "authentication_classes": [MachineAuthentication, SessionAuthentication],
            },
            "people",
        ),
        (
            {"permission_classes": [has_permissions("a")], "get_permissions": lambda _: []},
            "unknown",
        ),
        (
            {
                "permission_classes": [permissions.IsAuthenticated],
                "authentication_classes": [MachineAuthentication, BasicAuthentication],
            },
            "unknown",
        ),
    ],
)
def test_drf_without_the_middleware_goes_by_the_views_classes(site, members, access):
    usual = {"get": django_page, "authentication_classes": [MachineAuthentication]}
    view = type("Jobs", (APIView,), usual | members).as_view()
    assert access_of(site([path("jobs", view)], middleware=[])) == {"GET /jobs": access}


@pytest.mark.parametrize(("required", "access"), [(False, "people"), (True, "restricted")])
def test_view_for_people_and_machines_is_closed_and_listed_by_method(site, required, access):
    members = {
        "get": django_page,
        "post": django_page,
        "authentication_classes": [MachineAuthentication, SessionAuthentication],
        "permission_classes": [IsPerson | has_permissions(read="a", write="b")],
    }
    app = site([path("jobs", type("Jobs", (APIView,), members).as_view())], required=required)
    assert [(row["method"], row["access"], row["requires"]) for row in table_of(app)["routes"]] == [
        ("GET", access, ["(a person or permissions a) (permission class)"]),
        ("POST", access, ["(a person or permissions b) (permission class)"]),
    ]
    assert_protected(app, probe=True)
