import copy
import json
import pickle
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.support.tokens import ABSENT, ISSUER, refusal

CUSTOM = {"permissions": ["b", "a"], "limits": {"queues": ["mail"]}}


@pytest.fixture
def identity(signer):
    return signer.verifier(audience="api").verify(signer.token(aud="api", **CUSTOM))


def test_identity_shows_the_token(identity):
    assert identity.expires_at == datetime(2027, 1, 15, 8, 1, tzinfo=UTC)
    assert (identity.audience, identity.permissions) == (("api",), frozenset("ab"))
    assert json.loads(json.dumps(identity.to_dict())) == {
        "machine_id": "mch_cron",
        "issuer": ISSUER,
        "audience": ["api"],
        "token_id": "token-1",
        "issued_at": "2027-01-15T08:00:00+00:00",
        "not_before": "2027-01-15T07:59:55+00:00",
        "expires_at": "2027-01-15T08:01:00+00:00",
        "permissions": ["a", "b"],
        "claims": CUSTOM,
    }


def test_absent_claims_are_none(signer):
    identity = signer.verifier().verify(signer.token(iat=ABSENT, nbf=ABSENT, jti=ABSENT))
    assert (identity.issued_at, identity.not_before, identity.token_id) == (None, None, None)
    assert identity.to_dict()["issued_at"] is None


def test_has_permissions_needs_all(identity):
    assert identity.has_permissions("a", "b")
    assert not identity.has_permissions("a", "c")
    assert not identity.has_permissions("ab")


@pytest.mark.parametrize("name", ["machine_id", "permissions", "claims", "expires_at", "new"])
def test_identity_is_immutable(identity, name):
    with pytest.raises(AttributeError):
        setattr(identity, name, None)


def test_one_requests_changes_to_claims_are_not_seen_by_the_next(signer):
    verifier, token = signer.verifier(), signer.token(**CUSTOM)
    first = verifier.verify(token)
    first.claims["limits"]["queues"].append("all")
    first.to_dict()["claims"].clear()
    assert verifier.verify(token).claims == CUSTOM


def test_identity_survives_pickle_and_copy(identity):
    for twin in (
        pickle.loads(pickle.dumps(identity)),
        copy.copy(identity),
        copy.deepcopy(identity),
    ):
        assert (twin, hash(twin), twin.claims) == (identity, hash(identity), CUSTOM)


def test_identity_pickled_by_the_first_release_loads(signer):
    loaded = pickle.loads(Path(__file__).with_name("identity-0.1.0.pickle").read_bytes())
    token = signer.token(aud="api", permissions=["read"], region="eu")
    today = signer.verifier(audience="api").verify(token)
    assert (loaded, loaded.to_dict()) == (today, today.to_dict())


def test_identity_and_errors_never_hold_the_token(signer):
    token, late = signer.token(), signer.token(exp=1)
    identity, error = signer.verifier().verify(token), refusal(signer.verifier(), late)
    kept = pickle.dumps((identity, error)) + repr((identity, error, str(error))).encode()
    for part in (*token.split("."), *late.split(".")):
        assert part.encode() not in kept
    assert vars(pickle.loads(pickle.dumps(error))) == vars(error)
