"""The token cache changes no answer, and stays within its bounds."""

import contextlib
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from machine_auth import AuthError, RemoteKeys
from machine_auth.revocation import MemoryRevocations
from tests.support.clocks import Clock, settle
from tests.support.tokens import ABSENT, ISSUER, Signer, outcome

MACHINES = st.sampled_from(["mch_a", "mch_b"])
KEY_NUMBERS = st.integers(0, 2)


class CachedAgainstUncached(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = contextlib.ExitStack()
        self.clock = self.stack.enter_context(Clock().installed())
        # Two keys share a kid, as after a rotation at Clerk.
        self.signers = [
            Signer(f"key-{n}", alg="ES256", kid=kid, clock=self.clock)
            for n, kid in enumerate("aab")
        ]
        self.published, self.is_up, self.blocked, self.tokens = {0, 2}, True, set(), []
        self.revocations = MemoryRevocations()
        self.verifiers = [self.verifier(size) for size in (3, 0)]

    def verifier(self, size):
        client = httpx.Client(transport=httpx.MockTransport(self.serve))
        return self.signers[0].verifier(
            keys=RemoteKeys(ISSUER, ttl=50, max_stale=100, client=client),
            token_cache_size=size,
            max_lifetime=400,
            revocations=self.revocations,
            check=lambda identity: identity.machine_id not in self.blocked,
        )

    def serve(self, request):
        if not self.is_up:
            return httpx.Response(503, headers={"Retry-After": "31"})  # outlasts the jitter
        return httpx.Response(
            200, json={"keys": [self.signers[n].jwk() for n in sorted(self.published)]}
        )

    def teardown(self):
        self.stack.close()

    @initialize()
    def start_with_a_token(self):
        self.mint(0, "mch_a", 400, 0, True)

    @rule(
        key=KEY_NUMBERS,
        sub=MACHINES,
        life=st.sampled_from([5, 60, 400, 410]),
        delay=st.sampled_from([0, 0, 10]),
        has_iat=st.booleans(),
    )
    def mint(self, key, sub, life, delay, has_iat):
        now, jti = self.clock(), str(len(self.tokens))
        times = {
            "exp": now + life,
            "nbf": now + delay - 60 * (not has_iat),
            "iat": now if has_iat else ABSENT,
        }
        self.tokens.append(self.signers[key].token(sub=sub, jti=jti, **times))
        self.present_all()

    @rule(seconds=st.sampled_from([1, 5, 10, 41, 60, 200]))
    def let_time_pass(self, seconds):
        self.clock.advance(seconds)
        self.present_all()

    @rule(seconds=st.sampled_from([-100, -11, -1, 64]))
    def reset_the_wall_clock(self, seconds):
        self.clock.now += seconds
        self.present_all()

    @rule(keys=st.sets(KEY_NUMBERS, min_size=1), is_up=st.sampled_from([True, True, False]))
    def change_the_issuer(self, keys, is_up):
        self.published, self.is_up = keys, is_up

    @rule(sub=MACHINES)
    def toggle_revocation(self, sub):
        if not self.revocations.restore_machine(sub):
            self.revocations.revoke_machine(sub)

    @rule(number=st.integers(0, 4))
    def revoke_a_token(self, number):
        self.revocations.revoke_token(str(number), expires_at=4e9)

    @rule(sub=MACHINES)
    def toggle_the_check(self, sub):
        self.blocked ^= {sub}

    @rule()
    def present_all(self):
        for token in self.tokens[-3:]:
            cached, uncached = (self.answer(verifier, token) for verifier in self.verifiers)
            assert cached == uncached

    def answer(self, verifier, token):
        # A background refresh races with the request that set it off, so let it finish first.
        with contextlib.suppress(AuthError):
            verifier.prefetch()
        settle()
        try:
            return verifier.verify(token)
        except AuthError as error:
            return error.code, error.hint


TestCacheChangesNoAnswer = CachedAgainstUncached.TestCase
TestCacheChangesNoAnswer.settings = settings(max_examples=100, stateful_step_count=30)


def test_token_seen_before_is_not_verified_again(signer):
    verifier, uncached, token = (
        signer.verifier(),
        signer.verifier(token_cache_size=0),
        signer.token(),
    )
    assert verifier.verify(token) is verifier.verify(token)
    assert uncached.verify(token) is not uncached.verify(token)
    assert (verifier.stats().cached_tokens, uncached.stats().cached_tokens) == (1, 0)


@pytest.mark.parametrize(
    ("claims", "shift", "expected"),
    [
        ({}, 64.9, "ok"),
        ({}, 65, "expired"),
        ({}, -10, "ok"),
        ({}, -10.1, "not_yet_valid"),
        ({"iat": ABSENT}, -1, "lifetime_too_long"),
    ],
)
def test_cached_token_honours_time(signer, clock, claims, shift, expected):
    verifier, token = signer.verifier(max_lifetime=60), signer.token(**claims)
    verifier.verify(token)
    clock.now += shift
    assert outcome(verifier, token) == expected


def test_token_within_max_lifetime_stays_cached_while_the_clock_lags(signer, clock):
    verifier, token = signer.verifier(max_lifetime=60), signer.token()
    clock.now -= 1
    assert verifier.verify(token) is verifier.verify(token)


def test_refused_tokens_are_not_remembered(signer):
    verifier = signer.verifier()
    for token in (signer.token(sub="user_1"), signer.token()[:-4] + "AAAA", "junk"):
        assert outcome(verifier, token) != "ok"
    assert verifier.stats().cached_tokens == 0


@pytest.mark.parametrize(
    "bulk",
    [
        lambda n: {},
        lambda n: {"blob": "x" * 20_000},
        lambda n: {"nested": [[] for _ in range(5000)]},
        lambda n: {"permissions": " ".join(f"{n}.{m}" for m in range(1300))},
        lambda n: {"header": {"unique": f"{n}" + "x" * 5000}},
    ],
    ids=["small", "text", "nested", "permissions", "headers"],
)
def test_cache_is_bounded_in_entries_and_in_memory(bulk):
    signer = Signer(alg="EdDSA")
    verifier = signer.verifier(token_cache_size=200)
    tokens = [signer.token(jti=str(n), **bulk(n)) for n in range(300)]
    tracemalloc.start()
    try:
        for token in tokens:
            verifier.verify(token)
        retained, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 0 < verifier.stats().cached_tokens <= 200
    assert retained < 1.2 * 1024 * 1024


def test_many_threads_get_the_right_answers_while_entries_are_evicted():
    signer = Signer(alg="EdDSA")
    verifier = signer.verifier(token_cache_size=8)
    tokens = {f"mch_{n}": signer.token(sub=f"mch_{n}") for n in range(12)}
    expired = signer.token(exp=1)

    def hammer(_):
        for _ in range(25):
            assert all(verifier.verify(token).machine_id == sub for sub, token in tokens.items())
            assert outcome(verifier, expired) == "expired"

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(hammer, range(32)))
    finally:
        sys.setswitchinterval(interval)
    assert verifier.stats().results == {"ok": 32 * 25 * 12, "expired": 32 * 25}
    assert verifier.stats().cached_tokens == 8
