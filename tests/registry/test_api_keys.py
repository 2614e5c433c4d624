"""API keys in a verifier, alone and among other issuers, and `machine-auth hash-key`."""

import asyncio
import os
import pickle
import threading
import time
import tomllib
from datetime import date
from unittest import mock

import pytest

from machine_auth import MultiIssuerVerifier
from machine_auth.revocation import MemoryRevocations
from tests.support.command import machine_auth, usage_error
from tests.support.opaque import KINDS, OpaqueIssuer, opaque
from tests.support.registries import KEY, OTHER_KEY, Table, digest, keys
from tests.support.tenants import Customers, issuer_of
from tests.support.tokens import ISSUER, Signer, aoutcome, outcome, refusal

PARTNER = "https://partner.test"


def test_key_is_its_machine_with_all_of_its_entry(table, signer):
    identity = signer.verifier(registry=table.registry(), audience=["a", "b"]).verify(KEY)
    assert (identity.name, identity.credential) == ("legacy", "api_key")
    assert identity.to_dict() == {
        "machine_id": "legacy",
        "issuer": ISSUER,
        "audience": ["a", "b"],
        "token_id": None,
        "issued_at": None,
        "not_before": None,
        "expires_at": "9999-12-31T23:59:59+00:00",
        "permissions": ["read"],
        "claims": {"org": ["bolt"]},
    }
    assert KEY.encode() not in pickle.dumps(identity)


@pytest.fixture
def _far_from_utc():
    with mock.patch.dict(os.environ, TZ="HST10"):
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("_far_from_utc")
def test_keys_overlap_in_a_rotation_and_one_ends_with_its_day(table, signer, clock):
    table.machines["legacy"]["api_keys"] = keys(KEY, until=date(2027, 1, 15)) + keys(OTHER_KEY)
    verifier = signer.verifier(registry=table.registry(ttl=1e6), leeway=60, max_lifetime=60)
    clock.advance(16 * 3600 - 1)  # It began at 08:00 on that day.
    assert [outcome(verifier, key) for key in (KEY, OTHER_KEY)] == ["ok", "ok"]
    clock.advance(1)
    assert [outcome(verifier, key) for key in (KEY, OTHER_KEY)] == ["expired", "ok"]
    assert "the API key of 'legacy' expired" in refusal(verifier, KEY).hint


@pytest.mark.parametrize("near_miss", [digest(KEY), KEY.upper(), KEY + "\n", KEY[:-1], ""])
def test_only_the_key_itself_passes(verifier, near_miss):
    assert outcome(verifier, near_miss) == "malformed_token"


def test_check_and_revocation_apply_to_a_cached_key(table, signer):
    store, answers = MemoryRevocations(), [True, False]
    verifier = signer.verifier(
        registry=table.registry(), revocations=store, check=lambda _: answers.pop(0)
    )
    assert [outcome(verifier, KEY) for _ in range(2)] == ["ok", "not_a_machine"]
    store.revoke_machine("legacy")
    assert outcome(verifier, KEY) == "revoked"


def test_key_needs_none_of_the_issuers_signing_keys(table, signer, server):
    verifier = signer.verifier(registry=table.registry(), jwks_url=server.url)
    assert (outcome(verifier, KEY), outcome(verifier, KEY), server.requests) == ("ok", "ok", [])


@pytest.mark.parametrize(
    "key", ["SG.abc.def", Signer("x", issuer=PARTNER).token()], ids=["dots", "jwt"]
)
def test_key_may_look_like_a_jwt(table, verifier, key):
    table.machines["legacy"]["api_keys"] = keys(key)
    assert verifier.verify(key).credential == "api_key"


def test_issuers_own_token_is_a_key_if_it_is_listed_as_one(table, verifier, signer):
    table.machines["legacy"]["api_keys"] = keys(signer.token(), until=date(2020, 1, 1))
    assert outcome(verifier, signer.token()) == "expired"


@pytest.fixture(params=["one issuer", "another issuer's list"])
def with_introspection(request, table, clock):
    """Return a verifier with the table, and the issuer that would be asked about its keys."""

    def make(kind="oauth"):
        issuer = OpaqueIssuer(kind, clock).__enter__()
        request.addfinalizer(lambda: issuer.__exit__(None, None, None))
        registry = table.registry(max_stale=100)
        if request.param == "one issuer":
            return issuer.verifier(registry=registry), issuer
        partner = Signer(issuer=PARTNER, clock=clock).verifier(registry=registry)
        return MultiIssuerVerifier(issuer.verifier(), partner), issuer

    return make


@pytest.mark.parametrize("kind", KINDS)
def test_listed_key_is_never_sent_to_an_issuer(table, clock, with_introspection, kind):
    key, expired, added = map(opaque, ["key", "expired", "added"])
    table.machines["legacy"]["api_keys"] = keys(key) + keys(expired, until=date(2020, 1, 1))
    verifier, issuer = with_introspection(kind)
    table.go_down()
    assert outcome(verifier, key) == "registry_unavailable"
    table.fault = None
    clock.advance(5)
    assert [outcome(verifier, each) for each in (key, expired)] == ["ok", "expired"]
    table.machines["legacy"]["api_keys"] += keys(added)
    clock.advance(5)
    assert asyncio.run(aoutcome(verifier, added)) == "ok"
    table.go_down()
    clock.advance(200)
    assert (outcome(verifier, key), issuer.asked) == ("registry_unavailable", [])


def test_token_that_becomes_a_key_is_a_key_from_then_on(table, with_introspection):
    verifier, issuer = with_introspection()
    token = issuer.mint()
    assert [verifier.verify(token).credential for _ in range(2)] == ["token"] * 2
    table.machines["legacy"]["api_keys"] = keys(token)
    table.latest.refresh()
    assert verifier.verify(token).credential == "api_key"


class TestSeveralIssuers:
    @pytest.fixture
    def partners(self):
        return Table({"mch_cron": {"name": "theirs", "api_keys": keys(OTHER_KEY)}})

    @pytest.fixture
    def partner(self, clock):
        return Signer("partner", issuer=PARTNER, clock=clock)

    @pytest.fixture
    def both(self, verifier, partner, partners):
        return MultiIssuerVerifier(verifier, partner.verifier(registry=partners.registry()))

    def test_each_issuer_goes_by_its_own_list(self, both, signer, partner):
        credentials = [signer.token(), partner.token(), KEY, OTHER_KEY] * 2
        found = [(it.issuer, it.name) for it in map(both.verify, credentials)]
        theirs = (PARTNER, "theirs")
        assert found == [(ISSUER, "nightly"), theirs, (ISSUER, "legacy"), theirs] * 2
        assert (both.stats().registry.fetches, both.stats().results) == (2, {"ok": 8})

    def test_key_in_two_lists_is_refused_although_it_was_cached(self, both, partners):
        assert outcome(both, KEY) == "ok"
        partners.machines["mch_cron"]["api_keys"] = keys(KEY)
        partners.latest.refresh()
        error = refusal(both, KEY)
        assert (error.code, "only one issuer" in error.hint) == ("unknown_api_key", True)

    def test_jwt_never_waits_for_another_issuers_list(self, both, partners, signer):
        partners.fault = lambda: threading.Event().wait(60)
        stranger = Signer(issuer="https://stranger.test").token()
        assert [outcome(both, each) for each in (signer.token(), stranger)] == [
            "ok",
            "wrong_issuer",
        ]
        assert partners.loads == 0

    def test_list_that_never_loaded_keeps_out_only_what_may_be_in_it(self, both, partners):
        partners.go_down()
        assert [outcome(both, key) for key in (KEY, OTHER_KEY)] == ["ok", "registry_unavailable"]
        assert not both.stats().ready


def test_tenant_may_have_a_registry_but_no_keys(verifier, clock):
    customers = Customers(clock, "acme")
    like_a_jwt = customers.token("acme", sub="junk")
    theirs = Table({"mch_cron": {"name": "theirs", "api_keys": keys(OTHER_KEY, like_a_jwt)}})
    customers.rows[issuer_of("acme")] = {"registry": theirs.registry()}
    both = customers.verifier(verifier)
    assert both.verify(customers.token("acme")).name == "theirs"
    assert outcome(both, customers.token("acme", sub="mch_other")) == "machine_not_allowed"
    results = [outcome(both, each) for each in (KEY, OTHER_KEY, like_a_jwt)]
    assert results == ["ok", "malformed_token", "unknown_api_key"]


@pytest.mark.parametrize(
    "stdin",
    [
        KEY.encode(),
        f"{KEY}\n".encode(),
        f"{KEY}\r\n".encode("utf-8-sig"),
        f"{KEY}\r\n".encode("utf-16"),
    ],
)
def test_hash_key_prints_the_line_for_the_registry(stdin):
    code, out, err = machine_auth("hash-key", stdin=stdin)
    assert (code, tomllib.loads(out), err) == (0, {"api_keys": keys(KEY)}, "")


@pytest.mark.parametrize(("key", "warning"), [("hunter2", "guessed"), (f'"{KEY}"', "quote")])
def test_hash_key_warns_and_goes_on(key, warning):
    code, out, err = machine_auth("hash-key", stdin=key.encode())
    assert (code, digest(key) in out, warning in err, key in err) == (0, True, True, False)


@pytest.mark.parametrize(
    ("arguments", "stdin", "cause"),
    [
        ([], "\n", "no key"),
        ([], f"Bearer {KEY}", "a space or a line break"),
        ([], f"{KEY}\n{KEY}\n", "a space or a line break"),
        ([], f"{KEY}é", "not printable ASCII"),
        ([], KEY * 10_000, "longer than"),
        ([KEY], "", "takes no arguments"),
        ([f"--{KEY}"], "", "takes no arguments"),
    ],
    ids=range(7),
)
def test_hash_key_refuses_what_no_caller_could_send(arguments, stdin, cause):
    message = usage_error("hash-key", *arguments, stdin=stdin.encode())
    assert (cause in message, KEY in message) == (True, False)
