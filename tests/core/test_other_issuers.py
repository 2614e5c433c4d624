"""The options that other issuers' tokens need."""

import pickle

import pytest

from machine_auth import ConfigurationError, MultiIssuerVerifier, Verifier
from machine_auth.revocation import MemoryRevocations
from machine_auth.testing import fake_issuer
from tests.support.tokens import ABSENT, ISSUER, outcome, refusal


@pytest.mark.parametrize("sub", [ABSENT, None, ""])
def test_fallback_names_the_machine_for_every_later_rule(signer, sub):
    revocations, grants = MemoryRevocations(), {"mch_client": "read"}
    verifier = signer.verifier(subject_fallback="azp", grants=grants, revocations=revocations)
    token = signer.token(sub=sub, azp="mch_client", permissions="read write")
    identity = pickle.loads(pickle.dumps(verifier.verify(token)))
    assert (identity.machine_id, identity.permissions) == ("mch_client", {"read"})
    assert (identity, identity.claims["azp"]) == (verifier.verify(token), "mch_client")
    assert outcome(verifier, signer.token(sub=sub, azp="no_prefix")) == "not_a_machine"
    revocations.revoke_machine("mch_client")
    assert outcome(verifier, token) == "revoked"
    assert outcome(signer.verifier(), token) != "ok"


@pytest.mark.parametrize(
    ("sub", "azp", "expected"),
    [
        ("user_1", "mch_client", "not_a_machine"),
        *((sub, "mch_client", "invalid_claim") for sub in (0, False, [], {})),
        *((ABSENT, azp, "invalid_claim") for azp in (ABSENT, None, "", 7, ["mch_client"])),
    ],
)
def test_fallback_never_replaces_a_sub_and_must_be_an_id(signer, sub, azp, expected):
    verifier = signer.verifier(subject_fallback="azp")
    assert outcome(verifier, signer.token(sub=sub, azp=azp)) == expected
    assert verifier.verify(signer.token(azp="mch_client")).machine_id == "mch_cron"


def test_null_audience_or_permissions_count_as_absent(signer):
    verifier = signer.verifier(permissions_claim=("realm", "roles"))
    for realm in (None, {"roles": None}):
        identity = verifier.verify(signer.token(aud=None, realm=realm))
        assert (identity.audience, identity.permissions) == ((), set())
    assert outcome(signer.verifier(audience="api"), signer.token(aud=None)) == "wrong_audience"


@pytest.mark.parametrize(
    ("function", "held"),
    [
        (lambda claims: claims.get("roles", {}).keys(), {"read", "write"}),
        (lambda claims: (name.upper() for name in claims["roles"]), {"READ", "WRITE"}),
        (lambda claims: f"{claims['sub']} read", {"mch_cron", "read"}),
        (lambda claims: claims.get("absent"), set()),
        (lambda claims: claims.clear(), set()),
    ],
)
def test_function_of_all_claims_gives_the_permissions(signer, function, held):
    token = signer.token(roles={"read": {}, "write": {}})
    assert signer.verifier(permissions_claim=function).verify(token).permissions == held
    capped = signer.verifier(permissions_claim=function, grants={"mch_cron": "read"})
    assert capped.verify(token).permissions == held & {"read"}


def test_function_cannot_change_a_claim_for_the_other_rules(signer):
    def meddle(claims):
        claims["aud"].append("api")

    verifier = signer.verifier(permissions_claim=meddle, audience="api")
    assert outcome(verifier, signer.token(aud=["other"])) == "wrong_audience"


@pytest.mark.parametrize(
    "function", [lambda claims: claims["roles"].keys(), lambda claims: [1], lambda claims: True]
)
def test_function_that_cannot_read_the_token_refuses_it(signer, function):
    error = refusal(signer.verifier(permissions_claim=function), signer.token(roles=["read"]))
    assert (error.code, "permissions_claim" in error.hint) == ("invalid_claim", True)


@pytest.mark.parametrize(
    ("token_types", "accepted"),
    [
        (None, {"JWT", "at+jwt", "application/AT+JWT", ABSENT}),
        (["at+jwt"], {"at+jwt", "application/AT+JWT"}),
        ("Application/At+Jwt", {"at+jwt", "application/AT+JWT"}),
        (["jwt", "own+jwt"], {"JWT", "own+jwt"}),
    ],
)
def test_token_types(signer, token_types, accepted):
    verifier = signer.verifier(token_types=token_types)
    for typ in ("JWT", "at+jwt", "application/AT+JWT", "own+jwt", "", None, ABSENT):
        for each in (verifier, MultiIssuerVerifier(verifier)):
            expected = "ok" if typ in accepted else "malformed_token"
            assert outcome(each, signer.token({"typ": typ})) == expected
    with fake_issuer(verifier) as issuer:
        assert outcome(verifier, issuer.create_token()) == "ok"


async def later(claims): ...


@pytest.mark.parametrize(
    "options",
    [
        {"token_types": []},
        {"subject_fallback": ""},
        {"subject_fallback": ["a"]},
        {"permissions_claim": later},
    ],
)
def test_unusable_option_is_named(options):
    with pytest.raises(ConfigurationError, match=next(iter(options))):
        Verifier(ISSUER, **options)


def test_from_the_environment(signer, monkeypatch):
    monkeypatch.setenv("CLERK_JWT_KEY", signer.pem())
    monkeypatch.setenv("MACHINE_AUTH_PERMISSIONS_CLAIM", "a.b")
    monkeypatch.setenv("MACHINE_AUTH_SUBJECT_FALLBACK", "azp")
    verifier = Verifier.from_env(issuer=ISSUER, clock=signer.clock)
    identity = verifier.verify(signer.token(sub=ABSENT, azp="mch_client", **{"a.b": "read"}))
    assert (identity.machine_id, identity.permissions) == ("mch_client", {"read"})
