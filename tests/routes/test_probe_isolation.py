"""The probe tests each condition of each route by itself, and not by another's refusal."""

import inspect

import fastapi
import flask
import pytest
from django.http import HttpResponse
from django.urls import include, path, re_path, register_converter
from django.views import View
from starlette.endpoints import HTTPEndpoint
from starlette.responses import PlainTextResponse
from starlette.routing import Host, Mount, Route, Router, WebSocketRoute
from werkzeug.middleware.dispatcher import DispatcherMiddleware

import machine_auth.django
import machine_auth.fastapi
import machine_auth.flask
from machine_auth import MultiIssuerVerifier, Rule, Tenants, Verifier, wsgi
from machine_auth.starlette import (
    requires_any_permission,
    requires_claims,
    requires_machine,
    requires_permissions,
)
from machine_auth.testing import fake_issuer
from tests.routes.test_probe import (
    VERIFIERS,
    findings,
    only_declared,
    sound_and_broken,
    starlette_app,
)
from tests.support.tokens import ISSUER

OTHER = "https://other.test"
# No one of these implies another.
DECORATORS = {
    "permissions a, b": requires_permissions("a", "b"),
    "permissions a, c": requires_permissions("a", "c"),
    "any permission d, e": requires_any_permission("d", "e"),
    "any permission e, f": requires_any_permission("e", "f"),
    "machines mch_a, mch_b": requires_machine("mch_a", "mch_b"),
    "machines mch_b, mch_c": requires_machine("mch_b", "mch_c"),
    f"issuer {OTHER}": requires_machine(issuer=OTHER),
    'claims {"tier": 1}': requires_claims({"tier": 1}),
    'claims {"tier": 2}': requires_claims({"tier": 2}),
}


def must_not_run(*_, **__):
    pytest.fail("it ran")


def failed_routes(app, **options):
    """Return the path of each route that the probe got into."""
    found = findings(app, **options)
    assert all(each.endswith(("got 200", "was accepted")) for each in found), found
    return sorted({each.split()[2] for each in found})


@pytest.mark.parametrize("skipped", [None, *DECORATORS])
def test_the_one_decorator_of_many_that_never_runs_is_named(skipped):
    view = (lambda request: PlainTextResponse("")) if skipped else (lambda request: must_not_run())
    if skipped:
        view = only_declared(view, DECORATORS[skipped])
    for name in DECORATORS.keys() - {skipped}:
        view = DECORATORS[name](view)
    verifier = MultiIssuerVerifier(Verifier(ISSUER), Verifier(OTHER))
    app = starlette_app(verifier, Route("/", view, methods=["POST"]))
    expected = f'with a token that does not meet "{skipped} (decorator)" got 200'
    assert [each.partition("localhost/ ")[2] for each in findings(app)] == [expected] * bool(
        skipped
    )


@pytest.mark.parametrize(
    "build",
    [
        *VERIFIERS.values(),
        lambda: Verifier(ISSUER, grants={"mch_cron": "api"}),
        lambda: Verifier(ISSUER, grants={"mch_cron": "api"}, permissions_claim=None),
        lambda: Verifier(ISSUER, permissions_claim=lambda claims: claims.get("roles")),
    ],
)
def test_baseline_rule_hides_nothing_wherever_permissions_come_from(build):
    app = sound_and_broken(build(), rules=[Rule("/*", permissions="api")])
    assert failed_routes(app) == ["/broken"]


def test_rule_that_names_a_tenant_hides_nothing():
    tenants = {ISSUER: None, OTHER: None}
    verifier = MultiIssuerVerifier(
        tenants=Tenants(lambda: tenants, lambda issuer, _: Verifier(issuer))
    )
    app = sound_and_broken(verifier, rules=[Rule("/*", machines="mch_cron", issuer=OTHER)])
    assert failed_routes(app) == ["/broken"]


def test_grants_hold_again_after_the_probe(signer):
    verifier = signer.verifier(grants={"mch_cron": "api"})
    app = sound_and_broken(verifier, rules=[Rule("/*", permissions="api")])
    with fake_issuer(verifier) as issuer:
        assert failed_routes(app) == ["/broken"]
        assert verifier.verify(issuer.create_token(permissions="api")).permissions == set()
    assert verifier.verify(signer.token(permissions="api read")).permissions == {"api"}


def test_rule_for_some_methods_or_paths_hides_nothing(site):
    def only_posts(request, **_):
        return HttpResponse(status=200 if request.method == "POST" else 405)

    rules = [
        Rule("/*", methods="GET", machines="mch_reader"),
        Rule("/*", methods="POST", machines="mch_writer"),
        Rule("/jobs/1", permissions="first"),
    ]
    app = site([path("jobs/<int:id>", only_declared(only_posts))], rules=rules)
    assert failed_routes(app) == ["/jobs/<int:id>"]


class Apps:
    """Builds an app in one framework, from routes that are written with Flask's converters.

    A route is "any" if it lets every machine in, "sound" if it refuses, or else "broken".
    """

    def __init__(self, framework, verifier, site):
        self.framework, self.verifier, self.site = framework, verifier, site
        self.ran = []

    def build(self, routes):
        return getattr(self, f"on_{self.framework}")(routes)

    def view(self, kind, module, respond):
        def view(request=None, **_):
            self.ran.append(kind)
            return respond("")

        if module is machine_auth.fastapi:
            view.__signature__ = inspect.Signature()
        decorator = module.requires_permissions("admin")
        if kind == "broken":
            vars(view).update(marks_of(decorator))
        return decorator(view) if kind == "sound" else view

    def listed(self, rule):
        if self.framework in ("flask", "django"):
            return rule
        for flasks, ours in [("<a>", "{a}"), ("<int:a>", "{a:int}"), ("<path:b>", "{b:path}")]:
            rule = rule.replace(flasks, ours)
        return rule.replace("<c>", "{c}")

    def on_starlette(self, routes):
        module = machine_auth.starlette
        found = [
            Route(self.listed(rule), self.view(kind, module, PlainTextResponse))
            for rule, kind in routes
        ]
        return starlette_app(self.verifier, *found)

    def on_fastapi(self, routes):
        app, module = fastapi.FastAPI(openapi_url=None), machine_auth.fastapi
        app.add_middleware(module.MachineAuthMiddleware, verifier=self.verifier)
        for rule, kind in routes:
            router = fastapi.APIRouter()
            router.get(self.listed(rule))(self.view(kind, module, str))
            app.include_router(router)
        return app

    def on_flask(self, routes):
        app = flask.Flask(__name__, static_folder=None)
        machine_auth.flask.MachineAuth(app, self.verifier)
        # Flask goes by the rules' shapes, and not by their order.
        for rule, kind in reversed(routes):
            app.add_url_rule(rule, rule, self.view(kind, machine_auth.flask, str))
        return app

    def on_django(self, routes):
        module = machine_auth.django
        found = [path(rule[1:], self.view(kind, module, HttpResponse)) for rule, kind in routes]
        return self.site([path("", include(found))])


def marks_of(decorator):
    marks = vars(decorator(lambda: None))
    return {name: marks[name] for name in marks if not name.startswith("__")}


@pytest.fixture(params=["starlette", "fastapi", "flask", "django"])
def apps(request, verifier, site):
    return Apps(request.param, verifier, site)


@pytest.mark.parametrize(
    "rules",
    [
        ["/f/<a>", "/f/<path:b>"],
        ["/f/<a>", "/f/<a>/<c>", "/f/<path:b>"],
        ["/f/probe", "/f/<int:a>", "/f/<a>"],
        ["/f/1", "/f/<int:a>"],
        ["/probe/<c>", "/<a>/<c>"],
    ],
    ids=" ".join,
)
def test_request_reaches_the_route_that_it_is_meant_for(apps, rules):
    *siblings, last = rules
    assert findings(apps.build([*((each, "any") for each in siblings), (last, "sound")])) == []
    assert apps.ran == []
    for broken in rules:
        app = apps.build([(each, "broken" if each == broken else "sound") for each in rules])
        assert failed_routes(app) == [apps.listed(broken)]


@pytest.mark.parametrize("apps", ["starlette", "fastapi", "django"], indirect=True)
def test_route_that_another_hides_is_skipped_if_that_is_certain_and_else_reported(apps):
    for first, hidden in [
        ("/f/<a>", "/f/new"),
        ("/f/<a>", "/f/<a>"),
        ("/f/<a>", "/f/<int:a>"),
        ("/<path:b>", "/f/<a>/<c>"),
    ]:
        assert findings(apps.build([(first, "any"), (hidden, "sound")])) == []
    # These take every path that is made up, but not /f/a/b/c/d.
    siblings = ["/f/", "/f/<a>", "/f/<a>/<c>", "/f/<a>/probe/probe", "/f/<a>" + "/probe" * 5]
    app = apps.build([*((each, "any") for each in siblings), ("/f/<path:b>", "sound")])
    finding, *_ = findings(app)
    assert f"leads to another route, such as '{apps.listed('/f/<a>')}'" in finding
    assert findings(app, examples={apps.listed("/f/<path:b>"): "/f/a/b/c/d"}) == []
    assert apps.ran == []


def test_example_that_leads_to_a_sibling_is_reported(apps):
    app, tree = (
        apps.build([("/f/<a>", "any"), ("/f/<path:b>", "sound")]),
        apps.listed("/f/<path:b>"),
    )
    found = findings(app, examples={tree: "/f/one"})
    assert {each.partition("its example ")[2] for each in found} == {
        f"'/f/one' leads to '{apps.listed('/f/<a>')}'"
    }
    assert (findings(app, examples={tree: "/f/one/two"}), apps.ran) == ([], [])


def broken_view():
    return only_declared(lambda request: PlainTextResponse(""))


def test_mount_host_or_class_in_front_does_not_answer_for_a_route(verifier):
    @requires_permissions("read")
    class OnlyGets(HTTPEndpoint):
        get = must_not_run

    refusing = Router([Route("/{rest:path}", requires_permissions("read")(must_not_run))])
    app = starlette_app(
        verifier,
        Host("probe.site.test", Router()),
        Host("{tenant}.site.test", Router([Route("/jobs", broken_view())])),
        Mount("/probe", refusing),
        Route("/{name}/jobs", broken_view()),
        Route("/f/{name}", OnlyGets),
        Route("/f/{tree:path}", broken_view(), methods=["POST"]),
    )
    assert failed_routes(app) == ["/f/{tree:path}", "/{name}/jobs", "{tenant}.site.test/jobs"]


def test_websocket_competes_only_with_websockets(verifier):
    async def accept(socket):
        await socket.accept()

    app = starlette_app(
        verifier,
        Route("/f/{tree:path}", must_not_run),
        WebSocketRoute("/f/{name}", requires_permissions("read")(must_not_run)),
        WebSocketRoute("/f/{tree:path}", only_declared(accept)),
    )
    assert failed_routes(app) == ["/f/{tree:path}"]


def test_longer_prefix_of_a_dispatcher_does_not_answer_for_a_shorter_one(verifier, site):
    apps = Apps("flask", verifier, site)
    mounts = {
        "/f": apps.build([("/<a>/x", "broken")]),
        "/f/probe": apps.build([("/x", "sound")]),
        "/site": Apps("django", verifier, site).build([("/<a>", "sound"), ("/<path:b>", "broken")]),
    }
    app = wsgi.MachineAuthMiddleware(DispatcherMiddleware(apps.build([]), mounts), verifier)
    assert failed_routes(app) == ["/f/<a>/x", "/site/<path:b>"]


class NotProbe:
    regex, to_url = "[^/]+", str

    def to_python(self, value):
        if value == "probe":
            raise ValueError(value)
        return value


register_converter(NotProbe, "not_probe")


def test_fastapis_frontend_comes_after_every_route(verifier, tmp_path):
    if not hasattr(fastapi.APIRouter, "frontend"):
        pytest.skip("this FastAPI has no frontend()")
    app, router = fastapi.FastAPI(openapi_url=None), fastapi.APIRouter()
    app.add_middleware(machine_auth.fastapi.MachineAuthMiddleware, verifier=verifier)
    router.frontend("/ui", directory=tmp_path)
    app.include_router(router)
    app.add_route("/ui/jobs", broken_view())
    assert failed_routes(app) == ["/ui/jobs"]


def test_django_is_asked_where_a_path_leads(site):
    sound = machine_auth.django.requires_permissions("read")
    broken = only_declared(lambda request, **_: HttpResponse())

    @sound
    class OnlyGets(View):
        get = must_not_run

    patterns = [
        re_path("^one$|^two$", must_not_run),
        path("a/<not_probe:name>", broken),
        path("a/<name>", sound(must_not_run)),
        path("b/<slug:name>", OnlyGets.as_view()),
        path("b/<name>", broken),
    ]
    assert failed_routes(site(patterns), public="/^one$|^two$".replace("^", "", 1)[:-1]) == [
        "/a/<not_probe:name>",
        "/b/<name>",
    ]
