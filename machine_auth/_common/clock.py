"""The system's clocks, and all that the library knows about freezegun.

Users' tests freeze time. Tokens and the ages of cached values then follow the frozen clock, and
time limits stay real. time-machine needs no help with that. freezegun does, because it replaces
functions, stops the monotonic clock, and decides by the call stack which time to show.
"""

import sys
import time
from collections.abc import Callable

# freezegun shows the real time to any code that is within this many calls of `threading`.
_FRAMES_THAT_FREEZEGUN_INSPECTS = 5


def wall_time() -> float:
    """Return the Unix time. `time.time` is looked up at each call, since a test may replace it."""
    return time.time()


def is_wall_clock(function: object) -> bool:
    """Recognise `time.time` by its name, since freezegun may have replaced it before or since."""
    name = (getattr(function, "__module__", None), getattr(function, "__name__", None))
    return name in (("time", "time"), ("freezegun.api", "fake_time"))


def real_monotonic() -> float:
    """Read the clock that time limits go by. They run on while freezegun stops `time.monotonic`."""
    if getattr(time.monotonic, "__module__", None) == "freezegun.api":
        return float(sys.modules["freezegun.api"].real_monotonic())
    return time.monotonic()


def run_with_callers_clock(work: Callable[[], object], depth: int = 1) -> None:
    """Run the work of one of our threads so deep in its stack that it sees a frozen clock too."""
    if depth < _FRAMES_THAT_FREEZEGUN_INSPECTS:
        run_with_callers_clock(work, depth + 1)
    else:
        work()
