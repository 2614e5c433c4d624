"""However a path is spelled, no router takes it to a view past the rule that covers the view."""

import contextlib
import warnings
from typing import Any

import bottle
import falcon
import falcon.asgi
import fastapi
import flask
import litestar
import pytest
import quart
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings
from django.urls import clear_script_prefix
from hypothesis import example, given, settings
from hypothesis import strategies as st
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import Response
from starlette.routing import Host, Mount, Route, Router, WebSocketRoute
from starlette.staticfiles import StaticFiles
from starlette.testclient import TestClient, WebSocketDenialResponse
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.test import create_environ, run_wsgi_app

from machine_auth import Rule, asgi, wsgi
from machine_auth.flask import MachineAuth
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf
from tests.support.calling import call_asgi, messages_from, scope_for
from tests.support.tokens import Signer

ROUTES = ["/", "/open", "/api", "/api/jobs", "/metrics", "/jobs"]
METHODS = ["GET", "POST"]
SIGNER = Signer()
OPTIONS = {
    "verifier": SIGNER.verifier(),
    "required": False,
    "rules": [
        Rule("/api/*", permissions="admin"),
        Rule("/mount/*", permissions="admin"),
        Rule("/metrics", methods="GET", machines="mch_prometheus"),
        Rule("/jobs", methods="POST", claims={"region": "eu"}),
    ],
}


def is_covered(route, method):
    return route.startswith(("/api", "/mount")) or (
        route,
        method.upper().replace("HEAD", "GET"),
    ) in [
        ("/metrics", "GET"),
        ("/jobs", "POST"),
    ]


def noting(reached, route, result):
    def view(*_):
        reached.append(route)
        return result()

    return view


def on_starlette(reached, stack):
    def route(path, name):
        return Route(path, noting(reached, name, Response), methods=METHODS)

    mount = Mount("/mount", routes=[route("/{rest:path}", "/mount")])
    app = Router([*(route(path, path) for path in ROUTES), mount])
    return asgi.MachineAuthMiddleware(app, **OPTIONS)


def on_fastapi(reached, stack):
    def endpoint(path):
        return lambda: reached.append(path)

    with warnings.catch_warnings(action="ignore"):  # newer versions deprecate the argument
        app = fastapi.FastAPI(root_path="/pre")  # it sets this after we have seen the request
    for path in ROUTES:
        app.add_api_route(path, endpoint(path), methods=METHODS)
    return asgi.MachineAuthMiddleware(app, **OPTIONS)


def on_quart(reached, stack):
    app = quart.Quart(__name__)
    for path in ROUTES:
        app.add_url_rule(path, path, noting(reached, path, str), methods=METHODS)
    return asgi.MachineAuthMiddleware(app, **OPTIONS)


def on_litestar(reached, stack):
    def handler(path):
        @litestar.route(path, http_method=METHODS)
        async def view() -> None:
            reached.append(path)

        return view

    @litestar.asgi("/mount", is_mount=True, copy_scope=True)
    async def mounted(scope: Any, receive: Any, send: Any) -> None:
        reached.append("/mount")
        await Response()(scope, receive, send)

    handlers = [*map(handler, ROUTES), mounted]
    app = litestar.Litestar(handlers, logging_config=None, openapi_config=None)
    return asgi.MachineAuthMiddleware(app, **OPTIONS)


def on_flask(reached, stack):
    app = flask.Flask(__name__)
    for path in ROUTES:
        view = noting(reached, path, str)
        app.add_url_rule(path, path, view, methods=METHODS, strict_slashes=False)
    MachineAuth(app, **OPTIONS)
    return app


def on_bottle(reached, stack):
    app = bottle.Bottle()
    for path in ROUTES:
        app.route(path, METHODS, noting(reached, path, str))
    return wsgi.MachineAuthMiddleware(app, **OPTIONS)


def on_falcon(reached, stack):
    app = falcon.App()
    app.req_options.strip_url_path_trailing_slash = True
    for path in ROUTES:
        view = noting(reached, path, str)
        app.add_route(path, type("Resource", (), {"on_get": view, "on_post": view})())
    return wsgi.MachineAuthMiddleware(app, **OPTIONS)


def on_django(reached, stack, handler=WSGIHandler):
    urls = urlconf((path, noting(reached, path, HttpResponse)) for path in ROUTES)
    config = {name.upper(): value for name, value in OPTIONS.items()}
    stack.enter_context(
        override_settings(ROOT_URLCONF=urls, MIDDLEWARE=[DJANGO_MIDDLEWARE], MACHINE_AUTH=config)
    )
    stack.callback(clear_script_prefix)
    return handler()


def on_django_asgi(reached, stack):
    return on_django(reached, stack, ASGIHandler)


def over_asgi(app, method, target, prefix, headers):
    scope = scope_for("", headers.items(), method=method, root_path=prefix)
    scope |= {"path": target.decode(errors="replace"), "raw_path": target}
    scope["headers"].append((b"host", b"localhost"))
    messages_from(app, scope, {"type": "http.request"})


def over_wsgi(app, method, target, prefix, headers):
    environ = create_environ(headers=headers)
    path = target.decode("latin-1").removeprefix(prefix)
    environ |= {"REQUEST_METHOD": method, "SCRIPT_NAME": prefix, "PATH_INFO": path}
    run_wsgi_app(app, environ, buffered=True)


NOISE = [b"/", b"//", b"/.", b"/..", b"/open", b"/pre", b"pre", b"\n", b"\r", b"\t", b" ", b"\xff"]
NOISE += [b"%2F", b"%61", b";a", b"?a", b"#a", b"\\", b"\x00", b"http://host", b"/api", b"api"]


@st.composite
def targets(draw):
    """A route, with noise at its ends, its slashes or anywhere else."""
    target = draw(st.sampled_from([*ROUTES[1:], "/mount"])).encode()
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.sampled_from([0, 1, len(target)]) | st.integers(0, len(target)))
        target = target[:at] + draw(st.sampled_from(NOISE)) + target[at + draw(st.booleans()) :]
    return target


@pytest.mark.parametrize(
    ("build", "call"),
    [
        *((each, over_asgi) for each in (on_starlette, on_fastapi, on_quart, on_litestar)),
        *((each, over_wsgi) for each in (on_flask, on_bottle, on_falcon, on_django)),
        (on_django_asgi, over_asgi),
    ],
    ids=lambda function: function.__name__,
)
def test_no_request_reaches_a_view_without_meeting_the_rule_that_covers_it(build, call):
    reached, callers = [], [{}, SIGNER.bearer(exp=4e9)]

    @settings(max_examples=500)
    @given(
        targets(),
        st.sampled_from(["GET", "POST", "HEAD", "get", "Post"]),
        st.sampled_from(["", "", "/pre", "/api", "/a", "/open"]),
        st.booleans(),
        st.sampled_from(callers),
    )
    @example(b"/metrics\n", "GET", "", False, {})
    @example(b"/met\xffrics", "GET", "", False, {})
    @example(b"http://host/metrics", "GET", "", False, {})
    @example(b"http://host/pre/metrics", "GET", "/pre", False, {})
    @example(b"/mountain", "GET", "", False, {})
    @example(b"/api", "GET", "/api", False, {})
    @example(b"/pre/metrics", "GET", "", False, {})
    @example(b"/premetrics", "GET", "/pre", False, {})
    @example(b"/open/pre/metrics", "GET", "/pre", False, {})
    def probe(target, method, prefix, is_in_front, headers):
        reached.clear()
        with contextlib.suppress(Exception):  # some routers crash on such paths
            call(app, method, prefix.encode() * is_in_front + target, prefix, headers)
        assert not any(is_covered(route, method) for route in reached)

    with contextlib.ExitStack() as stack:
        app = build(reached, stack)
        probe()
        reached.clear()
        entitled = SIGNER.bearer(sub="mch_prometheus", permissions="admin", region="eu")
        for route in ROUTES:
            for method in METHODS:
                call(app, method, route.encode(), "", entitled)
                call(app, method, route.encode(), "", {})
    expected = [
        route
        for route in ROUTES
        for method in METHODS
        for _ in range(2 - is_covered(route, method))
    ]
    assert reached == expected


@pytest.mark.parametrize(
    "path",
    ["/./api", "//./api/x", "/%61pi", "/\\api", "/.\\api\\x"],
)
def test_rule_covers_a_path_that_a_file_server_or_proxy_further_in_might_resolve(path):
    app = asgi.MachineAuthMiddleware(Response(), **OPTIONS)
    assert messages_from(app, scope_for(path))[0]["status"] == 401
    assert messages_from(app, scope_for(path.replace("pi", "pex")))[0]["status"] == 200


def statuses_without_a_token(app, paths, prefix=""):
    return [call_asgi(app, "GET", path, [], prefix).status for path in paths]


def test_rule_covers_what_a_router_might_make_of_the_path():
    app = asgi.MachineAuthMiddleware(Response(), **OPTIONS)
    assert statuses_without_a_token(app, ["/metrics\n", "http://host/api"]) == [401, 401]
    assert statuses_without_a_token(app, ["/metrics\t", "http://[/open"]) == [200, 200]
    assert statuses_without_a_token(app, ["api/pre"], prefix="/pre") == [401]


def test_rule_covers_what_a_dispatcher_makes_of_a_path_with_no_slash_in_front():
    """gunicorn gives such a path for /prex/api, if SCRIPT_NAME is /pre."""
    reached, inner = [], flask.Flask(__name__)
    inner.add_url_rule("/api", "api", noting(reached, "/api", str))
    app = DispatcherMiddleware(inner)
    for each in (app, wsgi.MachineAuthMiddleware(app, **OPTIONS)):
        over_wsgi(each, "GET", b"/prex/api", "/pre", {})
        assert reached == ["/api"]


@pytest.mark.parametrize("is_included", [False, True])
def test_rule_covers_the_view_that_a_mount_serves_when_the_root_is_not_in_front(is_included):
    inner = Router([Route("/{area}/jobs", lambda request: Response())])
    app, router = fastapi.FastAPI(), fastapi.APIRouter()
    if is_included:
        router.mount("/", inner)
        app.include_router(router, prefix="/v1")
    else:
        app.mount("/v1", inner)
    rules = [Rule("/v1/{area}/jobs")]
    protected = asgi.MachineAuthMiddleware(app, SIGNER.verifier(), required=False, rules=rules)
    statuses = [
        messages_from(each, scope_for("/v1/jobs", root_path="/pre"))[0]["status"]
        for each in (app, protected)
    ]
    if is_included and statuses[0] == 404:
        pytest.skip("this version of FastAPI does not include a router's mounts")
    assert statuses == [200, 401]


def test_rule_covers_the_path_with_and_without_a_root_that_the_app_sets():
    with warnings.catch_warnings(action="ignore"):
        inner = fastapi.FastAPI(root_path="/pre/")
    rules = [Rule("/pre/own"), Rule("/")]
    app = asgi.MachineAuthMiddleware(inner, SIGNER.verifier(), required=False, rules=rules)
    assert statuses_without_a_token(app, ["/pre/own", "/pre", "/pre/open"]) == [401, 401, 404]


@pytest.mark.parametrize(
    "around",
    [
        GZipMiddleware,
        lambda inner: Starlette(routes=[Mount("", inner)]),
        lambda inner: GZipMiddleware(Router([Mount("", inner), Route("/other", Response())])),
    ],
    ids=["middleware", "mount", "both"],
)
def test_rule_covers_the_path_without_a_root_that_an_app_further_in_sets(around):
    with warnings.catch_warnings(action="ignore"):
        inner = fastapi.FastAPI(root_path="/UX")
    inner.add_api_route("/metrics", lambda: None)
    app = around(inner)
    protected = asgi.MachineAuthMiddleware(app, **OPTIONS)
    assert statuses_without_a_token(protected, ["/UX/metrics", "/UX/open"]) == [401, 404]
    # This comes last because Starlette builds its middleware stack on the first request.
    assert statuses_without_a_token(app, ["/UX/metrics"]) == [200]


@pytest.mark.parametrize("mount", ["/mount", "/XML/mount"])
def test_rule_covers_a_path_that_litestar_takes_to_a_mount(mount):
    mounted = litestar.asgi(mount, is_mount=True, copy_scope=True)(ignore_the_path)
    inner = litestar.Litestar([mounted], logging_config=None, openapi_config=None)
    rules = [Rule(f"{mount}/ain")]
    app = asgi.MachineAuthMiddleware(inner, SIGNER.verifier(), required=False, rules=rules)
    paths = [f"{mount}ain", f"{mount}ain".replace("/", "//"), f"{mount}ed"]
    assert statuses_without_a_token(inner, paths) == [200, 200, 200]
    assert statuses_without_a_token(app, paths) == [401, 401, 200]


async def ignore_the_path(scope: Any, receive: Any, send: Any) -> None:
    await Response()(scope, receive, send)


@pytest.mark.parametrize(
    "path", ["/open/../api/x", "/x//../../y", "/..", "/api/../open", "/x/%2e%2E/y", "/x\\..\\y"]
)
def test_path_that_goes_up_is_held_to_every_rule_for_its_method(path):
    app = asgi.MachineAuthMiddleware(Response(), **OPTIONS)

    def status(**claims):
        return messages_from(app, scope_for(path, SIGNER.bearer(**claims).items()))[0]["status"]

    assert messages_from(app, scope_for(path))[0]["status"] == 401
    assert [status(permissions="admin"), status(sub="mch_prometheus")] == [403, 403]
    assert status(permissions="admin", sub="mch_prometheus") == 200


def starlettes_files(folder, **options):
    app = Router([Mount("/static", StaticFiles(directory=folder))])
    app = asgi.MachineAuthMiddleware(app, SIGNER.verifier(), **options)

    def get(target):
        scope = scope_for(target.decode(errors="replace"), raw_path=target)
        return messages_from(app, scope, {"type": "http.request"})[0]["status"]

    return get


def bottles_files(folder, **options):
    app = bottle.Bottle()
    app.route("/static/<name:path>", "GET", lambda name: bottle.static_file(name, folder))
    app = wsgi.MachineAuthMiddleware(app, SIGNER.verifier(), **options)

    def get(target):
        environ = create_environ() | {"PATH_INFO": target.decode("latin-1")}
        return int(run_wsgi_app(app, environ, buffered=True)[1][:3])

    return get


@pytest.mark.parametrize("serve", [starlettes_files, bottles_files])
@pytest.mark.parametrize(
    "options",
    [{"required": False, "rules": [Rule("/static/private/*")]}, {"exclude": "/static/public/*"}],
    ids=["rule", "exclude"],
)
def test_file_server_gives_out_no_protected_file(serve, options, tmp_path):
    for name in ("public", "private"):
        (tmp_path / "assets" / name).mkdir(parents=True)
        (tmp_path / "assets" / name / "x").write_text(name)
    get = serve(tmp_path / "assets", **options)
    assert get(b"/static/public/x") == 200
    for target in [
        b"/static/private/x",
        b"/static/../assets/private/x",
        b"/static/public/../../assets/private/x",
        b"/static/public/.\xff./private/x",
        b"/static/public/..\\private/x",
        b"/static/public/%2e%2e/private/x",
        b"/static/\\private/x",
    ]:
        assert get(target) == 401, target


# A file server would take the first for /files/a/b, and Bottle the second for /files/ab.
@pytest.mark.parametrize("path", ["/files/a\\b", "/files/a\ufffdb"])
def test_rule_covers_a_path_as_it_stands_beside_its_other_readings(path):
    app = Router([Route(path, lambda request: Response())])
    protected = asgi.MachineAuthMiddleware(
        app, SIGNER.verifier(), required=False, rules=[Rule(path)]
    )
    statuses = [
        messages_from(each, scope_for(path), {"type": "http.request"})[0]["status"]
        for each in (app, protected)
    ]
    assert statuses == [200, 401]


def test_websocket_handshake_is_a_get():
    async def endpoint(websocket):
        await websocket.accept()
        await websocket.close()

    app = Router([WebSocketRoute(path, endpoint) for path in ROUTES])
    client = TestClient(asgi.MachineAuthMiddleware(app, **OPTIONS))
    with client.websocket_connect("/jobs"):
        pass
    with pytest.raises(WebSocketDenialResponse) as refused, client.websocket_connect("/metrics"):
        pass
    assert refused.value.status_code == 401


def test_flasks_automatic_options_reply_stays_free():
    app = on_flask([], None)
    app.add_url_rule("/api/own", "own", str, methods=["OPTIONS"])
    client = app.test_client()
    assert [client.options(path).status_code for path in ("/api", "/api/own")] == [200, 401]


@pytest.mark.parametrize("start", ["/pre", "/x/pre"])
def test_rule_covers_the_variants_of_an_odd_path_that_comes_beside_a_plain_one(start):
    app = asgi.MachineAuthMiddleware(Response(), **OPTIONS)
    # Cutting the root out leaves ./api and the number. The paths are in a set, so it takes many
    # numbers to be sure that each of them has come first.
    for number in range(64):
        scope = scope_for(f"{start}./api/{number}") | {"root_path": "/pre"}
        assert messages_from(app, scope)[0]["status"] == 401


class PassesOn:
    def __init__(self, app):
        self.app = app

    async def __call__(self, scope, receive, send):
        await self.app(scope, receive, send)


def starlette_with(*routes):
    return Starlette(routes=[*routes, Route("/{rest:path}", lambda request: Response())])


def fastapi_with_a_router():
    app, router = fastapi.FastAPI(), fastapi.APIRouter()
    router.add_api_route("/{rest:path}", lambda: None)
    app.include_router(router)
    return app


def litestar_for_any_path():
    mounted = litestar.asgi("/", is_mount=True, copy_scope=True)(ignore_the_path)
    return litestar.Litestar([mounted], logging_config=None, openapi_config=None)


def wrapper_of_itself():
    wrapper = PassesOn(None)
    wrapper.app = wrapper.__call__
    return wrapper


def is_cut_in_the_middle(app):
    """Tell whether /public/api/jobs is also read as /jobs, by `exclude` and by a rule."""
    answers = []
    for options in ({"exclude": "/public/*"}, {"required": False, "rules": [Rule("/jobs")]}):
        protected = asgi.MachineAuthMiddleware(app, SIGNER.verifier(), **options)
        scope = scope_for("/public/api/jobs", [("Host", "localhost")], root_path="/api")
        answers.append(messages_from(protected, scope, {"type": "http.request"})[0]["status"])
    return [status == 401 for status in answers]


@pytest.mark.parametrize(
    "build",
    [
        starlette_with,
        fastapi_with_a_router,
        lambda: PassesOn(GZipMiddleware(starlette_with())),
        lambda: starlette_with(Mount("/public", fastapi_with_a_router())),
        lambda: starlette_with(Mount("/metrics", litestar_for_any_path())),
        falcon.asgi.App,
    ],
)
def test_root_path_in_the_middle_is_left_alone_for_an_app_that_does_not_cut_there(build):
    assert is_cut_in_the_middle(build()) == [False, False]


def test_root_path_in_the_middle_is_left_alone_for_django():
    with override_settings(ROOT_URLCONF=urlconf([]), MIDDLEWARE=[]):
        try:
            assert is_cut_in_the_middle(ASGIHandler()) == [False, False]
        finally:
            clear_script_prefix()


def unknown_router_in_front_of_starlette():
    router = PassesOn(starlette_with())
    router.routes = []
    return router


class MatchesInItsOwnWay(Mount):
    """We cannot tell from its path which requests it takes."""


@pytest.mark.parametrize(
    "build",
    [
        unknown_router_in_front_of_starlette,
        lambda: starlette_with(MatchesInItsOwnWay("/metrics", litestar_for_any_path())),
        litestar_for_any_path,
        lambda: ignore_the_path,
        lambda: PassesOn(litestar_for_any_path()),
        lambda: starlette_with(Mount("/public", litestar_for_any_path())),
        lambda: starlette_with(Mount("/{tenant}", litestar_for_any_path())),
        lambda: starlette_with(Mount("", Router([Mount("/public", ignore_the_path)]))),
        lambda: starlette_with(Route("/public/{rest:path}", litestar_for_any_path())),
        lambda: starlette_with(Host("localhost", litestar_for_any_path())),
        lambda: Router(default=litestar_for_any_path()),
        wrapper_of_itself,
        lambda: quart.Quart(__name__),
        lambda: quart.Quart(__name__).asgi_app,
    ],
)
def test_root_path_in_the_middle_is_cut_out_wherever_an_unknown_app_may_get_the_request(build):
    assert is_cut_in_the_middle(build()) == [True, True]


@pytest.mark.parametrize("is_added", [False, True], ids=["wrapped", "added"])
def test_root_path_that_fastapi_sets_is_cut_only_at_a_segment(is_added):
    with warnings.catch_warnings(action="ignore"):
        app = fastapi.FastAPI(root_path="/api")
    app.add_api_route("/{rest:path}", lambda: None)
    app.add_middleware(PassesOn)
    options = {"verifier": SIGNER.verifier(), "exclude": ["/public/*", "/apikeys", "/keys"]}
    options["rules"] = [Rule("/keys")]
    if is_added:
        app.add_middleware(asgi.MachineAuthMiddleware, **options)
    else:
        app = asgi.MachineAuthMiddleware(app, **options)
    paths = ["/public/api-docs", "/public/api/keys", "/apikeys", "/keys", "/api/keys"]
    assert statuses_without_a_token(app, paths) == [200, 200, 200, 401, 401]


def test_rule_covers_what_quart_makes_of_a_root_path_that_ends_within_a_segment():
    reached = []
    app, scope = on_quart(reached, None), scope_for("/premetrics", [("Host", "localhost")])
    for each, status in [(app.app, 200), (app, 401)]:
        sent = messages_from(each, scope | {"root_path": "/pre"}, {"type": "http.request"})
        assert (sent[0]["status"], reached) == (status, ["/metrics"])
