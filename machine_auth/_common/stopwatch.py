"""The clock for ages. The monotonic one stands still in a suspend, and the wall one can go back."""

import time

# Goes on through a suspend, where the platform has it, but not through a snapshot.
_BOOT_CLOCK = getattr(time, "CLOCK_BOOTTIME", None)
_TOLERANCE = 0.1  # two clocks cannot be read at one instant


class Stopwatch:
    """Runs with the steady clock, and jumps ahead whenever the wall clock does."""

    def __init__(self) -> None:
        # The least and most that the wall clock is ahead of the steady one, and the sum of its
        # jumps forward. One tuple, so that threads need no lock.
        lead = _wall_lead()
        self._state = (lead - _TOLERANCE, lead + _TOLERANCE, 0.0)

    def now(self) -> float:
        """Return seconds since some moment in the past."""
        least, most, skipped = self._state
        steady = time.monotonic() if _BOOT_CLOCK is None else time.clock_gettime(_BOOT_CLOCK)
        if least < time.time() - steady < most:
            return steady + skipped
        lead = _wall_lead()
        skipped += max(lead - (least + most) / 2, 0)
        self._state = (lead - _TOLERANCE, lead + _TOLERANCE, skipped)
        return _steady() + skipped

    def slept(self) -> float:
        """Return a count that grows only while the process sleeps, when timeouts stand still."""
        return self.now() - time.monotonic()


def _steady() -> float:
    return time.monotonic() if _BOOT_CLOCK is None else time.clock_gettime(_BOOT_CLOCK)


def _wall_lead() -> float:
    # The middle of three, since a thread that is paused between two readings sees a false jump.
    return sorted(time.time() - _steady() for _ in range(3))[1]
