"""One suite for every store."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from machine_auth import ConfigurationError
from machine_auth.revocation import (
    MemoryRevocations,
    RedisRevocations,
    RevocationList,
    Revocations,
    RevocationStoreError,
)
from tests.support.clocks import settle
from tests.support.tokens import ABSENT, Signer, aoutcome, outcome, refusal

SIGNER = Signer()
LATER = 4_000_000_000


@pytest.fixture(params=["memory", "redis-url", "redis-client"])
def store(request):
    if request.param == "memory":
        return MemoryRevocations()
    valkey = request.getfixturevalue("valkey")
    return RedisRevocations(valkey.url if request.param == "redis-url" else valkey.client)


def test_revoked_token_is_refused_cached_or_not_and_no_other(store):
    verifier, token = SIGNER.verifier(revocations=store), SIGNER.token()
    identity = verifier.verify(token)
    store.revoke_token(identity.token_id, expires_at=identity.expires_at)
    assert "the token id 'token-1'" in refusal(verifier, token).hint
    assert asyncio.run(aoutcome(verifier, SIGNER.token(other="claims"))) == "revoked"
    for jti in ("token-2", "mch_cron", ABSENT):
        assert outcome(verifier, SIGNER.token(jti=jti)) == "ok"


def test_revoked_machine_is_refused_until_restored(store):
    verifier, token = SIGNER.verifier(revocations=store), SIGNER.token(jti=ABSENT)
    verifier.verify(token)
    store.revoke_machine("mch_cron")
    store.revoke_machine("mch_cron")
    assert outcome(verifier, token) == "revoked"
    assert outcome(verifier, SIGNER.token(sub="mch_other", jti="mch_cron")) == "ok"
    assert [store.restore_machine("mch_cron") for _ in range(2)] == [True, False]
    assert outcome(verifier, token) == "ok"


def test_revocation_outlasts_the_longest_leeway_and_then_lapses(store, clock):
    clock.now = int(time.time())
    signer = Signer(clock=clock)
    verifier, token = signer.verifier(revocations=store, leeway=1800), signer.token()
    store.revoke_token("token-1", expires_at=clock.now + 60)
    clock.now += 60 + 1799
    assert outcome(verifier, token) == "revoked"
    clock.now += 1800
    assert outcome(verifier, signer.token()) == "revoked"
    clock.now += 1
    assert outcome(verifier, signer.token()) == "ok"


def test_lapsed_entries_are_removed_and_live_ones_never_shortened(store):
    store.revoke_token("old", expires_at=time.time() - 3602)
    for expires_at in (LATER - 9, datetime.fromtimestamp(LATER, UTC), 0):
        store.revoke_token("é \n{}", expires_at=expires_at)
    assert store.read().tokens == {"é \n{}": LATER + 3600}


def test_concurrent_writers_lose_nothing(store):
    def write(number):
        store.revoke_token(f"token-{number}", expires_at=LATER)
        store.revoke_machine(f"mch_{number}")
        store.read()
        if number % 2:
            store.restore_machine(f"mch_{number}")

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(write, range(200)))
    assert len(store.read().tokens) == 200
    assert store.read().machines == {f"mch_{number}" for number in range(0, 200, 2)}


def test_subclass_may_have_a_source_attribute_of_its_own():
    class Own(MemoryRevocations):
        def __init__(self):
            super().__init__()
            self._source = "billing"

    store = Own()
    store.revoke_machine("mch_cron")
    assert outcome(SIGNER.verifier(revocations=store), SIGNER.token()) == "revoked"


class OwnStore(Revocations):
    revoke_token = revoke_machine = restore_machine = None
    machines = frozenset()
    is_down = False

    def read(self):
        if self.is_down:
            raise RevocationStoreError("the database is down")
        return RevocationList({}, self.machines)


def test_own_store_is_read_again_under_traffic(signer, clock):
    store = OwnStore()
    verifier, token = signer.verifier(revocations=store), signer.token(exp=LATER)
    assert outcome(verifier, token) == "ok"
    store.machines = {"mch_cron"}
    clock.advance(1)
    outcome(verifier, token)
    settle()
    assert outcome(verifier, token) == "revoked"


@pytest.mark.parametrize(("options", "max_stale"), [({}, 60), ({"max_stale": 0}, 0)])
def test_own_stores_last_list_serves_for_max_stale(signer, clock, options, max_stale):
    store = OwnStore(**options)
    verifier, token = signer.verifier(revocations=store), signer.token(exp=LATER)
    assert outcome(verifier, token) == "ok"
    store.is_down = True
    clock.advance(max_stale + 1)
    assert outcome(verifier, token) == "ok"
    settle()
    clock.advance(1)
    assert outcome(verifier, token) == "revocations_unavailable"


def test_bad_arguments_are_named(store):
    for expires_at in (datetime(2030, 1, 1), None, "soon", True, float("nan"), LATER * 1000):
        with pytest.raises(ConfigurationError, match="expires_at"):
            store.revoke_token("token-1", expires_at=expires_at)
    with pytest.raises(ConfigurationError, match="token_id"):
        store.revoke_token(None, expires_at=LATER)
    for write in (store.revoke_machine, store.restore_machine):
        with pytest.raises(ConfigurationError, match="machine_id"):
            write("")
