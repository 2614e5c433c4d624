"""`assert_protected` with `probe=True`, which checks the table with real requests."""

import asyncio
import contextlib
import functools
import itertools

import fastapi
import flask
import pytest
from django.core.handlers.asgi import ASGIHandler
from django.core.signals import request_started
from django.db import close_old_connections, connections
from django.http import HttpResponse
from django.urls import path, re_path
from django.views import View
from django.views.decorators.http import require_GET, require_POST
from rest_framework import routers, viewsets
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.middleware import Middleware
from starlette.middleware.httpsredirect import HTTPSRedirectMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.responses import PlainTextResponse, RedirectResponse, StreamingResponse
from starlette.routing import Host, Mount, Route, Router, WebSocketRoute
from starlette.testclient import TestClient

import machine_auth.django
import machine_auth.fastapi
import machine_auth.flask
from machine_auth import AuthError, ConfigurationError, MultiIssuerVerifier, Rule, Verifier
from machine_auth.binding import ClientCertificate, DPoP
from machine_auth.django.drf import MachineAuthentication, has_permissions
from machine_auth.revocation import RedisRevocations
from machine_auth.starlette import MachineAuthMiddleware, requires_machine, requires_permissions
from machine_auth.testing import assert_protected, fake_issuer
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.ports import free_port
from tests.support.presets import PRESETS
from tests.support.tokens import ISSUER, outcome

WEAK_TOKEN = "with a token that does not meet its requirements"
needs_read = requires_permissions("read")


def findings(app, **options):
    try:
        assert_protected(app, probe=True, **options)
    except AssertionError as error:
        return str(error).splitlines()[1:]
    return []


def only_declared(view, decorator=needs_read):
    """Return the view with the marks of a decorator, which does not run."""
    return functools.wraps(decorator(lambda *_: None))(view)


def starlette_app(verifier, *routes, lifespan=None, **options):
    ours = Middleware(MachineAuthMiddleware, verifier=verifier, **options)
    return Starlette(routes=routes, middleware=[ours], lifespan=lifespan)


def sound_and_broken(verifier, decorator=needs_read, **options):
    return starlette_app(
        verifier,
        Route("/sound", decorator(lambda request: pytest.fail("it ran")), methods=["POST"]),
        Route(
            "/broken", only_declared(lambda _: PlainTextResponse(""), decorator), methods=["POST"]
        ),
        **options,
    )


BROKEN = [f"- POST /broken is restricted, but POST localhost/broken {WEAK_TOKEN} got 200"]


def crash(request):
    raise KeyError("sk_secret")


@pytest.mark.parametrize(
    ("view", "answer"),
    [
        (lambda request: PlainTextResponse(""), "got 200"),
        (lambda request: RedirectResponse("/"), "got 307"),
        (lambda request: PlainTextResponse("", 404), "got 404. If that comes before the check"),
        (lambda request: PlainTextResponse("", 405), "got 405"),
        (lambda request: PlainTextResponse("", 422), "got 422"),
        (lambda request: StreamingResponse(itertools.repeat("more")), "got 200"),
        (lambda request: crash(request), "raised KeyError"),
    ],
)
def test_any_answer_but_a_refusal_is_named_with_its_route_and_request(verifier, view, answer):
    route = Route("/jobs/{id:int}", only_declared(view), methods=["PUT"])
    app = starlette_app(verifier, route, required=False)
    assert_protected(app)
    (finding,) = findings(app)
    assert finding.startswith(
        f"- PUT /jobs/{{id:int}} is restricted, but PUT localhost/jobs/1 with no token {answer}"
    )
    assert "sk_secret" not in finding


def test_head_is_probed_although_the_table_does_not_list_it(verifier):
    class Jobs(HTTPEndpoint):
        get = needs_read(lambda self, request: None)

        async def dispatch(self):
            if self.scope["method"] != "HEAD":
                return await super().dispatch()
            await PlainTextResponse("")(self.scope, self.receive, self.send)

    assert findings(starlette_app(verifier, Route("/jobs", Jobs), required=False)) == [
        "- HEAD /jobs is restricted, but HEAD localhost/jobs with no token got 200"
    ]


def test_websocket_gets_a_handshake(verifier):
    async def accept(socket):
        await socket.accept()
        await socket.receive()

    async def close(socket):
        await socket.close()

    async def sound(socket):
        pytest.fail("it ran")

    routes = [WebSocketRoute(f"/{each.__name__}", only_declared(each)) for each in (accept, close)]
    app = starlette_app(verifier, *routes, WebSocketRoute("/sound", needs_read(sound)))
    assert [finding.split(", but ")[1] for finding in findings(app)] == [
        f"WEBSOCKET localhost/accept {WEAK_TOKEN} was accepted",
        f"WEBSOCKET localhost/close {WEAK_TOKEN} got no response",
    ]


@pytest.mark.parametrize("status", [200, 302, 404])
def test_our_refusal_counts_whatever_status_the_app_gives_it(verifier, status):
    def answer(request, error):
        return PlainTextResponse("", status)

    assert findings(sound_and_broken(verifier, on_error=answer)) == BROKEN
    handled = sound_and_broken(verifier)
    handled.add_exception_handler(AuthError, answer)
    assert findings(handled) == BROKEN

    app = flask.Flask(__name__, static_folder=None)
    machine_auth.flask.MachineAuth(app, verifier, required=False)
    app.register_error_handler(AuthError, lambda error: ("", status))
    app.get("/")(machine_auth.flask.requires_permissions("read")(lambda: pytest.fail("it ran")))
    assert findings(app) == []


def test_refusal_that_the_app_catches_and_ignores_does_not_count(verifier):
    protected = needs_read(lambda request: None)

    @functools.wraps(protected)
    def lenient(request):
        with contextlib.suppress(AuthError):
            protected(request)
        return PlainTextResponse("no such job", 404)

    (finding,) = findings(starlette_app(verifier, Route("/", lenient, methods=["POST"])))
    assert f"{WEAK_TOKEN} got 404" in finding


def test_open_and_public_rows_get_no_request(verifier):
    asked = []
    routes = [Route(each, crash, methods=["POST"]) for each in ("/open", "/public", "/closed")]
    app = starlette_app(
        verifier,
        *routes,
        exclude="/open",
        on_decision=lambda request, _: asked.append(request.url.path),
    )
    assert findings(app, public="/public") == ["- POST /open is open, and is not listed in public"]
    assert asked == ["/closed", "/machine-auth-probe"]


def test_endpoint_that_was_replaced_after_fastapi_read_it_is_caught(verifier):
    app = fastapi.FastAPI(openapi_url=None)
    app.add_middleware(MachineAuthMiddleware, verifier=verifier)
    app.get("/jobs")(lambda: "ran")
    (route,) = app.routes
    route.endpoint = machine_auth.fastapi.requires_permissions("read")(route.endpoint)
    assert findings(app) == [
        f"- GET /jobs is restricted, but GET localhost/jobs {WEAK_TOKEN} got 200"
    ]


@pytest.mark.parametrize("prefix", ["", "/ui"])
def test_pages_that_a_404_handler_serves_are_caught_unless_public(verifier, prefix):
    pages = Starlette(exception_handlers={404: lambda *_: PlainTextResponse("page")})
    pages.add_route("/jobs", needs_read(lambda request: None))
    app = starlette_app(verifier, Mount(prefix, pages), required=False)
    (finding,) = findings(app)
    assert finding.startswith(f"- no route has localhost{prefix}/machine-auth-probe, but GET")
    assert findings(app, public=f"{prefix}/machine-auth-probe") == []


def test_public_catch_all_route_is_not_taken_for_a_404_handler(verifier):
    route = Route("/{page:path}", lambda request: pytest.fail("it ran"))
    assert findings(starlette_app(verifier, route, required=False), public="/{page:path}") == []


def test_lifespan_runs_around_the_probe_and_its_routes_and_state_count(verifier):
    events = []

    @contextlib.asynccontextmanager
    async def lifespan(app):
        view = only_declared(lambda request: PlainTextResponse("", request.state.status))
        app.add_route("/jobs", view, methods=["POST"])
        yield {"status": 202}
        events.append("stopped")

    (finding,) = findings(starlette_app(verifier, lifespan=lifespan))
    assert (finding.endswith("got 202"), events) == (True, ["stopped"])


@pytest.mark.parametrize("starts", [False, True])
def test_lifespan_that_fails_raises_its_own_error(verifier, starts):
    @contextlib.asynccontextmanager
    async def lifespan(app):
        if starts:
            yield
        raise KeyError("no database")

    with pytest.raises(KeyError, match="no database"):
        assert_protected(sound_and_broken(verifier, lifespan=lifespan), probe=True)


def test_lifespan_that_only_reports_a_failure_fails_the_assertion(verifier):
    async def app(scope, receive, send):
        await receive()
        await send({"type": "lifespan.startup.failed"})

    with pytest.raises(AssertionError, match="lifespan failed"):
        assert_protected(MachineAuthMiddleware(app, verifier), probe=True)


def test_it_works_from_an_async_test(verifier):
    async def test():
        return findings(sound_and_broken(verifier))

    assert asyncio.run(test()) == BROKEN


VERIFIERS = {
    **{preset.name: preset.build for preset in PRESETS},
    "prefix": lambda: Verifier(ISSUER, subject_prefixes="svc_"),
    "several": lambda: MultiIssuerVerifier(
        Verifier(ISSUER, check=lambda machine: False), Verifier("https://other.test")
    ),
    "revocations": lambda: Verifier(
        ISSUER, revocations=RedisRevocations(f"redis://127.0.0.1:{free_port()}")
    ),
}


@pytest.mark.parametrize("kind", VERIFIERS)
def test_token_fits_the_verifier_and_needs_no_server(kind):
    assert findings(sound_and_broken(VERIFIERS[kind]())) == BROKEN


@pytest.mark.parametrize(
    "options",
    [
        {"token_header": "X-Machine-Token"},
        {"binding": DPoP("https://api.test", required=True)},
        {"binding": ClientCertificate(required=True)},
    ],
)
def test_token_gets_past_the_middlewares_options(verifier, options):
    assert findings(sound_and_broken(verifier, **options)) == BROKEN


def test_token_gets_past_two_middlewares_with_a_verifier_each(signer):
    app = MachineAuthMiddleware(sound_and_broken(signer.verifier()), signer.verifier())
    assert findings(app) == BROKEN


def test_token_comes_from_the_issuer_that_the_route_does_not_name():
    verifier = MultiIssuerVerifier(Verifier(ISSUER), Verifier("https://other.test"))
    assert findings(sound_and_broken(verifier, requires_machine(issuer=ISSUER))) == BROKEN


def test_mounted_app_builds_its_middleware_during_the_probe(verifier):
    app = Starlette(routes=[Mount("", sound_and_broken(verifier))])
    assert findings(app) == BROKEN


def test_no_token_is_sent_if_every_machine_meets_the_requirement(verifier):
    assert findings(sound_and_broken(verifier, requires_machine(issuer=ISSUER))) == []


@pytest.mark.parametrize("check", [lambda machine: False, lambda machine: machine.claims["org"]])
def test_only_the_first_request_counts_if_the_check_refuses_every_machine(signer, check):
    verifier = signer.verifier(check=check)
    assert findings(sound_and_broken(verifier)) == []
    (finding,) = findings(sound_and_broken(verifier, required=False))
    assert finding.endswith("/broken with no token got 200")


def test_verifier_that_refuses_the_token_for_another_reason_is_a_failure(signer):
    verifier = signer.verifier(max_token_size=200)
    _, finding = findings(sound_and_broken(verifier))
    assert "/sound is restricted, but it cannot be probed" in finding
    assert "max_token_size" in finding


def test_probes_token_does_not_depend_on_a_function_for_permissions(signer):
    verifier = signer.verifier(permissions_claim=lambda claims: claims["scope"])
    (finding,) = findings(sound_and_broken(verifier))
    assert finding.endswith("/broken with a token that does not meet its requirements got 200")


def test_verifier_trusts_what_it_did_before(signer, verifier):
    app = sound_and_broken(verifier)
    with fake_issuer(verifier) as issuer:
        assert findings(app) == BROKEN
        assert outcome(verifier, issuer.create_token()) == "ok"
    assert findings(app) == BROKEN
    assert outcome(verifier, signer.token()) == "ok"


def test_binding_is_required_again_afterwards_and_under_fake_issuer(signer, verifier):
    app = sound_and_broken(verifier, binding=DPoP("https://api.test", required=True))
    assert findings(app) == BROKEN
    assert TestClient(app).post("/broken", headers=signer.bearer()).status_code == 401
    with fake_issuer(verifier) as issuer:
        assert TestClient(app).post("/broken", headers=issuer.headers()).status_code == 401


def test_requests_suit_the_apps_hosts_and_scheme(verifier):
    view = only_declared(lambda request: PlainTextResponse(""))
    routes = [Route("/jobs", view, methods=["POST"])]
    app = starlette_app(verifier, Host("{tenant}.eu.site.test", Router(routes)), *routes)
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=["*.site.test"])
    app.add_middleware(HTTPSRedirectMiddleware)
    assert [finding.split(", but ")[1] for finding in findings(app)] == [
        f"POST probe.site.test/jobs {WEAK_TOKEN} got 200",
        f"POST probe.eu.site.test/jobs {WEAK_TOKEN} got 200",
    ]


@pytest.mark.parametrize(
    "rule", ["/<a>", "/<int:a>", "/<float:a>", "/<uuid:a>", "/<path:a>/x", "/<any(up,down):a>"]
)
def test_flasks_converters_and_subdomains_get_a_value(verifier, rule):
    app = flask.Flask(__name__, static_folder=None, subdomain_matching=True)
    app.config["SERVER_NAME"] = "site.test:8000"
    machine_auth.flask.MachineAuth(app, verifier, required=False)
    for subdomain in ("", "<tenant>"):
        view = only_declared(lambda **_: "ran")
        app.add_url_rule(rule, f"on{subdomain}", view, methods=["POST"], subdomain=subdomain)
    assert [finding.endswith("no token got 200") for finding in findings(app)] == [True, True]


def test_flasks_websocket_route_gets_a_handshake(verifier):
    app = flask.Flask(__name__, static_folder=None)
    machine_auth.flask.MachineAuth(app, verifier, required=False)
    app.add_url_rule("/feed", "feed", only_declared(lambda: "ran"), websocket=True)
    (finding,) = findings(app)
    assert finding.endswith("WEBSOCKET localhost/feed with no token got 200")


def django_view(request, **_):
    pytest.fail("it ran")


django_needs_read = machine_auth.django.requires_permissions("read")
KEY = "/files/(?P<key>[a-f]{8})"


def test_route_that_no_value_fits_needs_an_example(site):
    app = site([re_path(f"^{KEY[1:]}$", django_needs_read(django_view))], required=False)
    (finding,) = findings(app)
    assert finding.startswith(f"- * {KEY} is restricted, but it cannot be probed")
    for example in ("/files/abcdabcd", "other.test/files/abcd%61bcd?page=1"):
        assert findings(app, examples={KEY: example}) == []
    stale, wrong = findings(app, examples={KEY: "/files/xyz", "/gone": "/gone"})
    assert stale == "- examples holds '/gone', which matches no route"
    assert wrong.endswith("its example '/files/xyz' does not match it")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probe": "yes"}, "probe must be"),
        ({"examples": {}}, "pass probe=True"),
        ({"probe": True, "examples": ["/a"]}, "examples must map"),
        ({"probe": True, "examples": {"/a": 1}}, "must be a non-empty string"),
        ({"probe": True, "examples": {"/a": "https://a.test/a"}}, "write a path"),
    ],
)
def test_bad_argument_is_named(verifier, options, message):
    with pytest.raises(ConfigurationError, match=message):
        assert_protected(sound_and_broken(verifier), **options)


@pytest.mark.parametrize("is_asgi", [False, True])
def test_django_view_is_probed_with_each_method_that_it_takes(site, is_asgi):
    def only_delete_is_open(request):
        if request.method == "DELETE":
            return HttpResponse()
        return django_needs_read(django_view)(request)

    class Jobs(View):
        get = django_needs_read(django_view)

    patterns = [
        path("jobs", require_GET(Jobs.as_view())),
        path("posts/<slug:name>", require_POST(django_needs_read(django_view))),
        path("broken", only_declared(only_delete_is_open)),
        path("nothing", only_declared(lambda request: HttpResponse(status=405))),
    ]
    more = {"ALLOWED_HOSTS": [".site.test"], "SECURE_SSL_REDIRECT": True}
    middleware = [
        "django.middleware.security.SecurityMiddleware",
        "django.middleware.common.CommonMiddleware",
        DJANGO_MIDDLEWARE,
    ]
    app = site(patterns, middleware=middleware, more=more, required=False)
    assert findings(ASGIHandler() if is_asgi else app) == [
        "- * /broken is restricted, but DELETE site.test/broken with no token got 200",
        "- * /nothing is restricted, but OPTIONS site.test/nothing with no token got 405",
    ]


@pytest.mark.parametrize("status", [302, 401, 403])
def test_answer_that_may_be_a_login_or_csrf_check_counts_in_django(site, status):
    any_machine = machine_auth.django.requires_machine()
    view = only_declared(lambda request: HttpResponse(status=status), any_machine)
    assert findings(site([path("jobs", view)], required=False)) == []


def test_drf_router_is_probed_with_its_format_suffixes_and_no_middleware(site):
    class Jobs(viewsets.ViewSet):
        authentication_classes = (MachineAuthentication,)
        permission_classes = (has_permissions("read") | has_permissions("admin"),)
        list = retrieve = django_view

    router = routers.DefaultRouter()
    router.include_root_view = False
    router.register("jobs", Jobs, "job")
    assert findings(site(router.urls, middleware=[])) == []


def test_djangos_database_connections_stay_open(site, monkeypatch):
    closed = []
    connection = connections["default"]
    monkeypatch.setattr(connection, "close_if_unusable_or_obsolete", lambda: closed.append(True))
    app = site([path("jobs", django_view)], rules=[Rule("/jobs", permissions="read")])
    assert (findings(app), closed) == ([], [])
    assert close_old_connections in dict(request_started.send(None))
