"""Caches what the issuer says of each opaque token, and decides when to ask again.

Each result follows the same refresh policy as the signing keys do. The cache is keyed by digest,
and a token itself is held only while a call about it is under way. So a result can be renewed only
when a request brings its token.
"""

import json
import math
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from machine_auth._calls.http import SendRequest
from machine_auth._common.concurrency import ForkSafe
from machine_auth._common.errors import AuthError, InvalidTokenError, LoadError, UnavailableError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._common.times import is_time
from machine_auth._core.cache import TokenCache
from machine_auth._core.claims import ClaimRules
from machine_auth._core.parsing import Header, ParsedToken, RawToken
from machine_auth._refresh.policy import FIRST_BACKOFF, MAX_RETRY_AFTER, Attempt, Policy
from machine_auth._refresh.value import SourceStats
from machine_auth._refresh.waiting import Wait, Waiting, shared_future
from machine_auth.introspection._endpoint import Endpoint
from machine_auth.introspection._scheduler import IntrospectionCall, NotCalledError, Outcome

# This holds even if `token_cache_size` is lower. With no cache, every request would make a call.
_MIN_ACTIVE_TOKENS = 10_000
_MAX_REFUSED_TOKENS = 1000
# This is short, because some issuers report a fault of their own as an inactive token.
_REFUSAL_SECONDS = 5
_NO_HEADER = Header(None, None, None, None)


@dataclass(slots=True, eq=False, kw_only=True)
class _ActiveToken:
    """The issuer's statement that a token is active. It is the engine's `IntrospectionResult`."""

    payload: bytes  # The claims, as JSON.
    token_expires_at: float  # A Unix time. The policy's times are those of the stopwatch.
    policy: Policy
    stopwatch: Stopwatch
    renewal_failure: LoadError | None = None

    @property
    def size(self) -> int:
        """Estimate the bytes in memory, for `TokenCache`."""
        return 700 + len(self.payload)

    def as_token(self) -> ParsedToken:
        return ParsedToken(_NO_HEADER, self.payload, json.loads(self.payload), b"", b"")

    def is_fresh(self) -> bool:
        return self.stopwatch.now() < self.policy.refresh_at


@dataclass(frozen=True, slots=True)
class _RefusedToken:
    """The issuer's statement that a token is not active, or a failed call about a new token."""

    error: InvalidTokenError | LoadError
    policy: Policy  # It says when to ask again.
    size: int = 1000  # An estimate of the bytes in memory, for `TokenCache`.


@dataclass(slots=True, eq=False, kw_only=True)
class _PendingCall:
    """A call that is queued or under way. All requests with the token share it."""

    attempt: Attempt
    unix_time: float  # of the attempt's start
    previous: _ActiveToken | None
    policy: Policy  # The token's, whether or not it has been accepted before.
    finished: Future[None] = field(default_factory=shared_future)
    outcome: _ActiveToken | InvalidTokenError | LoadError | None = None


class IntrospectionCache(ForkSafe):
    """The `Introspector` of one verifier."""

    def __init__(self, endpoint: Endpoint, issuer: str, rules: ClaimRules, cache_size: int) -> None:
        super().__init__()
        endpoint.reserve_for(issuer)
        self.prefixes = endpoint.prefixes
        self.rules = rules.for_introspection(issuer_checks_audience=endpoint.checks_audience)
        self._endpoint = endpoint
        self._issuer = issuer
        self._scheduler = endpoint.scheduler
        self._stopwatch = endpoint.scheduler.stopwatch
        self._active = TokenCache[_ActiveToken](max(cache_size, _MIN_ACTIVE_TOKENS))
        self._refused = TokenCache[_RefusedToken](_MAX_REFUSED_TOKENS)
        self._pending: dict[bytes, _PendingCall] = {}

    def accepts(self, token: bytes) -> bool:
        """Tell whether the token may be sent to the issuer."""
        return self._endpoint.accepts(token)

    def introspect(self, token: RawToken, now: float) -> Waiting[_ActiveToken]:
        """Return what the issuer says of an active token, or raise AuthError."""
        cached, awaited = yield from self._look_up(token, now)
        if awaited and awaited.attempt.should_retry:
            cached, awaited = yield from self._look_up(token, now)
        outcome = awaited.outcome if awaited else None
        if isinstance(outcome, _ActiveToken):
            return outcome
        # An expired token is handed on, so that the claim rules refuse it as such, with a 401.
        if cached and cached.token_expires_at <= now:
            return cached
        if isinstance(outcome, InvalidTokenError):
            raise _error_for(outcome)
        if cached and cached.policy.usable(self._stopwatch.now()):
            return cached
        failure = outcome or (cached and cached.renewal_failure)
        raise _error_for(failure or LoadError("its last answer is too old to be used"))

    def issuer_has_keys(self, send: SendRequest) -> bool:
        """Tell whether the issuer has signing keys too. Raise LoadError if that is unknown."""
        return self._endpoint.issuer_has_keys(self._issuer, send)

    def stats(self) -> SourceStats:
        """Report on the calls to the issuer."""
        return self._scheduler.stats()

    def after_fork(self) -> None:
        """Forget the parent's calls, which will never finish in the child."""
        super().after_fork()
        self._pending = {}

    def _look_up(
        self, token: RawToken, unix_time: float
    ) -> Waiting[tuple[_ActiveToken | None, _PendingCall | None]]:
        """Return the cached result, and the call that the policy had us wait for, if any.

        Submit a call if one is due, and raise for a token that has just been refused.
        """
        digest = token.digest
        with self.lock:
            now = self._stopwatch.now()
            cached, refused = self._active.get(digest), self._refused.get(digest)
            if refused and now < refused.policy.retry_at:
                raise _error_for(refused.error)
            pending = self._pending.get(digest)
            known = pending or cached or refused
            policy = known.policy if known else self._new_policy(max_stale=0)
            policy.attempt = pending.attempt if pending else None  # A fork leaves none pending.
            step = policy.next_step(now)
            # The time limit is for the queue, and then for the call.
            if attempt := policy.take_step(step, now, 2 * self._scheduler.timeout):
                pending = self._pending[digest] = _PendingCall(
                    attempt=attempt, unix_time=unix_time, previous=cached, policy=policy
                )
        if pending and attempt:
            self._submit(token, pending)
        if pending is None or not step.max_wait:
            return cached, None
        yield Wait(pending.finished, step.max_wait)
        return cached, pending

    def _new_policy(self, *, max_stale: float) -> Policy:
        return Policy(max_stale=max_stale, server=self._scheduler.server)

    def _submit(self, token: RawToken, pending: _PendingCall) -> None:
        call = IntrospectionCall(
            ask=lambda may_retry: self._endpoint.introspect(token.text, self._issuer, may_retry),
            deliver=lambda outcome: self._record(token.digest, pending, outcome),
            attempt=pending.attempt,
            is_renewal=pending.previous is not None,
            has_fallback=pending.policy.usable(pending.attempt.started_at),
        )
        self._scheduler.submit(call)

    def _record(self, digest: bytes, pending: _PendingCall, outcome: Outcome) -> None:
        """Cache the outcome of a call, and wake the requests that wait for it."""
        result = self._active_token(outcome, pending) if isinstance(outcome, dict) else outcome
        with self.lock:
            now = self._stopwatch.now()
            del self._pending[digest]
            if isinstance(result, _ActiveToken):
                self._active.add(digest, result)
                self._refused.drop(digest)
            elif isinstance(result, InvalidTokenError):
                self._active.drop(digest)
                policy = self._new_policy(max_stale=0)
                policy.postpone(now + _REFUSAL_SECONDS)
                self._refused.add(digest, _RefusedToken(result, policy))
            else:
                self._record_failure(digest, pending, result, now)
        pending.outcome = result
        pending.finished.set_result(None)

    def _record_failure(
        self, digest: bytes, pending: _PendingCall, failure: LoadError, now: float
    ) -> None:
        """Back off for this token alone. If it caused the failure, it then takes few calls."""
        policy, previous = pending.policy, pending.previous
        if previous:
            previous.renewal_failure = failure
        if not isinstance(failure, NotCalledError) or pending.attempt.is_late(now):
            policy.failed(pending.attempt, now, failure.retry_after, jitter=1)
            if not previous:
                self._refused.add(digest, _RefusedToken(failure, policy))
        elif previous:
            policy.postpone(now + max(failure.retry_after, FIRST_BACKOFF))

    def _active_token(self, claims: dict[str, Any], call: _PendingCall) -> _ActiveToken:
        # The claim rules will refuse an `exp` that is not a time.
        expires_at = claims["exp"] if is_time(claims["exp"]) else math.inf
        # An issuer may extend a token's life, so the answer is not kept long past the expiry.
        time_left = max(expires_at - call.unix_time, _REFUSAL_SECONDS)
        policy = self._new_policy(max_stale=self._endpoint.max_stale)
        policy.succeeded(call.attempt, self._stopwatch.now(), min(self._endpoint.ttl, time_left))
        return _ActiveToken(
            payload=json.dumps(claims, ensure_ascii=False, separators=(",", ":")).encode(),
            token_expires_at=expires_at,
            policy=policy,
            stopwatch=self._stopwatch,
        )


def _error_for(cause: InvalidTokenError | LoadError) -> AuthError:
    """Give each request an error of its own, because raising one attaches that request's frames."""
    if isinstance(cause, InvalidTokenError):
        return InvalidTokenError(cause.code, cause.hint)
    return UnavailableError(
        "introspection_unavailable",
        f"could not ask the issuer: {cause}",
        retry_after=math.ceil(min(max(cause.retry_after, 1), MAX_RETRY_AFTER)),
    )
