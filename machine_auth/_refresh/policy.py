"""When to load a value and who waits for it. No I/O, no clock, no threads: time is passed in."""

import enum
import math
from dataclasses import dataclass

REFRESH_AT = 0.8  # of a value's life, which leaves time to retry before it ends
FIRST_BACKOFF = 0.5
MAX_RETRY_AFTER = 300.0


class Step(enum.Enum):
    """What a request does next."""

    GO_ON = enum.auto()  # with the value at hand, or with none if it is no longer usable
    LOAD_IN_BACKGROUND = enum.auto()
    LOAD_AND_WAIT = enum.auto()
    WAIT = enum.auto()  # for the load that is under way


@dataclass(slots=True, kw_only=True)
class Policy:
    """The schedule of one value. Whoever owns it serialises the calls."""

    max_stale: float  # how long past its expiry a value serves while loads fail
    cooldown: float = 0.0  # between loads that a request demands
    max_backoff: float = 30.0
    # For how long after a retry fell due the last failure still spares requests the wait.
    outage_memory: float = math.inf

    loaded_at: float | None = None
    refresh_at: float = -math.inf
    expires_at: float = -math.inf
    retry_at: float = -math.inf
    demand_at: float = -math.inf
    failures_in_a_row: int = 0
    loading: Step | None = None  # the step that began the load under way

    def usable(self, now: float) -> bool:
        """Tell whether the value at hand may still be used."""
        return now < self.expires_at + self.max_stale

    def next_step(self, now: float) -> Step:
        """Decide for one request."""
        if self.loading is not None:
            must_wait = self.loading is Step.LOAD_AND_WAIT or not self.usable(now)
            return Step.WAIT if must_wait else Step.GO_ON
        if now < self.refresh_at or now < self.retry_at:
            return Step.GO_ON
        # A failure from before the refresh fell due is old news, and so is one long past its retry.
        in_outage = self.refresh_at < self.retry_at and now - self.retry_at < self.outage_memory
        if self.usable(now) and (now < self.expires_at or in_outage):
            return Step.LOAD_IN_BACKGROUND
        return Step.LOAD_AND_WAIT

    def grant_demand(self, now: float) -> bool:
        """Use up the allowance for a load ahead of schedule, if there is one."""
        if self.loading is not None or now < self.demand_at or now < self.retry_at:
            return False
        self.demand_at = now + self.cooldown
        return True

    def succeeded(self, started_at: float, lifetime: float) -> None:
        """Record a load. Life counts from its start: the value may be that old already."""
        self.loading = None
        self.failures_in_a_row, self.retry_at = 0, -math.inf
        self.loaded_at = started_at
        self.refresh_at = started_at + lifetime * REFRESH_AT
        self.expires_at = started_at + lifetime

    def failed(self, now: float, *, retry_after: float, jitter: float) -> None:
        """Record a failure. `jitter`, from 0 to 1, keeps a fleet from retrying in step."""
        backoff = min(FIRST_BACKOFF * 2 ** min(self.failures_in_a_row, 16), self.max_backoff)
        self.loading = None
        self.failures_in_a_row += 1
        self.retry_at = now + max(backoff * (1 - jitter / 2), min(retry_after, MAX_RETRY_AFTER))

    def expire(self, now: float) -> None:
        """End the value's life now, because it is known to have changed."""
        self.refresh_at = min(self.refresh_at, now)
        self.expires_at = min(self.expires_at, now)
