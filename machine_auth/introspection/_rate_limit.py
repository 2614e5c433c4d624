"""The limit on the calls that tokens cause which the issuer does not accept."""

# The limit allows a burst of this many seconds' worth of calls.
_BURST_SECONDS = 4


class RateLimit:
    """A token bucket, counted in calls. It has no lock, so its owner must hold one."""

    def __init__(self, per_second: float, now: float) -> None:
        self._per_second = per_second
        self._capacity = max(per_second * _BURST_SECONDS, 1)
        self._available = self._capacity
        self._refilled_at = now

    def seconds_until_available(self, now: float) -> float:
        """Return 0 if a call may be made now."""
        self.refund((now - self._refilled_at) * self._per_second)
        self._refilled_at = now
        return max(1 - self._available, 0) / self._per_second

    def charge(self) -> None:
        """Count one call, even if that overdraws the bucket."""
        self._available -= 1

    def refund(self, calls: float) -> None:
        """Put calls back."""
        self._available = min(self._available + calls, self._capacity)
