"""Decides which calls to the introspection endpoint are made, and when.

Anyone can send us made-up tokens, and each of them would cost a call. The scheduler limits those
calls, keeps them from delaying the tokens that are already accepted, and backs off in an outage.

A failed call does not show that there is an outage, since its token may have caused the failure.
So we ask once more, about a harmless token of our own, and back off only if that fails too.
"""

import logging
import os
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from machine_auth._calls.workers import MAX_WAITING, Dequeued, WorkerPool
from machine_auth._common.errors import InvalidTokenError, LoadError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._refresh.policy import Attempt, Policy
from machine_auth._refresh.value import SourceStats, as_load_error
from machine_auth.introspection._rate_limit import RateLimit

logger = logging.getLogger("machine_auth")

# The claims of an active token, the issuer's refusal, or the reason that we have no answer.
Outcome: TypeAlias = dict[str, Any] | InvalidTokenError | LoadError
# Asks about one token. Its argument tells whether a call that was dropped may be sent again.
IntrospectToken: TypeAlias = Callable[[Callable[[], bool]], dict[str, Any]]


class NotCalledError(LoadError):
    """The call was not made, because of an outage or a limit. Its token is not the cause."""


class RejectedRequestError(LoadError):
    """The issuer or its firewall found fault with the request, and not with our credentials."""


@dataclass(slots=True, kw_only=True, eq=False)
class IntrospectionCall:
    """A request to introspect one token. `deliver` is called exactly once, on any thread."""

    ask: IntrospectToken
    deliver: Callable[[Outcome], None]
    attempt: Attempt
    is_renewal: bool
    has_fallback: bool  # A cached result can serve for the token in the meantime.
    charged: int = 0  # against the rate limit


class CallScheduler(WorkerPool[IntrospectionCall, Outcome]):
    """Makes the calls to one endpoint on a few short-lived threads.

    Renewals, for tokens that the issuer has accepted before, go first. Each call that a new token
    causes counts against the rate limit, and is refunded if the issuer accepts the token. So only
    bad tokens use the limit up.

    ask_about_test_token: asks the issuer about a well-formed token that it does not know.
    timeout: the time limit for a call, and also for the wait before it.
    """

    def __init__(
        self, ask_about_test_token: IntrospectToken, *, unknown_per_second: float, timeout: float
    ) -> None:
        super().__init__()
        self.stopwatch = Stopwatch()
        self.timeout = timeout
        self.server = Policy(max_stale=0)  # It holds the outage and its back-off, for all tokens.
        self._ask_about_test_token = ask_about_test_token
        self._rate_limit = RateLimit(unknown_per_second, self.stopwatch.now())
        self._fetches = self._failures = 0
        self._answered_at: float | None = None
        self._last_failure: LoadError | None = None
        self._forget_calls()

    def submit(self, call: IntrospectionCall) -> None:
        """Make the call now or later, or deliver the reason that it will not be made."""
        with self.lock:
            rejection = self._reason_to_reject(call, self.stopwatch.now())
            if rejection is None:
                (self._renewals if call.is_renewal else self._new_tokens).append(call)
        if rejection:
            call.deliver(rejection)
        self._start_workers()

    def stats(self) -> SourceStats:
        """Report on the calls so far. `ready` means that the latest one did not fail."""
        with self.lock:
            answered_at, failure = self._answered_at, self._last_failure
            return SourceStats(
                ready=failure is None,
                fetches=self._fetches,
                failures=self._failures,
                age=None if answered_at is None else self.stopwatch.now() - answered_at,
                last_error=str(failure) if failure else None,
            )

    def after_fork(self) -> None:
        """Forget the parent's calls, because its threads do not exist in the child."""
        super().after_fork()
        self._forget_calls()

    def _forget_calls(self) -> None:
        self._renewals: deque[IntrospectionCall] = deque()
        self._new_tokens: deque[IntrospectionCall] = deque()
        self._running: list[IntrospectionCall] = []
        self._is_testing = False

    def _dequeue(self, *, has_worker: bool) -> Dequeued[IntrospectionCall] | None:
        now = self.stopwatch.now()
        for queue in filter(None, (self._renewals, self._new_tokens)):
            call = queue[0]
            if rejection := self._reason_to_reject(call, now):
                return Dequeued(queue.popleft(), rejection)
            # In an outage, one call at a time finds out whether it is over. With the rate limit
            # used up, a new token waits, since a running call may be refunded.
            is_held = self.server.is_in_outage and self._running
            if has_worker and not is_held and self._charge(call, now):
                call.attempt.restart_time_limit(now, self.timeout)
                self._running.append(call)
                return Dequeued(queue.popleft())
        # Renewals need no such limit, since there are no more of them than tokens in the cache.
        if len(self._new_tokens) > MAX_WAITING:
            overflow = NotCalledError("too many new tokens are waiting")
            return Dequeued(self._new_tokens.pop(), overflow)
        return None

    def _reason_to_reject(self, call: IntrospectionCall, now: float) -> NotCalledError | None:
        """Return None if the call may be made, now or after a wait."""
        if self.server.is_in_outage:
            backoff_left = self.server.retry_at - now
            # A token with a usable result need not wait to learn how another token's call ends.
            if backoff_left > 0 or self._is_testing or (self._running and call.has_fallback):
                return NotCalledError(str(self._last_failure), retry_after=max(backoff_left, 0))
        if now - call.attempt.started_at > self.timeout:
            return NotCalledError("too many tokens are waiting for the issuer's answer")
        wait = 0 if call.is_renewal else self._rate_limit.seconds_until_available(now)
        if wait and not any(each.charged for each in self._running):
            return NotCalledError(
                "so many new tokens were not accepted that unknown_per_second is used up",
                retry_after=wait,
            )
        return None

    def _charge(self, call: IntrospectionCall, now: float, *, may_overdraw: bool = False) -> bool:
        """Tell whether the token may cause one more call, and count that call if it may."""
        if call.is_renewal:
            return True
        if self._rate_limit.seconds_until_available(now) and not may_overdraw:
            return False
        self._rate_limit.charge()
        call.charged += 1
        return True

    def _may_retry(self, call: IntrospectionCall) -> bool:
        with self.lock:
            return self._charge(call, self.stopwatch.now())

    def _call(self, job: IntrospectionCall) -> Outcome:
        return _outcome_of(lambda: job.ask(lambda: self._may_retry(job)))

    def _reject(self, job: IntrospectionCall, rejection: LoadError) -> None:
        job.deliver(rejection)

    def _finish(self, job: IntrospectionCall, outcome: Outcome) -> None:
        # The issuer has taken the very same request before, if this is a renewal.
        is_about_token = isinstance(outcome, RejectedRequestError) and not job.is_renewal
        with self.lock:
            now = self.stopwatch.now()
            self._running.remove(job)
            if isinstance(outcome, dict):
                self._rate_limit.refund(job.charged)
            failure = self._record(job.attempt, outcome)
            must_test = False
            if failure and not is_about_token:
                if failure.retry_after:
                    self._back_off(failure, now)
                elif not self._is_testing and now >= self.server.retry_at:
                    # Only the test can renew the back-off, so in an outage it may exceed the limit.
                    must_test = self._charge(job, now, may_overdraw=self.server.is_in_outage)
                    self._is_testing = must_test
        job.deliver(outcome)
        if failure:
            logger.warning("could not ask the issuer about a token: %s", failure)
        if must_test:
            self._start_workers()  # The calls in the queue need not wait for the test.
            self._test_issuer(job, failed_at=now)

    def _test_issuer(self, failed: IntrospectionCall, failed_at: float) -> None:
        """Find out whether the call that has just failed met an outage."""
        pid, deadline = os.getpid(), failed_at + self.timeout
        test = Attempt(started_at=failed_at, deadline=deadline, is_repeat=failed.attempt.is_repeat)
        outcome = _outcome_of(lambda: self._ask_about_test_token(lambda: self._may_retry(failed)))
        if os.getpid() != pid:  # A green thread has lived on in a forked child.
            return
        with self.lock:
            self._is_testing = False
            if failure := self._record(test, outcome):
                self._back_off(failure, failed_at)

    def _record(self, attempt: Attempt, outcome: Outcome) -> LoadError | None:
        """Count a call that has ended, and return its failure, unless that was late."""
        now = self.stopwatch.now()
        self.server.was_late = isinstance(outcome, LoadError) and attempt.is_late(now)
        if self.server.was_late:
            return None
        self._fetches += 1
        if isinstance(outcome, LoadError):
            self._failures += 1
            self._last_failure = outcome
            return outcome
        self._answered_at = now
        # Any answer ends an outage, unless a call that failed during this one has renewed it.
        if now >= self.server.retry_at:
            self.server.end_outage()
            self._last_failure = None
        return None

    def _back_off(self, failure: LoadError, failed_at: float) -> None:
        jitter = random.random()  # noqa: S311 - jitter for retries, not a secret
        self.server.back_off(failed_at, failure.retry_after, jitter)
        self.server.is_in_outage = True


def _outcome_of(ask: Callable[[], dict[str, Any]]) -> Outcome:
    """Return copies of errors, because they are kept and their tracebacks hold the token."""
    try:
        return ask()
    except InvalidTokenError as refusal:
        return InvalidTokenError(refusal.code, refusal.hint)
    except BaseException as error:
        failure = as_load_error(error)
        return type(failure)(str(failure), retry_after=failure.retry_after)
