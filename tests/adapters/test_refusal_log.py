"""A refusal's log line says who asked for what, and why the machine lacks a permission."""

import tracemalloc

import pytest

from machine_auth import ForbiddenError, Rule
from machine_auth.testing import fake_issuer
from tests.support.apps import FRAMEWORKS, Service
from tests.support.registries import KEY, Table
from tests.support.tenants import Customers


def lines(caplog):
    return [each.message for each in caplog.records if each.name == "machine_auth"]


def test_line_has_the_machine_the_method_and_the_path(service, signer, caplog):
    def refuse(_):
        raise ForbiddenError.because("not this job")

    service.start(signer.verifier(registry=Table().registry()))
    service.in_view = refuse
    service.request("/whoami", f"Bearer {signer.token()}", method="POST", prefix="/api")
    service.request("/a\nb", f"Bearer {signer.token(aud='other')}")
    by_view, by_verifier = lines(caplog)
    assert by_view.endswith("forbidden: not this job ['POST /whoami' from 'mch_cron' ('nightly')]")
    assert by_verifier.startswith("refused a request: wrong_audience: 'mch_cron' ('nightly'): aud")
    assert by_verifier.endswith(r" ['GET /a\nb']")


@pytest.mark.parametrize("service", FRAMEWORKS, indirect=True)
def test_decorators_line_has_the_reason_and_the_path(service, signer, caplog):
    service.start(signer.verifier(grants={"mch_cron": "read"}))
    service.request("/all", f"Bearer {signer.token(permissions='read write')}")
    (line,) = lines(caplog)
    assert line.endswith("holds 'read': the service did not grant 'write' in grants ['GET /all']")


def test_persons_id_is_not_logged_as_a_machines(signer, caplog):
    service = Service("wsgi").start(signer.verifier())
    service.request("/", f"Bearer {signer.token(sub='user_ann', exp=1)}")
    assert ("expired" in caplog.text, "user_ann" in caplog.text) == (True, False)


@pytest.mark.parametrize("claims", [{"exp": 1}, {}], ids=["401", "403"])
def test_noisy_machine_does_not_use_up_anothers_lines(signer, clock, caplog, claims):
    service = Service("wsgi").start(signer.verifier(), rules=[Rule("/", permissions="pay")])
    noisy, quiet = (signer.token(sub=each, **claims) for each in ("mch_noisy", "mch_quiet"))
    for token in [noisy] * 50 + [quiet]:
        service.request("/", f"Bearer {token}")
    assert (caplog.text.count("mch_noisy"), caplog.text.count("mch_quiet")) == (10, 1)
    clock.advance(60)
    service.request("/", f"Bearer {noisy}")
    assert lines(caplog)[-1].endswith("(40 earlier ones were not logged)")


def test_tenant_that_makes_up_machines_does_not_use_up_anothers_lines(clock, caplog):
    customers = Customers(clock, "acme", "bolt")
    service = Service("wsgi").start(customers.verifier())
    for number in range(150):
        service.request("/", f"Bearer {customers.token('acme', sub=f'mch_{number}', exp=1)}")
    assert len(lines(caplog)) == 25 + 10
    service.request("/", f"Bearer {customers.token('bolt', sub='mch_quiet', exp=1)}")
    assert "mch_quiet" in lines(caplog)[-1]


def test_lines_and_memory_are_bounded_however_many_issuers_make_up_machines(clock, caplog):
    names = [f"t{number}" for number in range(6)]
    customers = Customers(clock, *names)
    customers.rows = {issuer: {"subject_prefixes": "job"} for issuer in customers.rows}
    service = Service("wsgi").start(customers.verifier())

    def flood(numbers):
        for name in names:
            for number in numbers:
                token = customers.token(name, sub=f"job{number}" + "x" * 5000, exp=1)
                service.request("/", f"Bearer {token}")

    flood(range(40))
    assert 100 <= len(lines(caplog)) <= 100 + 10
    caplog.clear()
    tracemalloc.start()
    try:
        flood(range(40, 80))
        snapshot = tracemalloc.take_snapshot()
    finally:
        tracemalloc.stop()
    kept = snapshot.filter_traces([tracemalloc.Filter(True, "*/_http/refusal.py")])
    assert lines(caplog) == []
    assert sum(each.size for each in kept.traces) < 2000


NOT_ASKED = "the token did not ask for 'write' in its 'permissions' claim"
NO_CLAIM = "the token has no 'permissions' claim"
BY_FUNCTION = {"permissions_claim": lambda claims: claims["can"]}
READER = {"mch_cron": {"permissions": ["read"]}}


@pytest.mark.parametrize(
    ("options", "claims", "reason"),
    [
        ({}, {}, NO_CLAIM),
        ({}, {"roles": 7}, NO_CLAIM),
        ({}, {"scope": "write"}, f"{NO_CLAIM}. To read its 'scope' claim, set permissions_claim"),
        ({}, {"permissions": []}, NOT_ASKED),
        ({"permissions_claim": ("a", "b")}, {"a": {}}, "the token has no 'a.b' claim"),
        ({"grants": {"mch_cron": "write"}}, {"permissions": "read"}, NOT_ASKED),
        ({"grants": {"mch_cron": "write"}}, {}, NO_CLAIM),
        (
            {"grants": {"mch_cron": []}},
            {"permissions": "write"},
            "the service did not grant 'write' in grants",
        ),
        (
            {"grants": {"mch_cron": []}},
            {"permissions": []},
            f"the service did not grant 'write' in grants; {NOT_ASKED}",
        ),
        ({"grants": {}}, {"permissions": "write"}, "the machine is not in grants"),
        ({"grants": {}, "permissions_claim": None}, {}, "the machine is not in grants"),
        (
            {"permissions_claim": None},
            {"permissions": "write"},
            "permissions_claim is None, and the verifier has neither grants nor a registry",
        ),
        (
            BY_FUNCTION,
            {"can": []},
            "the token did not ask for 'write', as permissions_claim reads it",
        ),
        (
            BY_FUNCTION | {"grants": {"mch_cron": []}},
            {"can": ["write"]},
            "the service did not grant 'write' in grants",
        ),
        ({"registry": Table().registry()}, {"permissions": []}, NOT_ASKED),
        ({"registry": Table().registry()}, {}, NO_CLAIM),
        (
            {"registry": Table(READER).registry()},
            {"permissions": "write"},
            "the service did not grant 'write' in the registry",
        ),
        (
            {"registry": Table(READER).registry(), "permissions_claim": None},
            {},
            "the service did not grant 'write' in the registry",
        ),
    ],
)
def test_hint_says_which_side_lacks_the_permission(signer, caplog, options, claims, reason):
    service = Service("wsgi")
    service.start(signer.verifier(**options), rules=[Rule("/", permissions="write")])
    assert service.request("/", f"Bearer {signer.token(**claims)}").status == 403
    assert lines(caplog)[0].endswith(f": {reason} ['GET /']")


def test_api_key_is_not_blamed_for_a_claim_that_it_cannot_have(signer, caplog):
    verifier = signer.verifier(registry=Table().registry())
    service = Service("wsgi").start(verifier, rules=[Rule("/", any_permission=["pay", "write"])])
    service.request("/", f"Bearer {KEY}")
    (line,) = lines(caplog)
    assert line.endswith(": the service did not grant 'pay', 'write' in the registry ['GET /']")


def test_registry_is_not_blamed_for_a_tests_own_machine(signer, caplog):
    verifier = signer.verifier(registry=Table().registry())
    service = Service("wsgi").start(verifier, rules=[Rule("/", permissions="write")])
    with fake_issuer(verifier) as issuer:
        service.request("/", headers=issuer.headers(permissions="read").items())
    assert ("holds 'read'" in caplog.text, "registry" in caplog.text) == (True, False)


def test_tenants_hint_goes_by_its_own_grants(clock, caplog):
    customers = Customers(clock, "acme")
    customers.rows = {issuer: {"grants": {}} for issuer in customers.rows}
    service = Service("wsgi").start(customers.verifier(), rules=[Rule("/", permissions="write")])
    service.request("/", f"Bearer {customers.token('acme', permissions='write')}")
    assert "holds nothing: the machine is not in grants" in caplog.text
