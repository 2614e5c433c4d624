"""Carries out the refresh policy: one shared load at a time, on a short-lived daemon thread."""

import contextlib
import logging
import math
import random
from collections.abc import Callable
from concurrent.futures import InvalidStateError
from dataclasses import dataclass
from typing import Generic, Protocol, TypeAlias, TypeVar

from machine_auth._common.concurrency import ForkSafe, start_thread
from machine_auth._common.errors import LoadError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._refresh.policy import Attempt, Policy, Step
from machine_auth._refresh.waiting import Wait, Waiting, shared_future

logger = logging.getLogger("machine_auth")

T = TypeVar("T")


@dataclass(frozen=True, slots=True, kw_only=True)
class SourceStats:
    """The health of the keys, of a list that is kept fresh, or of introspection.

    `fetches` counts finished attempts, `failures` among them. `age` is in seconds, and None for
    what was never fetched. `last_error` is None unless the latest attempt failed.
    """

    ready: bool
    fetches: int = 0
    failures: int = 0
    age: float | None = None
    last_error: str | None = None


@dataclass(frozen=True, slots=True)
class LoadResult(Generic[T]):
    """A value with its lifetime in seconds. It is not used in the last `margin` of those."""

    value: T
    lifetime: float
    margin: float = 0


class Executor(Protocol):
    """Runs a source's loads on threads that it shares with other sources."""

    max_queue_time: float

    def submit(self, load: Callable[[], bool], reject: Callable[[LoadError], None]) -> None:
        """Call `load`, which returns whether it has succeeded, or else `reject`."""


class _RunningLoad:
    """An attempt, with the futures that requests wait for."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self.finished = shared_future()
        self.finished_or_long = shared_future()

    def wake_waiters(self, *, is_finished: bool = True) -> None:
        if is_finished:
            self.finished.set_result(None)
        with contextlib.suppress(InvalidStateError):  # It was found to be long before.
            self.finished_or_long.set_result(None)


class RefreshedValue(ForkSafe, Generic[T]):
    """A cached value that is loaded again as its policy says.

    what: names the value in errors and logs.
    load: returns the value. It is never called twice at once.
    make_error: builds the error for a request that gets no value, from a message, the seconds
        after which to retry, and the cause.
    time_limit: that of the `Deadline` under which `load` must do its work.
    logs_repeated_failures: if False, only the first of several failures in a row is logged.
    failure_log_level: the level at which it is.
    """

    def __init__(
        self,
        what: str,
        load: Callable[[], LoadResult[T]],
        policy: Policy,
        make_error: Callable[[str, int, LoadError], Exception],
        *,
        time_limit: float,
        logs_repeated_failures: bool = True,
        failure_log_level: int = logging.WARNING,
    ) -> None:
        super().__init__()
        self.executor: Executor | None = None  # Without one, each load has a thread of its own.
        self._what = what
        self._load = load
        self._policy = policy
        self._make_error = make_error
        self._time_limit = time_limit
        self._logs_repeated_failures = logs_repeated_failures
        self._failure_log_level = failure_log_level
        self._stopwatch = Stopwatch()
        self._value: T | None = None
        self._running: _RunningLoad | None = None
        self._failure: LoadError | None = None
        self._fetches = 0
        self._failures = 0

    def get_if_fresh(self) -> T | None:
        """Return the value, or None if a refresh is due. This starts nothing."""
        return self._value if self._stopwatch.now() < self._policy.refresh_at else None

    def get_nowait(self) -> T | None:
        """Return the value, or None if that would take a wait. Start a refresh if one is due."""
        if self._stopwatch.now() < self._policy.refresh_at:
            return self._value
        step, _ = self._take_step(self._policy.next_step, may_wait=False)
        return None if step.max_wait else self._usable_value()

    def get(self) -> Waiting[T]:
        """Return the value, after waiting for a load if the policy says so."""
        yield from self._follow(self._policy.next_step)
        if (value := self._usable_value()) is None:
            raise self._error(self._failure or LoadError("it expired before it could be used"))
        return value

    def reload_if_allowed(self, rejected: T) -> Waiting[T]:
        """Return a newer value than `rejected`, loading early if allowed, or else that value."""
        # The current load may have begun before the value changed at its source. So wait for it,
        # but if it brings nothing new, still ask for another.
        if self._value is rejected:
            yield from self._follow(lambda _: Step.WAIT)
        if self._value is rejected:
            yield from self._follow(self._policy.step_on_demand)
        return rejected if self._value is None else self._value

    def begin_cooldown(self) -> None:
        """Count a load that has just ended as one that `reload_if_allowed` had asked for."""
        with self.lock:
            self._policy.grant_demand(self._stopwatch.now())

    def end_cooldown(self) -> None:
        """Let the next `reload_if_allowed` load, however recently another did."""
        with self.lock:
            self._policy.demand_at = -math.inf

    def raise_if_failing(self) -> None:
        """Raise if the latest load failed, in which case the cached value may be out of date."""
        if failure := self._failure:
            raise self._error(failure)

    def reload(self) -> Waiting[None]:
        """Wait for a load that begins after this call, and raise if it fails, with its cause."""
        self.expire()
        try:
            yield from self.get()
            self.raise_if_failing()
        except Exception as error:
            # Only here, since a request's error may be logged, and the cause may hold a secret.
            raise error from (self._failure.__cause__ if self._failure else None)

    def load_now(self, load: Callable[[], LoadResult[T]]) -> None:
        """Get the first value on this thread, before anyone else has this object."""
        result = load()
        now = self._stopwatch.now()
        self._value, self._fetches = result.value, 1
        self._policy.succeeded(Attempt(started_at=now, deadline=now), now, result.lifetime)

    def expire(self) -> None:
        """Make the next request wait for a load that begins after this call."""
        with self.lock:
            self._policy.require_reload()

    def restart_time_limit(self) -> None:
        """Note that the load under way has got its whole time limit again."""
        if running := self._running:
            running.attempt.restart_time_limit(self._stopwatch.now(), self._time_limit)

    def release_waiters(self) -> None:
        """Let requests go on with the cached value, where they may, because this load is long."""
        with self.lock:
            running = self._running
            if not (running and self._policy.may_stop_waiting(self._stopwatch.now())):
                return
            running.attempt.is_long = True
        running.wake_waiters(is_finished=False)

    def stats(self) -> SourceStats:
        """Report without loading anything."""
        with self.lock:
            now, loaded_at = self._stopwatch.now(), self._policy.loaded_at
            return SourceStats(
                ready=self._policy.usable(now),
                fetches=self._fetches,
                failures=self._failures,
                age=None if loaded_at is None else now - loaded_at,
                last_error=str(self._failure) if self._failure else None,
            )

    def after_fork(self) -> None:
        """Forget the parent's load, because its thread does not exist in the child."""
        super().after_fork()
        self._running = self._policy.attempt = None

    def _usable_value(self) -> T | None:
        return self._value if self._policy.usable(self._stopwatch.now()) else None

    def _error(self, failure: LoadError) -> Exception:
        retry_after = math.ceil(max(self._policy.retry_at - self._stopwatch.now(), 1))
        return self._make_error(f"could not get {self._what}: {failure}", retry_after, failure)

    def _follow(self, decide: Callable[[float], Step]) -> Waiting[None]:
        """Take a step, and wait as it says. If the load's outcome is uncertain, take one more."""
        for _ in range(2):
            step, running = self._take_step(decide)
            if running is None or not step.max_wait:
                return
            may_stop = self._policy.may_stop_waiting(self._stopwatch.now())
            yield Wait(running.finished_or_long if may_stop else running.finished, step.max_wait)
            if not running.attempt.should_retry:
                return

    def _take_step(
        self, decide: Callable[[float], Step], *, may_wait: bool = True
    ) -> tuple[Step, _RunningLoad | None]:
        """Return the step that `decide` gives, and the load under way. Start that if it is new."""
        with self.lock:
            now = self._stopwatch.now()
            step = decide(now)
            if step.max_wait and not may_wait:
                return step, None  # Whoever starts such a load must be the one to wait for it.
            queue_time = self.executor.max_queue_time if self.executor else 0
            if attempt := self._policy.take_step(step, now, queue_time + self._time_limit):
                self._running = _RunningLoad(attempt)
            running = self._running
        if attempt and running:
            self._start(running)
        return step, running

    def _start(self, running: _RunningLoad) -> None:
        if self.executor:
            self.executor.submit(lambda: self._run(running), lambda why: self._fail(running, why))
            return
        try:
            start_thread(lambda: self._run(running), "load")
        except RuntimeError as error:
            self._fail(running, LoadError(f"could not start a thread: {error}"))

    def _run(self, running: _RunningLoad) -> bool:
        self.restart_time_limit()
        try:
            result = self._load()
        except BaseException as error:
            self._fail(running, as_load_error(error))
            return False
        with self.lock:
            if running is self._running:  # A green thread lives on in a forked child.
                # `get_nowait` takes no lock, and reads the schedule before the value. So the
                # value is set first, or `get_nowait` could take the old one for fresh.
                self._value, self._failure, self._running = result.value, None, None
                now = self._stopwatch.now()
                self._policy.succeeded(running.attempt, now, result.lifetime, result.margin)
                self._fetches += 1
        running.wake_waiters()
        return True

    def _fail(self, running: _RunningLoad, failure: LoadError) -> None:
        jitter = random.random()  # noqa: S311 - jitter for retries, not a secret
        with self.lock:
            now = self._stopwatch.now()
            is_late = running.attempt.is_late(now)
            if running is self._running:
                self._failure, self._running = failure, None
                self._policy.failed(running.attempt, now, failure.retry_after, jitter)
                if not is_late:
                    self._fetches += 1
                    self._failures += 1
        # Wake the waiters before logging, because one of them may hold a log handler's lock.
        running.wake_waiters()
        if is_late:
            logger.info("the process stood still while it fetched %s: %s", self._what, failure)
        elif self._logs_repeated_failures or self._policy.failures_in_a_row <= 1:
            logger.log(self._failure_log_level, "could not get %s: %s", self._what, failure)


def as_load_error(error: BaseException) -> LoadError:
    """Turn any exception into an error whose message is safe to show."""
    if isinstance(error, LoadError):
        return error
    # Only the type is shown, because a message from other people's code may hold a secret.
    failure = LoadError(f"{type(error).__name__} was raised")
    failure.__cause__ = error
    return failure


class FixedValue(Generic[T]):
    """Stands in for `RefreshedValue` where there is nothing to load."""

    def __init__(self, value: T) -> None:
        self.value = value

    def get_nowait(self) -> T:
        """Return the value."""
        return self.value

    def get(self) -> Waiting[T]:
        """Return the value."""
        yield from ()  # This makes it a generator, though it never waits.
        return self.value

    def reload_if_allowed(self, rejected: T) -> Waiting[T]:
        """Return the value: there is nowhere else to look."""
        return self.get()

    def raise_if_failing(self) -> None:
        """Do nothing: nothing is loaded, so nothing fails."""

    def expire(self) -> None:
        """Do nothing: the value is always current."""

    def stats(self) -> SourceStats:
        """Report a source that is always ready."""
        return SourceStats(ready=True)


Source: TypeAlias = RefreshedValue[T] | FixedValue[T]
