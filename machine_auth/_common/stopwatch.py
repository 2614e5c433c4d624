"""The clock for ages. The monotonic one stands still in a suspend, and the wall one can go back."""

import time

from machine_auth._common.clock import real_monotonic

# Goes on through a suspend, where the platform has it, but not through a snapshot.
_BOOT_CLOCK = getattr(time, "CLOCK_BOOTTIME", None)
_TOLERANCE = 0.1  # two clocks cannot be read at one instant
_AGREEMENT = 0.01  # how close two readings must be to confirm each other


class Stopwatch:
    """Runs with a monotonic clock, and jumps ahead whenever the wall clock does."""

    def __init__(self) -> None:
        # The least and most that the wall clock is ahead of the monotonic one, and the sum of its
        # jumps forward. One tuple, so that threads need no lock.
        _, offset, _ = _wall_clock_offsets()
        self._state = (offset - _TOLERANCE, offset + _TOLERANCE, 0.0)

    def now(self) -> float:
        """Return seconds since some moment in the past."""
        least, most, skipped = self._state
        monotonic = _monotonic()
        if least < time.time() - monotonic < most:
            return monotonic + skipped
        return self._follow_wall_clock((least + most) / 2, skipped)

    def slept(self) -> float:
        """Return a count that grows only while the process sleeps, when timeouts stand still."""
        return self.now() - real_monotonic()

    def _follow_wall_clock(self, old_offset: float, skipped: float) -> float:
        """Count a jump of the wall clock, and return the time."""
        lowest, offset, highest = _wall_clock_offsets()
        # A clock that moves each time it is read, as some tests make it, would age every value
        # past its life while it loads.
        if min(offset - lowest, highest - offset) < _AGREEMENT:
            skipped += max(offset - old_offset, 0)
            self._state = (offset - _TOLERANCE, offset + _TOLERANCE, skipped)
        return _monotonic() + skipped


def _monotonic() -> float:
    return real_monotonic() if _BOOT_CLOCK is None else time.clock_gettime(_BOOT_CLOCK)


def _wall_clock_offsets() -> list[float]:
    # Three, since a thread that is paused between reading the two clocks sees a false jump.
    return sorted(time.time() - _monotonic() for _ in range(3))
