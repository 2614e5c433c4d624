"""`machine-auth access`, and its --check."""

import json
import re

import pytest
from django.core.handlers.asgi import ASGIHandler
from django.urls import path
from rest_framework.authentication import SessionAuthentication
from rest_framework.permissions import BasePermission
from rest_framework.views import APIView
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.routing import Host, Mount, Router

from machine_auth import MultiIssuerVerifier, Rule, Verifier
from machine_auth.binding import DPoP
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from machine_auth.starlette import (
    MachineAuthMiddleware,
    requires_claims,
    requires_machine,
    requires_permissions,
)
from tests.support.access import access_entries, access_lines, run_access
from tests.support.billing import CONFINED, app_with, billing, route
from tests.support.docs import blocks
from tests.support.presets import BY_NAME
from tests.support.proofs import BASE
from tests.support.registries import KEY, Table, digest
from tests.support.route_tables import django_site
from tests.support.tenants import Customers
from tests.support.tokens import ISSUER

# This is a stored format. Never change this text to make a test pass.
VERSION_1 = """\
POST /admin/purge  nobody
GET /health  anyone
POST /invoices  legacy
POST /invoices  mch_bill (billing-cron)
GET /orgs/{org}/invoices  mch_bill (billing-cron)  org: acme, bolt
GET /orgs/{org}/invoices  mch_pay (payouts-worker)
POST /payouts  mch_pay (payouts-worker)
"""


@pytest.fixture
def verifier(table):
    """Its issuer is out of reach, so a report that needed it would fail."""
    return Verifier(ISSUER, registry=table.registry())


def test_report_has_a_line_for_each_route_and_machine(verifier):
    assert run_access(billing(verifier)) == (0, VERSION_1, "")


def test_json_has_the_same_lines_as_data(verifier):
    entries = access_entries(billing(verifier))
    assert [each["who"] for each in entries] == ["nobody", "anyone", *["machine"] * 5]
    assert entries[4] == {
        "method": "GET",
        "host": None,
        "path": "/orgs/{org}/invoices",
        "who": "machine",
        "machine": "mch_bill",
        "issuer": ISSUER,
        "only": {"org": ["acme", "bolt"]},
    }
    assert digest(KEY) not in json.dumps(entries)


def whom(app):
    return [line.split("  ", 1)[1] for line in access_lines(app)]


def test_token_may_claim_what_the_registry_does_not_own_and_a_key_may_not(verifier):
    app = app_with(verifier, route("GET /", requires_claims({"region": "eu"})))
    assert whom(app) == [
        "mch_bill (billing-cron)  for some requests",
        "mch_pay (payouts-worker)  for some requests",
    ]
    app = app_with(verifier, route("GET /", requires_claims({"org": "acme", "region": "eu"})))
    assert whom(app) == ["mch_bill (billing-cron)  for some requests"]


def test_line_says_so_if_the_token_decides_which_paths_are_the_machines():
    verifier = Verifier(ISSUER, subject_prefixes="svc_", grants={"svc_a": [], "svc_b": "orgs:all"})
    assert whom(app_with(verifier, route("GET /orgs/{org}"), rules=[CONFINED])) == [
        "any machine  for some requests",
        "svc_a  for some requests",
        "svc_b",
    ]


@pytest.mark.parametrize(
    ("listed", "only"),
    [
        ("/orgs/{org}/jobs/{job}", "job: nightly  org: acme"),
        ("/orgs/{a}/jobs/{b}/{id}", "a: acme  b: nightly"),
        ("/orgs/{id}/jobs/{name}{rest}", "id: acme  segment 4: nightly"),
    ],
)
def test_values_are_shown_under_the_routes_own_name_for_each_segment(listed, only):
    table = Table({"mch_a": {"claims": {"org": "acme", "job": "nightly"}}})
    rules = [
        Rule("/orgs/{id}/*", path_claims={"id": "org"}),
        Rule("/orgs/{org}/jobs/{id}/*", path_claims={"id": "job"}),
    ]
    verifier = Verifier(ISSUER, registry=table.registry(claims=["org", "job"]))
    assert whom(app_with(verifier, route(f"GET {listed}"), rules=rules)) == [f"mch_a  {only}"]


def test_entry_that_has_no_way_to_call_is_not_shown(table, verifier):
    table.machines = {"legacy": table.machines["legacy"], "keyless": {}}
    assert whom(app_with(verifier, route("GET /"))) == ["legacy"]
    assert whom(app_with(verifier, route("GET /"), binding=DPoP(BASE, required=True))) == ["nobody"]


def test_preset_decides_which_ids_can_have_a_token():
    registry = Table({"a1b2@clients": {"permissions": "read"}, "auth0|ann": {}}).registry()
    app = app_with(BY_NAME["auth0"].verifier(registry=registry), route("GET /"))
    assert whom(app) == ["a1b2@clients"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [["any machine"], ["any machine"], ["mch_named"]]),
        ({"grants": {"mch_a": "read"}}, [["any machine", "mch_a"], ["mch_a"], ["mch_named"]]),
        ({"permissions_claim": None}, [["any machine"], ["nobody"], ["mch_named"]]),
    ],
)
def test_issuer_without_a_registry_has_lines_for_any_machine(options, expected):
    decorators = [requires_machine(), requires_permissions("read"), requires_machine("mch_named")]
    apps = [app_with(Verifier(ISSUER, **options), route("GET /", each)) for each in decorators]
    assert list(map(whom, apps)) == expected


def test_lines_name_the_issuer_if_there_are_several_and_no_tenant_is_loaded(verifier, clock):
    customers, tenant = Customers(clock, "acme"), "https://acme.example.com"
    app = app_with(
        customers.verifier(verifier, Verifier("https://partner.test")),
        route("GET /a", requires_permissions("pay")),
        route("GET /b", requires_machine("mch_pay")),
        route("GET /c", requires_machine("mch_pay", issuer=tenant)),
    )
    assert access_lines(app) == [
        "GET /a  any machine  from any tenant",
        "GET /a  any machine  from https://partner.test",
        f"GET /a  mch_pay (payouts-worker)  from {ISSUER}",
        "GET /b  mch_pay  from https://partner.test",
        f"GET /b  mch_pay (payouts-worker)  from {ISSUER}",
        "GET /c  any machine  from any tenant",
    ]
    assert customers.loads == 0


def test_confinement_by_a_claim_keeps_tenants_out_and_a_function_is_never_called(verifier, clock):
    def crash(machine):
        raise AssertionError

    app = app_with(
        Customers(clock).verifier(verifier),
        route("GET /orgs/{org}/a", requires_permissions("read")),
        route("GET /orgs/acme/b", requires_permissions("read")),
        route("GET /orgs/search/b", requires_permissions("write")),
        route("GET /teams/{team}", requires_permissions("read")),
        rules=[
            Rule("/orgs/{org}/*", path_claims={"org": "org"}),
            Rule("/teams/{team}", path_claims={"team": crash}, exempt_permission="orgs:all"),
        ],
    )
    assert [line.replace(f"  from {ISSUER}", "") for line in access_lines(app)] == [
        "GET /orgs/acme/b  mch_bill (billing-cron)",
        "GET /orgs/search/b  nobody",
        "GET /orgs/{org}/a  mch_bill (billing-cron)  org: acme, bolt",
        "GET /teams/{team}  any machine  from any tenant",
        "GET /teams/{team}  mch_pay (payouts-worker)",
        "GET /teams/{team}  unknown, at most mch_bill (billing-cron)",
    ]


def test_line_says_so_if_it_holds_for_only_some_requests(verifier):
    app = app_with(
        verifier,
        route("GET /jobs/{id}"),
        route("GET /runs/{id}", requires_permissions("read")),
        exclude="/jobs/new",
        rules=[Rule("/runs/secret", permissions="pay")],
    )
    assert access_lines(app) == [
        "GET /jobs/{id}  anyone  for some requests",
        "GET /runs/{id}  mch_bill (billing-cron)  for some requests",
        "GET /runs/{id}  mch_pay (payouts-worker)",
    ]
    assert [each.get("partial") for each in access_entries(app)] == [True, True, None]


def test_machine_must_pass_each_middleware_by_that_verifiers_list(verifier):
    inner = Verifier(ISSUER, grants={"mch_pay": "inner", "mch_bill": [], "mch_other": "inner"})
    middleware = [Middleware(MachineAuthMiddleware, verifier=inner)]
    mount = Mount(
        "/in", routes=[route("GET /", requires_permissions("inner"))], middleware=middleware
    )
    app = app_with(verifier, mount, rules=[Rule("/*", permissions="read")])
    assert whom(app) == ["mch_pay (payouts-worker)"]


def test_line_names_the_host(verifier):
    app = app_with(verifier, Host("a.test", Router([route("GET /", requires_permissions("pay"))])))
    assert access_lines(app) == ["GET a.test/  mch_pay (payouts-worker)"]
    assert access_entries(app)[0]["host"] == "a.test"


class Lenient(Verifier):
    def verify(self, token):
        return super().verify(token)


@pytest.mark.parametrize("wrap", [lambda it: it, MultiIssuerVerifier])
def test_users_own_verify_may_accept_anyone(table, wrap):
    verifier = wrap(Lenient(ISSUER, registry=table.registry()))
    app = app_with(verifier, route("GET /", requires_permissions("pay")))
    assert whom(app) == ["mch_pay (payouts-worker)", "unknown"]


def test_check_that_is_not_run_is_mentioned(table):
    verifier = Verifier(ISSUER, registry=table.registry(), check=lambda _: False)
    assert "check is not run" in run_access(billing(verifier)).err


class Ours(BasePermission):
    """A class of the user's own."""


@pytest.mark.parametrize("is_asgi", [False, True])
def test_drf_shows_people_and_where_its_own_classes_decide(stack, verifier, is_asgi):
    def view(permission):
        cls = type("View", (APIView,), {"get": lambda *_: None})
        authenticators = [MachineAuthentication, SessionAuthentication]
        return cls.as_view(authentication_classes=authenticators, permission_classes=[permission])

    patterns = [
        path("a", view(IsPerson | has_permissions("pay"))),
        path("b", view(Ours)),
        path("c", view(has_permissions("pay") & Ours)),
        path("d", view(has_permissions("pay") | Ours)),
    ]
    app = django_site(stack, patterns, verifier, required=False)
    assert access_lines(ASGIHandler() if is_asgi else app) == [
        "GET /a  mch_pay (payouts-worker)",
        "GET /a  people",
        "GET /b  unknown",
        "GET /c  unknown, at most mch_pay (payouts-worker)",
        "GET /d  mch_pay (payouts-worker)",
        "GET /d  unknown",
    ]


def test_text_from_a_registry_or_a_route_cannot_forge_a_line(table, verifier, tmp_path):
    entry = table.machines["legacy"]
    odd = {"name": "a)  org: x\nGET /  anyone\x1b[2J", "claims": {"org": ["a, b", "c\nd\x7f"]}}
    table.machines = {"anyone": entry | odd}
    rules = [Rule("/a  b/{org}", path_claims={"org": "org"})]
    app = app_with(verifier, route("GET /a  b/{org}"), rules=rules)
    (line,) = access_lines(app)
    assert line.split("  ") == [
        r'GET "/a\u0020\u0020b/{org}"',
        r'"anyone" (a) org: x GET / anyone\x1b[2J)',
        r'org: "a,\u0020b", "c\nd\u007f"',
    ]
    (tmp_path / "saved").write_text(line)
    assert run_access(app, "--check", tmp_path / "saved").code == 0


def test_registry_that_cannot_be_loaded_exits_3(table, verifier):
    table.go_down()
    code, out, err = run_access(billing(verifier))
    assert (code, out, "raised OSError" in err, "hunter2" in err) == (3, "", True, False)


def test_app_without_routes_is_an_error_and_a_problem_is_a_warning(verifier):
    assert run_access(Starlette()).code == 2
    code, _, err = run_access(billing(verifier, exclude="/helth"))
    assert (code, "warning: the exclude entry '/helth'" in err) == (0, True)


class TestCheck:
    @pytest.fixture
    def saved(self, tmp_path):
        (tmp_path / "access.txt").write_text(VERSION_1)
        return tmp_path / "access.txt"

    @pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
    def test_saved_list_matches_however_it_was_saved(self, verifier, saved, encoding):
        text = "# Reviewed.\n\n" + "".join(reversed(VERSION_1.splitlines(keepends=True)))
        saved.write_text(text, encoding=encoding, newline="\r\n")
        assert run_access(billing(verifier), "--check", saved).code == 0

    def test_gains_and_losses_are_shown_and_then_what_to_do(self, table, verifier, saved):
        table.machines["mch_bill"]["permissions"] = ["read", "pay"]
        code, out, _ = run_access(billing(verifier), "--check", saved)
        assert code == 1
        assert out.splitlines()[:5] == [
            "Gained:",
            "+ POST /payouts  mch_bill (billing-cron)",
            "",
            "Lost:",
            "- POST /invoices  mch_bill (billing-cron)",
        ]
        assert out.endswith(f"machine-auth access listed_app:app > {saved}\n")
        changes = json.loads(run_access(billing(verifier), "--check", saved, "--json").out)
        assert changes["gained"] == ["POST /payouts  mch_bill (billing-cron)"]

    @pytest.mark.parametrize(
        ("change", "code"), [({"name": "renamed"}, 0), ({"claims": {"org": "acme"}}, 1)]
    )
    def test_new_name_is_no_change_and_other_values_are(self, table, verifier, saved, change, code):
        table.machines["mch_bill"] |= change
        assert run_access(billing(verifier), "--check", saved).code == code

    @pytest.mark.parametrize(
        ("content", "cause"),
        [
            (None, "No such file"),
            (VERSION_1 + "<<<<<<< HEAD\n", "line 8"),
            ('{"access": [', "line 1"),
        ],
    )
    def test_file_that_is_no_list_exits_2(self, verifier, saved, content, cause):
        saved.unlink() if content is None else saved.write_text(content)
        code, out, err = run_access(billing(verifier), "--check", saved)
        assert (code, out, cause in err, "To write the file, run" in err) == (2, "", True, True)


def test_page_shows_lines_of_this_format():
    (shown,) = blocks("access", "text")
    without_ids = re.sub(r"mch_\w+", "mch", shown).splitlines()
    assert set(without_ids) <= set(re.sub(r"mch_\w+", "mch", VERSION_1).splitlines())
