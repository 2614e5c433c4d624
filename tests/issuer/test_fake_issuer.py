import pytest

from machine_auth import ConfigurationError, MultiIssuerVerifier, Verifier
from machine_auth.testing import fake_issuer
from tests.support.apps import Service
from tests.support.tokens import ISSUER, outcome


def test_real_app_and_real_verifier_need_no_network(server):
    verifier = Verifier(server.url, audience="api")
    service = Service("flask").start(verifier)
    with fake_issuer(verifier) as issuer:
        verifier.prefetch()

        def status(**options):
            return service.request(
                "/any", headers=issuer.headers("mch_a", **options).items()
            ).summary

        assert status(permissions=["admin"]) == (200, "mch_a")
        assert status() == (403, "insufficient_permissions")
        assert status(expired=True) == status(expires_in_seconds=-60) == (401, "expired")
        assert status(claims={"sub": "user_1"}) == (401, "not_a_machine")
    assert server.requests == []


def test_trust_is_limited_to_one_verifier_and_one_block(signer):
    verifier, bystander, real = signer.verifier(), signer.verifier(), signer.token()
    assert outcome(verifier, real) == "ok"
    with fake_issuer(verifier) as issuer:
        cached, unused = issuer.create_token(), issuer.create_token()
        assert [outcome(verifier, token) for token in (cached, real)] == ["ok", "unknown_key"]
        assert outcome(bystander, cached) == "unknown_key"
        with fake_issuer(verifier):
            assert outcome(verifier, cached) == "unknown_key"
        assert outcome(verifier, cached) == "ok"
    for token in (cached, unused, issuer.create_token()):
        assert outcome(verifier, token) == "unknown_key"
    assert outcome(verifier, real) == "ok"


def test_block_that_raises_still_restores_the_keys(signer):
    verifier = signer.verifier()
    with pytest.raises(KeyError), fake_issuer(verifier):
        raise KeyError
    assert outcome(verifier, signer.token()) == "ok"


@pytest.mark.parametrize(
    "options",
    [
        *({"algorithms": name} for name in ("RS256", "PS512", "ES512", "EdDSA", "Ed25519")),
        {"permissions_claim": ("realm_access", "roles")},
        {"max_lifetime": 10, "leeway": 900},
        {"clock": lambda: 1000},
        {"audience": ["api", "web"]},
    ],
)
def test_tokens_fit_the_verifiers_options(options):
    verifier = Verifier(ISSUER, **options)
    with fake_issuer(verifier) as issuer:
        assert verifier.verify(issuer.create_token(permissions="read")).permissions == {"read"}
        assert outcome(verifier, issuer.create_token(expired=True)) == "expired"


def test_multi_issuer_verifier():
    other = "https://other.test"
    verifier = MultiIssuerVerifier(Verifier(ISSUER), Verifier(other, permissions_claim=None))
    with fake_issuer(verifier) as issuer:
        assert verifier.verify(issuer.create_token()).issuer == ISSUER
        assert verifier.verify(issuer.create_token(issuer=other)).issuer == other
        assert outcome(verifier, issuer.create_token(claims={"iss": other})) == "unknown_key"
        with pytest.raises(ConfigurationError, match="the verifier has"):
            issuer.create_token(issuer="https://third.test")
        with pytest.raises(ConfigurationError, match="grants"):
            issuer.create_token(issuer=other, permissions="read")
