"""`machine-auth access --calls`."""

import gzip
import io
import json
import logging
import sys
import tracemalloc
from unittest import mock

import pytest
from django.urls import path, re_path
from rest_framework.permissions import AllowAny, BasePermission
from rest_framework.response import Response
from rest_framework.views import APIView
from starlette.middleware import Middleware
from starlette.routing import Host, Mount, Router, WebSocketRoute

from machine_auth import MultiIssuerVerifier, Rule, Verifier, log_decision
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from machine_auth.starlette import MachineAuthMiddleware, requires_permissions
from tests.support.access import call, refusals_in, replayed, run_access
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.billing import CONFINED, app_with, billing, route
from tests.support.calling import call_asgi, call_wsgi
from tests.support.registries import KEY, keys
from tests.support.route_tables import django_site
from tests.support.tenants import Customers
from tests.support.tokens import ISSUER

CALLS = [
    call("GET", "/health", time="2027-01-02T00:00:00Z"),
    call("GET", "/orgs/acme/invoices", "mch_bill", time="2027-01-01T00:00:00Z"),
    call("GET", "/orgs/bolt/invoices", "mch_bill", time="2027-01-05T00:00:00Z"),
    call("POST", "/invoices", "legacy", credential="api_key", time="2027-01-04T00:00:00Z"),
    call("POST", "/invoices", "legacy", credential="api_key", time="2027-01-03T00:00:00Z"),
    call("POST", "/payouts", "mch_bill", refused=True, error="insufficient_permissions"),
    call("GET", "/nowhere", "mch_bill"),
]


@pytest.fixture
def verifier(table, signer):
    return signer.verifier(registry=table.registry())


def test_calls_that_still_pass_show_what_is_not_needed(verifier):
    assert replayed(billing(verifier), CALLS) == (
        0,
        {
            "calls": 7,
            "first": "2027-01-01T00:00:00Z",
            "last": "2027-01-05T00:00:00Z",
            "refused": [],
            "unused_permissions": {"mch_bill": ["write"], "mch_pay": ["orgs:all", "pay", "read"]},
            "unseen_machines": ["mch_pay"],
            "api_keys": {"legacy": {"calls": 2, "last": "2027-01-04T00:00:00Z"}},
            "undecided": 1,
        },
    )


INVOICES = ("GET", "/orgs/{org}/invoices")


@pytest.mark.parametrize(
    ("machine", "change", "refusal"),
    [
        ("mch_bill", {"permissions": []}, (*INVOICES, "insufficient_permissions", 2)),
        ("mch_bill", {"claims": {"org": "acme"}}, (*INVOICES, "claims_not_allowed", 1)),
        ("mch_bill", None, (*INVOICES, "machine_not_allowed", 2)),
        ("legacy", {"api_keys": []}, ("POST", "/invoices", "unknown_api_key", 2)),
        (
            "legacy",
            {"api_keys": keys(KEY, until="2020-01-01")},
            ("POST", "/invoices", "expired", 2),
        ),
    ],
)
def test_change_to_the_registry_that_breaks_a_call_exits_1(
    table, verifier, machine, change, refusal
):
    entry = table.machines.pop(machine)
    if change is not None:
        table.machines[machine] = entry | change
    code, result = replayed(billing(verifier), CALLS)
    assert (code, refusals_in(result)) == (1, [(machine, *refusal)])


def test_call_without_a_valid_token_is_replayed_as_anonymous(verifier):
    calls = [call("GET", "/health"), call("GET", "/health", "mch_bill", error="expired")]
    assert replayed(billing(verifier), calls)[0] == 0
    _, result = replayed(billing(verifier, exclude=()), calls)
    assert [each[0::3] for each in refusals_in(result)] == [
        (None, "expired"),
        (None, "missing_token"),
    ]


def test_exemption_is_needed_only_by_a_call_to_anothers_path(table, verifier):
    table.machines["mch_pay"]["claims"] = {"org": "acme"}
    for org, unused in {"acme": ["orgs:all", "pay"], "bolt": ["pay"]}.items():
        code, result = replayed(
            billing(verifier), [call("GET", f"/orgs/{org}/invoices", "mch_pay")]
        )
        assert (code, result["unused_permissions"]["mch_pay"]) == (0, unused)


def test_real_log_is_read_from_among_other_lines_that_cannot_forge_one(
    table, verifier, signer, caplog, tmp_path
):
    caplog.set_level(logging.INFO, "machine_auth")
    app = billing(verifier, on_decision=log_decision, api_key_header="X-API-Key")
    forged = call("POST", "/payouts", "mch_bill")
    for url in ("/invoices", f"/{forged}", f"/\n{forged}\n", f"/\u2028{forged}"):
        for headers in ([("X-API-Key", KEY)], []):
            call_asgi(app, "POST", url, headers, "")
    assert "refused a request" in caplog.text
    text = "".join(f"web-1 {{worker 2}} {line}\n" for line in caplog.text.split("\n"))
    text += f'"GET /{forged} HTTP/1.1" 401\n' + "x" * 1024 * 1024 + forged + '\n{"method": 1}\n{'
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "log").write_text(text, encoding=encoding, newline="\r\n")
        code, out, _ = run_access(app, "--json", "--calls", tmp_path / "log", tmp_path / "log")
        result = json.loads(out)
        assert (code, result["calls"], result["api_keys"]["legacy"]["calls"]) == (0, 16, 8)


def test_text_has_names_and_ends_with_what_to_do(table, verifier):
    table.machines["mch_bill"]["claims"] = {"org": "acme"}
    gone = call("POST", "/payouts", "mch_gone\n", name="old\x1b[2J\njob")
    code, out, _ = run_access(
        billing(verifier), "--calls", "-", stdin="\n".join([*CALLS, gone]).encode()
    )
    assert (code, out) == (
        1,
        r"""Read 8 calls, from 2027-01-01T00:00:00Z to 2027-01-05T00:00:00Z.
Skipped 1 call that the service refused then.

Would now be refused:
  mch_bill (billing-cron)  GET /orgs/{org}/invoices  claims_not_allowed  1 call
  "mch_gone\n" (old\x1b[2J job)  POST /payouts  not_a_machine  1 call

Could not be decided:
  no known route  1 call

Sent an API key:
  legacy  2 calls, the last at 2027-01-04T00:00:00Z

Permissions that no call needed:
  mch_bill (billing-cron)  write

Made no call:
  mch_pay (payouts-worker)

2 calls would now be refused. Unless you mean that:
  claims_not_allowed: Give the machine the claim that the route asks for.
  not_a_machine: Undo the change, or change the caller.
""",
    )


@pytest.mark.parametrize(
    ("lines", "code", "advice"),
    [
        ([], 2, "on_decision=log_decision"),
        (CALLS[-2:], 2, "No call could be"),
        (CALLS, 0, "has not been tried"),
    ],
)
def test_log_with_no_call_that_can_be_decided_exits_2(verifier, lines, code, advice):
    result = run_access(billing(verifier), "--calls", "-", stdin="\n".join(lines).encode())
    assert (result.code, advice in result.out.splitlines()[-1]) == (code, True)


def test_log_that_cannot_be_opened_is_named(verifier, tmp_path):
    code, _, err = run_access(billing(verifier), "--calls", tmp_path / "absent")
    assert (code, "absent': No such file" in err) == (2, True)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_shown_on_a_terminal(verifier, is_terminal):
    terminal = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})
    with mock.patch("tests.support.command.io.StringIO", terminal):
        result = run_access(
            billing(verifier), "--calls", "-", stdin=f"{CALLS[0]}\n".encode() * 20_000
        )
    assert ("Read 20,000 calls..." in result.err) == is_terminal
    assert not sys.stdin.closed


def test_refusals_beyond_a_limit_are_counted_together(verifier):
    calls = [call("POST", "/payouts", f"mch_{number}") for number in range(5)]
    with mock.patch("machine_auth._access.replay._MAX_REFUSAL_GROUPS", 2):
        _, result = replayed(billing(verifier), calls)
        assert (
            "others, too many"
            in run_access(billing(verifier), "--calls", "-", stdin="\n".join(calls).encode()).out
        )
    assert [each[0::4] for each in refusals_in(result)] == [(None, 3), ("mch_0", 1), ("mch_1", 1)]


def verdicts(app, *calls):
    """Replay each call by itself."""
    results = [replayed(app, [each])[1] for each in calls]
    return [
        each["refused"][0]["error"] if each["refused"] else ["ok", "undecided"][each["undecided"]]
        for each in results
    ]


def test_first_route_that_matches_decides_and_hosts_may_disagree(verifier):
    needs_pay = requires_permissions("pay")
    app = app_with(
        verifier,
        route("GET /jobs/new", needs_pay),
        route("GET /jobs/{id}"),
        WebSocketRoute("/feed", needs_pay(lambda websocket: None)),
        Host("a.test", Router([route("GET /both", needs_pay)])),
        route("GET /both"),
    )
    calls = [call("GET", url, "mch_bill") for url in ("/jobs/new", "/jobs/7", "/feed", "/both")]
    refused = "insufficient_permissions"
    assert verdicts(app, *calls) == [refused, "ok", refused, "undecided"]


def test_log_of_a_mounted_apps_middleware_has_paths_below_the_mount(verifier):
    logging_one = Middleware(MachineAuthMiddleware, verifier=verifier, on_decision=log_decision)
    app = app_with(
        verifier,
        Mount("/v1", routes=[route("GET /a"), route("GET /b")], middleware=[logging_one]),
        Mount("/{version}", routes=[route("GET /c")], middleware=[logging_one]),
        rules=[Rule("/v1/b", permissions="pay")],
    )
    calls = [call("GET", url, "mch_bill") for url in ("/a", "/b", "/c")]
    assert verdicts(app, *calls) == ["ok", "insufficient_permissions", "undecided"]


def test_issuer_in_the_log_picks_the_list(verifier, clock):
    partner = Verifier("https://partner.test", grants={"mch_pay": []})
    needs_pay = route("GET /", requires_permissions("pay"))
    issuers = [ISSUER, "https://partner.test", "https://acme.example.com", None]
    calls = [call("GET", "/", "mch_pay", issuer=issuer) for issuer in issuers]
    fixed = app_with(MultiIssuerVerifier(verifier, partner), needs_pay)
    assert verdicts(fixed, *calls) == [
        "ok",
        "insufficient_permissions",
        "wrong_issuer",
        "undecided",
    ]
    assert f"mch_pay@{ISSUER}" in replayed(fixed, calls[1:2])[1]["unseen_machines"]
    assert verdicts(app_with(Customers(clock).verifier(verifier), needs_pay), calls[2]) == ["ok"]


def test_function_in_a_rule_is_the_apps_own_code(verifier):
    rule = Rule("/{org}", path_claims={"org": lambda _: ()}, exempt_permission="orgs:all")
    calls = [call("GET", "/acme", machine) for machine in ("mch_bill", "mch_pay")]
    assert verdicts(app_with(verifier, route("GET /{org}"), rules=[rule]), *calls) == [
        "undecided",
        "ok",
    ]


def test_rules_apply_where_drfs_own_classes_decide(stack, verifier):
    views = {"own": type("Own", (BasePermission,), {}), "people": IsPerson, "open": AllowAny}
    patterns = [path(name, drf_view(permission)) for name, permission in views.items()]
    rules = [Rule("/own", permissions="pay")]
    app = django_site(stack, patterns, verifier, required=False, rules=rules)
    expected = {
        ("/own", "mch_pay"): "undecided",
        ("/own", "mch_bill"): "insufficient_permissions",
        ("/people", None): "undecided",
        ("/people", "mch_pay"): "forbidden",
        ("/open", None): "ok",
        ("/open", "mch_gone"): "machine_not_allowed",
    }
    assert verdicts(app, *(call("GET", *each) for each in expected)) == list(expected.values())


def test_text_names_the_routes_where_the_apps_own_code_decides(stack, verifier):
    app = django_site(stack, [path("own", drf_view(type("Own", (BasePermission,), {})))], verifier)
    code, out, _ = run_access(app, "--calls", "-", stdin=call("GET", "/own", "mch_pay").encode())
    assert (code, "Could not be decided:\n  GET /own  1 call\n" in out) == (2, True)
    assert ("your own code decides" in out, "log_decision" in out) == (True, False)


def drf_view(permission):
    cls = type("View", (APIView,), {"get": lambda *_, **__: Response({})})
    return cls.as_view(
        authentication_classes=[MachineAuthentication], permission_classes=[permission]
    )


@pytest.mark.parametrize("required", [True, False])
@pytest.mark.parametrize("middleware", [[DJANGO_MIDDLEWARE], []], ids=["middleware", "alone"])
@pytest.mark.parametrize("permission", [AllowAny, IsPerson | has_permissions("write")])
def test_key_that_is_taken_away_fails_where_drf_refuses_it(
    stack, table, verifier, permission, middleware, required
):
    table.machines["legacy"]["api_keys"] = []
    options = {"middleware": middleware, "required": required, "api_key_header": "X-API-Key"}
    app = django_site(stack, [path("jobs", drf_view(permission))], verifier, **options)
    status = call_wsgi(app, "GET", "/jobs", [("X-API-Key", KEY)], "").status
    assert verdicts(app, call("GET", "/jobs", "legacy", credential="api_key")) == [
        {200: "ok", 401: "unknown_api_key"}[status]
    ]


def test_path_in_djangos_own_log_line_is_no_call(stack, verifier, caplog):
    caplog.set_level(logging.INFO)
    app = django_site(stack, [path("", drf_view(AllowAny))], verifier, on_decision=log_decision)
    forged = call("GET", "/", "mch_gone")
    for url in (f"/{forged}", f"/ INFO:machine_auth.decisions:{forged}"):
        call_wsgi(app, "GET", url, [], "")
    assert f"Unauthorized: /{forged}\n" in caplog.text
    _, result = replayed(app, caplog.text.split("\n"))
    assert (result["calls"], result["refused"]) == (2, [])


def test_long_paths_and_methods_are_not_kept(stack, verifier, tmp_path):
    patterns = [path("jobs/<id>", drf_view(AllowAny)), re_path("^.*$", lambda request: None)]
    app = django_site(stack, patterns, verifier, required=False)
    texts = [f"{number}{'x' * 20_000}" for number in range(300)]
    lines = [each for it in texts for each in (call("GET", f"/jobs/{it}"), call(it, "/other"))]
    (tmp_path / "log").write_text("\n".join(lines))
    run_access(app)  # What it imports must not count.
    tracemalloc.start()
    stack.callback(tracemalloc.stop)
    assert run_access(app, "--calls", tmp_path / "log").out.startswith("Read 600 calls.\n\n")
    assert tracemalloc.get_traced_memory()[1] < sum(map(len, texts)) / 2


@pytest.mark.parametrize("source", ["org", lambda machine: "acme"])
def test_ambiguous_path_is_refused_whatever_gives_the_values(source):
    verifier = Verifier(ISSUER, subject_prefixes="svc_")
    rules = [Rule("/orgs/{org}/*", path_claims={"org": source})]
    app = app_with(verifier, route("GET /orgs/{org}/{rest:path}"), rules=rules)
    assert verdicts(app, call("GET", "/orgs/acme/../a", "svc_a")) == ["claims_not_allowed"]


def test_token_is_taken_to_claim_its_own_path():
    verifier = Verifier(ISSUER, subject_prefixes="svc_", permissions_claim=None)
    app = app_with(verifier, route("GET /orgs/{org}"), rules=[CONFINED])
    assert verdicts(app, call("GET", "/orgs/acme", "svc_a")) == ["ok"]


def test_file_without_a_call_is_named(verifier, tmp_path):
    (tmp_path / "log").write_text(CALLS[0])
    (tmp_path / "log.1.gz").write_bytes(gzip.compress("\n".join(CALLS).encode()))
    code, _, err = run_access(billing(verifier), "--calls", *sorted(tmp_path.iterdir()))
    assert (code, err.count("holds no call"), "log.1.gz' holds" in err) == (0, 1, True)


def test_verify_that_is_not_run_is_mentioned(verifier):
    own = type("Own", (Verifier,), {"verify": lambda self, token: None})(ISSUER)
    results = [
        run_access(app_with(each, route("GET /")), "--calls", "-", stdin=CALLS[0].encode())
        for each in (own, verifier)
    ]
    assert ["your own verify" in each.err for each in results] == [True, False]
