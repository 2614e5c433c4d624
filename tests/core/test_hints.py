"""Hints about an issuer that is nearly right, and about a value that may be meant as an API key."""

import asyncio

import pytest

from machine_auth import AuthError, ForbiddenError, InvalidTokenError, MultiIssuerVerifier, Tenants
from machine_auth.introspection import OAuthIntrospection
from tests.support.http_server import reply
from tests.support.registries import KEY, Table
from tests.support.tenants import Customers
from tests.support.tokens import Signer, refusal

ACME = "https://acme.example.com"
NO_KEY = "It is not a listed API key either"


@pytest.mark.parametrize(
    ("claimed", "difference"),
    [
        (f"{ACME}/", "by a final slash"),
        ("http://acme.example.com", "by its scheme or its case"),
        ("https://ACME.example.com/", "by its scheme or its case, and by a final slash"),
    ],
)
def test_issuer_that_is_nearly_right_is_pointed_out(clock, claimed, difference):
    acme = Signer(issuer=ACME)
    for verifier in (
        acme.verifier(),
        MultiIssuerVerifier(acme.verifier()),
        Customers(clock, "acme", "bolt").verifier(),
        Customers(clock, "bolt").verifier(acme.verifier()),
    ):
        hint = refusal(verifier, acme.token(iss=claimed)).hint
        assert hint.endswith(f"differs only {difference}")
        assert (f"'{ACME}'" in hint, "bolt" in hint) == (True, False)


def test_stranger_is_not_matched_with_any_tenant(clock, signer):
    hint = refusal(Customers(clock, "acme").verifier(), signer.token()).hint
    assert hint.endswith("which is not in the list of tenants")


def test_tenants_verifier_that_is_nearly_right_is_pointed_out():
    acme = Signer(issuer=ACME)
    tenants = Tenants(lambda: {f"{ACME}/": None}, lambda *_: acme.verifier())
    hint = refusal(MultiIssuerVerifier(tenants=tenants), acme.token(iss=f"{ACME}/")).hint
    assert "differs only by a final slash" in hint


@pytest.mark.parametrize("wrap", [lambda verifier: verifier, MultiIssuerVerifier])
@pytest.mark.parametrize("value", [KEY + "x", "ak_unknown", "two.dotted.words"])
def test_unknown_value_is_said_to_be_no_key_only_where_keys_are_listed(signer, wrap, value):
    hint = refusal(wrap(signer.verifier(registry=Table().registry())), value).hint
    assert (hint.count(NO_KEY), value in hint) == (1, False)
    for options in ({}, {"registry": Table({"mch_cron": {}}).registry()}):
        assert NO_KEY not in refusal(wrap(signer.verifier(**options)), value).hint


def test_jwt_is_not_taken_for_a_key(signer):
    verifier = signer.verifier(registry=Table().registry())
    verifier.prefetch()
    for each in (verifier, MultiIssuerVerifier(verifier)):
        error = refusal(each, signer.token({"typ": "other"}))
        assert (error.code, NO_KEY in error.hint) == ("malformed_token", False)


@pytest.mark.parametrize("is_same_issuer", [True, False])
def test_value_that_the_issuer_does_not_know_is_no_key_either(signer, server, is_same_issuer):
    server.behaviour = reply({"active": False})
    asks = {"introspection": OAuthIntrospection("api", "secret", url=server.url)}
    lists = {"registry": Table().registry()}
    if is_same_issuer:
        verifier = MultiIssuerVerifier(signer.verifier(**asks, **lists))
    else:
        other = Signer("other", issuer=ACME)
        verifier = MultiIssuerVerifier(signer.verifier(**asks), other.verifier(**lists))
    with pytest.raises(AuthError) as raised:
        asyncio.run(verifier.averify(KEY + "x"))
    for error in (raised.value, refusal(verifier, KEY + "x")):
        assert (error.code, error.hint.count(NO_KEY)) == ("inactive_token", 1)


def test_error_that_check_raises_for_every_machine_keeps_its_hint(signer):
    shared = ForbiddenError.because("closed today")

    def check(_):
        raise shared

    verifier = signer.verifier(check=check)
    hints = [refusal(verifier, signer.token(sub=each)).hint for each in ("mch_a", "mch_b")]
    assert hints == ["closed today"] * 2


@pytest.mark.parametrize("has_registry", [False, True])
@pytest.mark.parametrize("hint", ["suspended", None])
def test_any_error_of_checks_own_is_left_as_it_is(signer, has_registry, hint):
    shared = InvalidTokenError("revoked", hint)

    def check(machine):
        raise shared

    registry = Table({"mch_listed": {}}).registry() if has_registry else None
    verifier = signer.verifier(check=check, registry=registry)
    for machine_id in ("mch_listed", "mch_unlisted"):
        assert refusal(verifier, signer.token(sub=machine_id)).hint == hint
