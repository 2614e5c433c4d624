"""Decides when a cached value is loaded again, and which requests wait for that.

1. Requests first use the value as it is.
2. From 80% of its lifetime, a request also starts a load in the background.
3. Once it has expired, requests wait for a load.
4. A failed load starts an outage. The expired value then serves for `max_stale` seconds more, and
   retries back off. Only the request that starts a retry waits for it, for a second at most. That
   is enough for a quiet process to get a new value from a server that has recovered.

A load is *late* if it overruns its own time limit by more than a second. That happens only if our
threads did not run, as in a process that is frozen between requests, so a late failure starts no
outage. Past expiry, a request repeats the load and waits for it in full, which keeps the process
running. That repeat never counts as late, so lateness costs one more load and not a loop of them.

There is no I/O here, and no clock or thread. The time is passed in, in seconds.
"""

import enum
import math
from dataclasses import dataclass

# The share of its lifetime after which a value is refreshed. The rest leaves time to retry.
REFRESH_AT = 0.8
FIRST_BACKOFF = 0.5
MAX_RETRY_AFTER = 300.0
LATE_AFTER = 1.0
BRIEF_WAIT = 1.0


class Step(enum.Enum):
    """What a request does next: whether it starts a load, and for how long at most it waits."""

    USE_CACHED = (False, 0.0)  # Or fail, if the cached value is no longer usable.
    LOAD_IN_BACKGROUND = (True, 0.0)
    LOAD_AND_WAIT_BRIEFLY = (True, BRIEF_WAIT)
    LOAD_AND_WAIT = (True, math.inf)
    WAIT = (False, math.inf)  # For the load that another request has started.

    def __init__(self, starts_load: bool, max_wait: float) -> None:
        self.starts_load = starts_load
        self.max_wait = max_wait


@dataclass(slots=True, kw_only=True, eq=False)
class Attempt:
    """One load, which all requests share."""

    started_at: float
    deadline: float
    is_awaited: bool = False  # Some request waits for it in full.
    is_repeat: bool = False  # It takes the place of a late load.
    is_long: bool = False  # It is getting on, but requests with a usable value need not wait.
    is_outdated: bool = False  # The value has changed at its source since the load began.
    should_retry: bool = False  # It has ended, and those who waited for it should ask again.

    def has_overrun(self, now: float) -> bool:
        """Tell whether it is well past its time limit."""
        return now > self.deadline + LATE_AFTER

    def is_late(self, now: float) -> bool:
        """Tell whether a failure now would say nothing about the server."""
        return self.has_overrun(now) and not self.is_repeat

    def restart_time_limit(self, now: float, seconds: float) -> None:
        """Record that it has left a queue or made progress. One that has overrun stays so."""
        if not self.has_overrun(now):
            self.deadline = now + seconds


@dataclass(slots=True, kw_only=True)
class Policy:
    """The schedule of one value. It has no lock, so its owner must hold one to change it."""

    # For how long past its expiry the value may be used while loads fail.
    max_stale: float
    # The least time between loads that requests demand ahead of schedule, as for an unknown kid.
    cooldown: float = 0.0
    max_backoff: float = 30.0
    # If many values come from one server, this holds what their loads together show of it.
    server: "Policy | None" = None

    loaded_at: float | None = None
    refresh_at: float = -math.inf
    expires_at: float = -math.inf
    retry_at: float = -math.inf
    demand_at: float = -math.inf  # When the cooldown ends.
    failures_in_a_row: int = 0
    is_in_outage: bool = False
    was_late: bool = False  # The latest load was late, and failed.
    is_reload_required: bool = False
    attempt: Attempt | None = None

    def usable(self, now: float) -> bool:
        """Tell whether the cached value may still be used."""
        return now < self.expires_at + self.max_stale

    def next_step(self, now: float) -> Step:
        """Decide what one request does. This changes nothing: `take_step` does."""
        if self.attempt is not None:
            return Step.WAIT if self._must_wait_for(self.attempt, now) else Step.USE_CACHED
        if self.is_reload_required:
            return Step.LOAD_AND_WAIT
        if now < self.refresh_at or now < self.retry_at:
            return Step.USE_CACHED
        if now < self.expires_at:
            return Step.LOAD_IN_BACKGROUND
        if self.usable(now) and self._knows_of_outage() and not self._follows_late_load():
            return Step.LOAD_AND_WAIT_BRIEFLY
        return Step.LOAD_AND_WAIT

    def step_on_demand(self, now: float) -> Step:
        """Decide what a request does that the cached value is of no use to."""
        return Step.LOAD_AND_WAIT if self.grant_demand(now) else Step.WAIT

    def grant_demand(self, now: float) -> bool:
        """Tell whether a load ahead of schedule may start now. If so, begin the cooldown."""
        if self.attempt is not None or now < self.demand_at or now < self.retry_at:
            return False
        self.demand_at = now + self.cooldown
        return True

    def take_step(self, step: Step, now: float, time_limit: float) -> Attempt | None:
        """Record what a request does, and return the load that it must start, if any."""
        waits_in_full = step.max_wait == math.inf
        if step.starts_load:
            self.attempt = Attempt(
                started_at=now,
                deadline=now + time_limit,
                is_awaited=waits_in_full,
                is_repeat=waits_in_full and self._follows_late_load(),
            )
            return self.attempt
        if self.attempt is not None and waits_in_full:
            self.attempt.is_awaited = True
        return None

    def may_stop_waiting(self, now: float) -> bool:
        """Tell whether requests may go on with the cached value if the load turns out long."""
        attempt = self.attempt
        # In a process that is frozen between requests, a load gets on only while one waits for it.
        needs_waiter = attempt is None or attempt.is_repeat or attempt.has_overrun(now)
        return self.usable(now) and not self.is_reload_required and not needs_waiter

    def succeeded(self, attempt: Attempt, now: float, lifetime: float, margin: float = 0) -> None:
        """Record a load. The lifetime counts from its start, since the value may be that old.

        margin: the value expires this many seconds before its lifetime is over.
        """
        self.attempt, self.is_reload_required = None, False
        self.end_outage()
        self.loaded_at = attempt.started_at
        self.expires_at = attempt.started_at + lifetime - margin
        if attempt.is_outdated:
            self.require_reload()
        else:
            self.refresh_at = min(attempt.started_at + lifetime * REFRESH_AT, self.expires_at)
        attempt.should_retry = attempt.is_outdated or attempt.has_overrun(now)

    def failed(self, attempt: Attempt, now: float, retry_after: float, jitter: float) -> None:
        """Record a failure. `jitter`, from 0 to 1, keeps a fleet from retrying in step."""
        self.attempt, self.was_late = None, attempt.is_late(now)
        # A late load would have ended by its deadline if we had been running.
        failed_at = attempt.deadline if self.was_late else now
        self.back_off(failed_at, retry_after, jitter)
        # Neither of these may keep the first request past expiry from asking for itself.
        if (self.was_late or attempt.started_at < self.expires_at) and not retry_after:
            self.retry_at = min(self.retry_at, self.expires_at)
        if not self.was_late:
            # A failure long before the value is due, after an unknown kid, is forgotten by then.
            self.is_in_outage = self.retry_at > self.refresh_at
            self.is_reload_required = False
        if attempt.is_outdated:
            self.require_reload()
        attempt.should_retry = self.is_reload_required or self.retry_at <= now

    def back_off(self, failed_at: float, retry_after: float, jitter: float) -> None:
        """Put the next load off. Calls that fail within one back-off count as one failure."""
        if failed_at >= self.retry_at:
            self.failures_in_a_row += 1
        delay = min(FIRST_BACKOFF * 2 ** min(self.failures_in_a_row - 1, 16), self.max_backoff)
        delay = max(delay * (1 - jitter / 2), min(retry_after, MAX_RETRY_AFTER))
        self.retry_at = max(self.retry_at, failed_at + delay)

    def end_outage(self) -> None:
        """Forget all failures."""
        self.failures_in_a_row, self.retry_at = 0, -math.inf
        self.is_in_outage = self.was_late = False

    def postpone(self, retry_at: float) -> None:
        """Record that the load was not made, and start none before this time."""
        self.attempt, self.retry_at = None, retry_at

    def require_reload(self) -> None:
        """Have requests wait for a load that starts after this, whatever the age or back-off."""
        self.is_reload_required = True
        self.refresh_at = self.retry_at = -math.inf
        if self.attempt is not None:
            self.attempt.is_outdated = True

    def _must_wait_for(self, attempt: Attempt, now: float) -> bool:
        if self.is_reload_required or not self.usable(now):
            return True
        if now < self.expires_at:
            return False
        if self._knows_of_outage():
            # A late load is about to end, and one request is enough to repeat it.
            return attempt.has_overrun(now) and not attempt.is_awaited
        is_in_background = attempt.started_at < self.expires_at or attempt.is_long
        return attempt.has_overrun(now) or not is_in_background

    def _knows_of_outage(self) -> bool:
        return self.is_in_outage or (self.server is not None and self.server.is_in_outage)

    def _follows_late_load(self) -> bool:
        return self.was_late or (self.server is not None and self.server.was_late)
