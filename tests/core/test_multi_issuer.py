import asyncio
import pickle
import sys
import tracemalloc
from collections import Counter

import pytest

from machine_auth import (
    ConfigurationError,
    MultiIssuerVerifier,
    RemoteKeys,
    StaticKeys,
    UnavailableError,
    Verifier,
)
from machine_auth.revocation import MemoryRevocations
from tests.support.http_server import reply
from tests.support.tokens import ABSENT, Signer, aoutcome, outcome

FIRST = Signer(issuer="https://first.test")
SECOND = Signer("other", kid="main", issuer="https://second.test")


@pytest.fixture
def multi(server):
    server.routes = {"/1": reply({"keys": [FIRST.jwk()]}), "/2": reply({"keys": [SECOND.jwk()]})}
    return MultiIssuerVerifier(
        FIRST.verifier(jwks_url=server.url + "/1", revocations=MemoryRevocations()),
        SECOND.verifier(jwks_url=server.url + "/2", max_token_size=1000),
    )


def test_each_token_goes_to_its_issuer(multi):
    for signer in (FIRST, SECOND) * 2:
        assert multi.verify(signer.token(exp=4e9)).issuer == signer.issuer
        assert asyncio.run(aoutcome(multi, signer.token(exp=4e9))) == "ok"


def test_each_issuer_keeps_its_own_size_limit(multi):
    assert outcome(multi, FIRST.token(pad="x" * 1000)) == "ok"
    assert outcome(multi, SECOND.token(pad="x" * 1000)) == "token_too_large"
    assert outcome(multi, "x" * 40_000) == "token_too_large"


@pytest.mark.parametrize("iss", ["https://third.test", ["https://first.test"], ABSENT])
def test_unknown_issuer_causes_no_fetch(multi, server, iss):
    assert outcome(multi, FIRST.token(iss=iss)) == "wrong_issuer"
    assert server.requests == []


def test_one_issuers_key_never_verifies_anothers_token(multi):
    multi.prefetch()
    assert outcome(multi, FIRST.token(iss=SECOND.issuer)) == "bad_signature"


def test_one_outage_leaves_the_other_issuer_alone(multi, server):
    server.routes["/1"] = reply(status=500)
    with pytest.raises(UnavailableError):
        asyncio.run(multi.aprefetch())
    assert [part.ready for part in multi.stats().issuers.values()] == [False, True]
    assert outcome(multi, FIRST.token()) == "keys_unavailable"
    assert outcome(multi, SECOND.token()) == "ok"
    assert outcome(multi, "junk") == "malformed_token"
    stats = multi.stats()
    assert stats.results == {"ok": 1, "keys_unavailable": 1, "malformed_token": 1}
    assert (stats.ready, stats.keys.last_error, stats.revocations.ready) == (
        False,
        "HTTP 500",
        True,
    )


def test_members_must_be_verifiers_of_distinct_issuers(multi):
    for members, message in [
        ((multi, FIRST.verifier()), "two verifiers"),
        ((), "at least one"),
        (([FIRST.verifier()],), "not list"),
    ]:
        with pytest.raises(ConfigurationError, match=message):
            MultiIssuerVerifier(*members)


def test_key_cache_cannot_be_shared_between_issuers():
    keys = RemoteKeys("https://first.test/keys")
    FIRST.verifier(keys=keys)
    FIRST.verifier(keys=keys, audience="the same issuer may share it")
    with pytest.raises(ConfigurationError, match="its own RemoteKeys"):
        SECOND.verifier(keys=keys)


def work_done(verifier, token):
    """Count the hashing and the base64 decoding, by the C functions that are called."""
    calls = Counter()
    sys.setprofile(lambda _, event, called: event == "c_call" and calls.update([called.__name__]))
    try:
        verifier.verify(token)
    finally:
        sys.setprofile(None)
    return calls["digest"], calls["a2b_base64"]


def test_token_is_hashed_once_and_parsed_only_when_new(multi):
    multi.verify(SECOND.token(jti="brings the keys and the header"))
    token = SECOND.token()
    assert [work_done(multi, token) for _ in range(2)] == [(1, 2), (1, 0)]


def test_junk_neither_piles_up_nor_costs_a_good_token_its_route():
    multi = MultiIssuerVerifier(FIRST.verifier(), SECOND.verifier())
    token = SECOND.token()
    multi.verify(token)
    unsigned = FIRST.token({"alg": "none"}).rpartition(".")[0]
    junk = [f"{unsigned}.{n:08}" for n in range(3000)]
    tracemalloc.start()
    try:
        assert {outcome(multi, each) for each in junk} == {"unsupported_algorithm"}
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 100_000
    assert work_done(multi, token) == (1, 0)


def test_members_own_verify_sees_every_token_and_may_change_it():
    seen, swapped = [], FIRST.token(sub="mch_swapped")

    class Own(Verifier):
        def verify(self, token):
            seen.append(pickle.loads(pickle.dumps(token)))
            return super().verify(swapped if len(seen) == 3 else token)

    multi = MultiIssuerVerifier(Own(FIRST.issuer, keys=StaticKeys(FIRST.jwk())), SECOND.verifier())
    token = FIRST.token()
    found = [multi.verify(token).machine_id for _ in range(3)]
    assert found == ["mch_cron", "mch_cron", "mch_swapped"]
    assert [(type(each), each) for each in seen] == [(str, token)] * 3


def test_subclasses_may_have_private_attributes_with_everyday_names(server):
    def subclass(base):
        class Own(base):
            def __init__(self, *arguments, **options):
                super().__init__(*arguments, **options)
                self._engine = self._router = self._server = self._writes = self._poller = None

        return Own

    server.publish(FIRST)
    store, keys = subclass(MemoryRevocations)(), subclass(RemoteKeys)(server.url)
    store.revoke_machine("mch_other")
    member = subclass(Verifier)(FIRST.issuer, keys=keys, revocations=store)
    assert outcome(subclass(MultiIssuerVerifier)(member), FIRST.token()) == "ok"
