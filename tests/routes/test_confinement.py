"""`path_claims` in the route table, in `assert_protected` and in its probe."""

import flask
import pytest
from django.http import HttpResponse
from django.urls import include, path, re_path
from django.utils.translation import gettext_lazy
from rest_framework.views import APIView
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Host, Mount, Route, WebSocketRoute

from machine_auth import MachineRegistry, Rule, asgi, wsgi
from machine_auth.flask import MachineAuth, requires_claims, requires_permissions
from machine_auth.testing import assert_protected
from tests.support.route_tables import django_site, run_routes, table_of
from tests.support.tenants import Customers, issuer_of

BY_CLAIM = {"path_claims": {"org": "org_id"}}
ORG_RULE = Rule("/orgs/{org}/*", **BY_CLAIM)


@pytest.fixture
def verifier(signer):
    registry = MachineRegistry(lambda: {"machines": {}}, claims=["org_id", "team_id"])
    return signer.verifier(registry=registry)


def flask_app(verifier, paths, rules=(ORG_RULE,), decorate=lambda view: view, **options):
    app = flask.Flask(__name__, static_folder=None)
    MachineAuth(app, verifier, rules=rules, **options)
    for each in paths:
        app.add_url_rule(each, each, decorate(lambda **_: ""))
    return app


def starlette_app(verifier, routes, rules=(ORG_RULE,)):
    return asgi.MachineAuthMiddleware(Starlette(routes=routes), verifier, rules=rules)


def page(request, **_):
    return Response()


def django_page(request, **_):
    return HttpResponse()


def findings(app, **options):
    with pytest.raises(AssertionError) as raised:
        assert_protected(app, **options)
    lines = str(raised.value).splitlines()[1:]
    return [line for line in lines if not line.startswith("- HEAD")]  # The probe repeats its GET.


def unconfined(app):
    return [
        f"{row['method']} {row.get('host', '')}{row['path']}"
        for row in table_of(app)["routes"]
        if "unconfined" in row
    ]


TABLE = """\
METHOD  PATH                  ACCESS      REQUIRES  CONFINED BY
GET     /exports/<org>        machine               org is not confined
GET     /health               machine
GET     /orgs/<org>/invoices  restricted            org: claim org_id, unless all (rule /orgs/{org}/*)
GET     /orgs/search          restricted            org: claim org_id, unless all, and this route's \
'search' counts as a value (rule /orgs/{org}/*)
GET     /teams/<path:rest>    machine               team: function (rule /teams/{team}, only on some paths)
"""  # noqa: E501


def test_table_shows_what_each_route_is_confined_by(verifier):
    paths = [
        "/orgs/<org>/invoices",
        "/orgs/search",
        "/exports/<org>",
        "/teams/<path:rest>",
        "/health",
    ]
    rules = [
        Rule("/orgs/{org}/*", **BY_CLAIM, exempt_permission="all"),
        Rule("/teams/{team}", path_claims={"team": lambda machine: "ops"}),
    ]
    app = flask_app(verifier, paths, rules)
    assert run_routes(app) == (0, TABLE, "")
    exports, health, invoices, search, teams = table_of(app)["routes"]
    by_claim = {
        "parameter": "org",
        "claim": "org_id",
        "exempt_permission": "all",
        "rule": "/orgs/{org}/*",
        "partial": False,
        "literal": None,
    }
    assert (invoices["confined_by"], "unconfined" in invoices) == ([by_claim], False)
    assert search["confined_by"] == [by_claim | {"literal": "search"}]
    assert (teams["confined_by"][0]["claim"], teams["confined_by"][0]["partial"]) == (None, True)
    assert (exports["unconfined"], "confined_by" in exports) == (["org"], False)
    assert health.keys() == {"method", "path", "view", "access", "requires", "requirements"}


@pytest.mark.parametrize(
    ("route", "access"),
    [
        *((each, "restricted") for each in ("/a/{id}/b", "/a/{id:int}/b/", "/a/x/b", "/a/v{id}/b")),
        *((each, "mixed") for each in ("/a/{id}/{other}", "/{first}/x/b", "/a/{rest:path}")),
        *((each, "open") for each in ("/a/{id}", "/a/{id}/c", "/a/{id}/b/c", "/a/b")),
    ],
)
def test_table_knows_how_much_of_a_route_a_template_covers(verifier, route, access):
    rules = [Rule("/a/{x}/b", permissions="read")]
    app = Starlette(routes=[Route(route, page)])
    app.add_middleware(asgi.MachineAuthMiddleware, verifier=verifier, required=False, rules=rules)
    table = table_of(app)
    assert [row["access"] for row in table["routes"]] == [access]
    assert len(table["problems"]) == (access == "open")


def test_template_that_matches_no_route_gets_advice(verifier):
    app = flask_app(verifier, ["/orgs/<org>/invoices"], [Rule("/orgs/{org}")])
    (problem,) = table_of(app)["problems"]
    assert problem.endswith("to cover every route below it, write '/orgs/{org}/*'")


def test_forgotten_route_fails_unless_it_is_listed(verifier):
    app = flask_app(verifier, ["/orgs/<org>", "/exports/<org>", "/jobs/<name>"])
    (finding,) = findings(app)
    assert finding.startswith("- GET /exports/<org> has the parameter org, which no rule confines")
    for listed in ({"unconfined": "/exports/<org>"}, {"unconfined": ["/exports/*"]}):
        assert_protected(app, **listed, probe=True)
    assert_protected(app, public="/exports/<org>")
    assert findings(app, unconfined=["/exports/*", "/old"]) == [
        "- unconfined holds '/old', which matches no route"
    ]


def test_unconfined_route_must_still_need_a_token(verifier):
    app = flask_app(verifier, ["/orgs/<org>", "/exports/<org>"], exclude="/exports/*")
    assert findings(app, unconfined="/exports/<org>") == [
        "- GET /exports/<org> is open, and is not listed in public"
    ]


def test_parameter_that_no_rule_confines_anywhere_is_left_alone(verifier):
    assert_protected(flask_app(verifier, ["/orgs/<org>", "/x/<org>"], [Rule("/orgs/{org}/*")]))


@pytest.mark.parametrize(
    "route",
    [
        *("/orgs/<path:org>", "/orgs/<org>.csv", "/orgs/x<org>", "/orgs/<org>-<team>"),
        *("/orgs/<team>/<org>", "/orgs/all/<org>", "/<version>/<org>", "/v2/orgs/<org>"),
    ],
)
def test_parameter_must_be_exactly_the_confined_segment(verifier, route):
    app = flask_app(verifier, ["/orgs/<int:org>/a", "/orgs/<org>/b/<path:rest>", route])
    assert unconfined(app) == [f"GET {route}"]


def test_parameter_must_be_confined_for_each_method(verifier, site):
    rules = [Rule("/orgs/{org}/*", methods=["POST", "HEAD"], **BY_CLAIM)]
    app = starlette_app(verifier, [Route("/orgs/{org}", page, methods=["GET", "POST"])], rules)
    assert unconfined(app) == ["GET /orgs/{org}"]
    assert unconfined(site([path("orgs/<org>", django_page)], rules=rules)) == ["* /orgs/<org>"]


def test_rule_may_name_the_segment_differently_but_not_confine_it_by_another_claim(verifier):
    rules = [
        Rule("/orgs/{org}/teams/{team}", path_claims={"org": "org_id", "team": "team_id"}),
        Rule("/v2/{company}", path_claims={"company": "org_id"}),
    ]
    paths = ["/orgs/<org>/teams/<team>", "/orgs/<int:team>/teams/<int:org>", "/v2/<org>"]
    assert unconfined(flask_app(verifier, paths, rules)) == [f"GET {paths[1]}"]


def test_parameters_of_mounts_and_hosts_count(verifier):
    def inner(*paths):
        return Starlette(routes=[Route(each, page) for each in paths])

    routes = [
        Mount("/orgs/{org}", inner("/jobs", "/copy/{org}")),
        Mount("/teams/{org}", inner("/jobs")),
        Host("{org}.site.test", inner("/orgs/{org}")),
    ]
    assert unconfined(starlette_app(verifier, routes)) == [
        "GET /orgs/{org}/copy/{org}",
        "GET /teams/{org}/jobs",
        "GET {org}.site.test/orgs/{org}",
    ]


def test_middleware_within_a_mount_confines_only_what_it_sees(verifier):
    inner = starlette_app(verifier, [Route("/orgs/{org}", page), Route("/jobs", page)])
    assert_protected(Starlette(routes=[Mount("/v1/{region}", inner)]), probe=True)
    outer = Starlette(routes=[Mount("/orgs/{org}", inner)])
    assert unconfined(outer) == ["GET /orgs/{org}/jobs", "GET /orgs/{org}/orgs/{org}"]


@pytest.mark.parametrize(
    "pattern",
    [
        re_path(r"^orgs/(?P<org>[^/]*)/jobs$", django_page),
        re_path(r"^orgs/(?P<org>\w)+/jobs$", django_page),
        re_path(r"^orgs/(?P<org>\w+)", django_page),
        re_path(r"orgs/(?P<org>\w+)/", django_page),
        re_path(r"^orgs/(?P<whole>x(?P<org>\w+))$", django_page),
        re_path(r"^(?:orgs/(?P<org>\w+)/)?jobs$", django_page),
        re_path(r"^orgs/(?P<org>\w+)$|^jobs$", django_page),
        path(gettext_lazy("orgs/<org>/jobs"), django_page),
        path("v2/<org>/", include([path("jobs", django_page)])),
    ],
    ids=lambda each: str(each.pattern),
)
def test_django_route_that_may_take_another_value_is_not_confined(site, pattern):
    confined = [re_path(r"^orgs/(?P<org>\d+)/a/?$", django_page), path("orgs/<org>/b", django_page)]
    assert unconfined(site(confined, rules=[ORG_RULE])) == []
    assert len(unconfined(site([*confined, pattern], rules=[ORG_RULE]))) == 1


def test_subclass_that_may_skip_the_rules_confines_nothing(verifier):
    class Own(asgi.MachineAuthMiddleware):
        async def __call__(self, scope, receive, send):
            await self.app(scope, receive, send)

    app = Own(Starlette(routes=[Route("/orgs/{org}", page)]), verifier, rules=[ORG_RULE])
    assert unconfined(app) == ["GET /orgs/{org}"]


class MovesPrefix:
    """Rewrites the path, which the table cannot know."""

    def __init__(self, app, old, new):
        self.app, self.old, self.new = app, old, new

    def __call__(self, environ, start_response):
        environ["PATH_INFO"] = environ["PATH_INFO"].replace(self.old, self.new, 1)
        return self.app(environ, start_response)


def hidden_from_rules(verifier, paths, rules):
    app = flask.Flask(__name__, static_folder=None)
    for each in paths:
        app.add_url_rule(each, each, lambda **_: "")
    protected = wsgi.MachineAuthMiddleware(MovesPrefix(app, "/x", "/orgs"), verifier, rules=rules)
    return MovesPrefix(protected, "/orgs", "/x")


@pytest.mark.parametrize(
    ("route", "source", "requested"),
    [
        ("/orgs/<org>", "org_id", "/orgs/other"),
        ("/orgs/<int:org>", "org_id", "/orgs/2"),
        ("/orgs/search", "org_id", "/orgs/search"),
        ("/orgs/<org>", lambda machine: "acme", "/orgs/probe"),
        ("/orgs/<int:org>", lambda machine: {1, 2}, "/orgs/3"),
    ],
)
def test_probe_sends_a_confined_machine_to_anothers_path(verifier, route, source, requested):
    rules = [Rule("/orgs/{org}/*", path_claims={"org": source}, exempt_permission="all")]
    assert_protected(flask_app(verifier, [route], rules), probe=True)
    app = hidden_from_rules(verifier, [route], rules)
    assert_protected(app)
    assert findings(app, probe=True) == [
        f"- GET {route} is restricted, but GET localhost{requested} with the token of a machine "
        "that has another org got 200"
    ]


def never_runs(decorator):
    """The table sees the decorator, but a wrapper above it calls the bare view."""

    def decorate(view):
        def wrapper(**arguments):
            return view(**arguments)

        wrapper.__wrapped__ = decorator(lambda **_: "")
        wrapper.__dict__.update(wrapper.__wrapped__.__dict__)
        return wrapper

    return decorate


@pytest.mark.parametrize("decorator", [requires_permissions("read"), requires_claims({"a": 1})])
@pytest.mark.parametrize(
    ("options", "requested"),
    [
        (BY_CLAIM, "probe"),
        ({"path_claims": {"org": lambda machine: ["taken", "zeta"]}}, "zeta"),
        ({"path_claims": {"org": lambda machine: None}, "exempt_permission": "all"}, "probe"),
        ({"path_claims": {"org": lambda machine: 1 / 0}, "exempt_permission": "all"}, "probe"),
    ],
)
def test_confinement_does_not_hide_a_decorator_that_never_runs(
    verifier, decorator, options, requested
):
    rules = [Rule("/orgs/{org}/*", **options)]
    assert_protected(flask_app(verifier, ["/orgs/<org>"], rules, decorator), probe=True)
    app = flask_app(verifier, ["/orgs/<org>"], rules, never_runs(decorator))
    app.add_url_rule("/orgs/taken", "taken", decorator(lambda: ""))
    (finding,) = findings(app, probe=True)
    assert finding.endswith(
        f"/orgs/{requested} with a token that does not meet its requirements got 200"
    )


def test_probe_takes_a_tenant_to_its_own_path_and_to_anothers(clock):
    verifier, owners = Customers(clock, "acme").verifier(), {issuer_of("acme"): "acme"}
    rules = [Rule("/orgs/{org}/*", path_claims={"org": lambda machine: owners[machine.issuer]})]
    paths, decorator = ["/orgs/<org>"], requires_permissions("read")
    assert_protected(flask_app(verifier, paths, rules, decorator), probe=True)
    (finding,) = findings(flask_app(verifier, paths, rules, never_runs(decorator)), probe=True)
    assert "/orgs/acme with a token that does not meet" in finding
    (finding,) = findings(hidden_from_rules(verifier, paths, rules), probe=True)
    assert "/orgs/probe with the token of a machine that has another org" in finding


def test_probe_sends_no_token_of_a_machine_that_the_function_does_not_know(verifier):
    rules = [Rule("/orgs/{org}/*", path_claims={"org": lambda machine: {}[machine.machine_id]})]
    app = flask_app(verifier, ["/orgs/<org>"], rules, requires_permissions("read"))
    assert_protected(app, probe=True)


def test_probe_tests_a_websocket_under_a_rule_for_get(verifier):
    async def feed(websocket):
        await websocket.accept()

    asked = []
    rules = [Rule("/orgs/{org}", methods="GET", path_claims={"org": asked.append})]
    assert_protected(
        starlette_app(verifier, [WebSocketRoute("/orgs/{org}", feed)], rules), probe=True
    )
    assert len(asked) == 2  # to choose the path, and for the handshake


def test_options_that_drf_adds_must_be_confined_too(stack, verifier):
    view = type("View", (APIView,), {"get": django_page}).as_view()

    def site(*methods):
        rules = [Rule("/orgs/{org}/*", methods=each, **BY_CLAIM) for each in methods]
        return django_site(stack, [path("orgs/<org>/jobs", view)], verifier, rules=rules)

    [finding] = findings(site("GET"))
    assert finding.startswith("- OPTIONS /orgs/<org>/jobs has the parameter org")
    assert_protected(site(["GET", "OPTIONS"]))
