"""What an earlier release's own code has pickled loads today, and admits and refuses as it did."""

import contextlib
import functools
import itertools
import time

import pytest

from machine_auth import MultiIssuerVerifier
from machine_auth.revocation import RedisRevocations
from machine_auth.testing import fake_issuer
from tests.support.calling import messages_from, scope_for
from tests.support.copies import COPIERS, answers
from tests.support.opaque import KINDS, opaque
from tests.support.pickled_apps import ADMITTED, APPS, requests_and_answers
from tests.support.pickling_program import PRESETS_OF_0_3
from tests.support.presets import BY_NAME
from tests.support.proofs import Holder
from tests.support.stored_pickles import SIGNER, TOKEN, pickled_by
from tests.support.tenants import LISTED, issuer_of
from tests.support.tokens import Signer, outcome, refusal

RELEASES = ["0.3.0", "0.4.0"]
since_0_4 = pytest.mark.parametrize("old", RELEASES[1:], indirect=True)


@pytest.fixture(scope="module")
def made_by(tmp_path_factory):
    """Each release's program runs once, whatever the order of the tests."""
    with contextlib.ExitStack() as stack:

        @functools.cache
        def made_by(release):
            return stack.enter_context(pickled_by(release, tmp_path_factory.mktemp("release")))

        yield made_by


@pytest.fixture(params=RELEASES)
def old(request, made_by):
    return made_by(request.param)


@pytest.mark.parametrize("name", ["static", "remote", "subclass", "redis"])
def test_verifier(old, name):
    verifier = old.load(name)
    for each in (verifier, MultiIssuerVerifier(verifier), COPIERS["pickle"](verifier)):
        assert outcome(each, SIGNER.token()) == "ok"
        assert outcome(each, SIGNER.token(exp=1)) == "expired"
    assert verifier.stats().results == {"ok": 2, "expired": 2}
    with fake_issuer(verifier) as fake:
        assert outcome(verifier, fake.create_token()) == "ok"


def test_stats(old):
    assert old.load("stats") == old.load("static").stats()


def test_identity_and_error(old):
    verifier = old.load("static")
    loaded, today = old.load("identity"), verifier.verify(TOKEN)
    assert (loaded, loaded.to_dict()) == (today, today.to_dict())
    loaded, today = old.load("error"), refusal(verifier, "junk")
    assert (type(loaded), loaded.code, loaded.status) == (type(today), today.code, today.status)


def test_decision(old):
    decision, today = old.load("decision"), refusal(old.load("static"), "")
    assert (decision.identity, decision.error.code, decision.refused) == (None, today.code, True)
    assert (decision.method, decision.path, decision.machine_id) == (None, None, None)
    assert COPIERS["pickle"](decision).refused  # Pickling reads every field.


def test_function_for_permissions(old):
    assert old.load("computed").verify(TOKEN).permissions == {"eu"}


def test_grants_and_lifetime(old):
    verifier = old.load("granted")
    assert verifier.verify(SIGNER.token(permissions=["read"])).permissions == {"write"}
    assert outcome(verifier, TOKEN) == "lifetime_too_long"


def test_discovery(old):
    signer = Signer(issuer=old.keys.url)
    assert outcome(old.load("discovery"), signer.token()) == "ok"


def test_check_and_revocations(old):
    blocked = SIGNER.token(sub="mch_blocked")
    assert outcome(old.load("subclass"), blocked) == "not_a_machine"
    RedisRevocations(old.valkey.url).revoke_machine("mch_blocked")
    assert outcome(old.load("redis"), blocked) == "revoked"


@pytest.mark.parametrize("kind", KINDS)
def test_introspection(old, kind):
    verifier, tokens = old.load(kind), [old.issuers[kind].mint(), opaque("unknown")]
    assert [outcome(verifier, token) for token in tokens] == ["ok", "inactive_token"]


@pytest.mark.parametrize(
    ("old", "name"),
    [*itertools.product(RELEASES, PRESETS_OF_0_3), ("0.4.0", "aws")],
    indirect=["old"],
)
def test_preset(old, name):
    verifier, preset = old.load(name), BY_NAME[name]
    assert outcome(verifier, preset.token()) == "ok"
    for person in preset.people:
        assert outcome(verifier, preset.token(**person)) == "not_a_machine"


def test_kubernetes_in_a_pod(old):
    assert outcome(old.load("pod"), old.cluster.callers_token()) == "ok"


def test_bindings_and_counts(old):
    (app, verifier), holder = old.load("bound"), Holder(time.time)
    token = SIGNER.token(cnf=holder.cnf)
    proven = ("/whoami", {"Authorization": f"DPoP {token}", "DPoP": holder.proof(token)})
    expected = [ADMITTED, (401, "replayed_proof"), (401, "unbound_token")]
    assert answers(app, False, [proven, proven, ("/whoami", SIGNER.bearer())]) == expected
    assert verifier.stats().refusals == {"replayed_proof": 1, "unbound_token": 1}


@pytest.mark.parametrize("has_served", [False, True], ids=["new", "used"])
@pytest.mark.parametrize("name", APPS)
def test_app(old, name, has_served):
    requests, expected = requests_and_answers(SIGNER, has_decorators=not name.startswith("plain"))
    is_asgi = name not in ("flask", "plain wsgi")
    assert answers(old.load(f"{name} {has_served}"), is_asgi, requests) == expected


@since_0_4
def test_tenants(old, monkeypatch):
    (app, tenants), acme = old.load("tenants"), Signer("acme", issuer=issuer_of("acme"))
    monkeypatch.setitem(LISTED, acme.issuer, acme.jwk())
    requests = [(path, each.bearer()) for each in (SIGNER, acme) for path in ("/whoami", "/ruled")]
    for each in (app, COPIERS["pickle"](app)):
        assert answers(each, False, requests) == [*[ADMITTED] * 3, (403, "machine_not_allowed")]
    monkeypatch.delitem(LISTED, acme.issuer)
    tenants.refresh()
    assert answers(app, False, requests) == [ADMITTED] * 2 + [(401, "wrong_issuer")] * 2


@since_0_4
def test_stats_with_tenants(old):
    verifier, stats = old.load("tenant stats")
    assert stats.tenants is not None
    assert stats == verifier.stats()


@since_0_4
def test_open_connection_is_still_verified_again(old):
    app, verifier = old.load("reverifying")
    scope = scope_for("/", SIGNER.bearer().items(), type="websocket")
    scope["after_accepting"] = lambda: verifier.blocked.add("mch_cron")
    accept, close = messages_from(app, scope)
    assert (accept["type"], close["reason"]) == ("websocket.accept", "not_a_machine")
