"""Clocks that tests move by hand, and ways to wait for an event without guessing a delay."""

import contextlib
import threading
import time
from unittest import mock

# The modules that measure ages. Time limits on I/O do not go through them, and stay real.
AGING_MODULES = ["_common.stopwatch", "_http.refusal", "client._lifetimes"]


class Clock:
    """Call it for the wall clock. It also stands in for the `time` module."""

    def __init__(self, now=1_800_000_000):
        self.now = now
        self.elapsed = self.suspended = 0

    def __call__(self):
        return self.now

    time = __call__

    def monotonic(self):
        return self.elapsed

    def clock_gettime(self, _):
        return self.elapsed + self.suspended

    def advance(self, seconds):
        self.now += seconds
        self.elapsed += seconds

    @contextlib.contextmanager
    def installed(self):
        with contextlib.ExitStack() as stack:
            for module in AGING_MODULES:
                stack.enter_context(mock.patch(f"machine_auth.{module}.time", self))
            stack.enter_context(
                mock.patch("machine_auth._common.stopwatch.real_monotonic", self.monotonic)
            )
            yield self


class RunningClock(Clock):
    """Once it is started, real time passes for it too, and so does a real pause of the process."""

    started_at = None

    def start(self):
        self.started_at = time.monotonic()

    def real_seconds(self):
        return 0 if self.started_at is None else time.monotonic() - self.started_at

    def time(self):
        return self.now + self.real_seconds()

    def monotonic(self):
        return self.elapsed + self.real_seconds()

    def clock_gettime(self, _):
        return self.monotonic()


def library_threads(name="machine-auth"):
    return [thread for thread in threading.enumerate() if thread.name.startswith(name)]


def settle(name="machine-auth-load"):
    """Wait for the loads that are under way in the background."""
    for thread in library_threads(name):
        thread.join(20)
        assert not thread.is_alive()


def eventually(condition, seconds=30):
    """Poll another process, which cannot signal us."""
    give_up_at = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < give_up_at, "the condition never came to hold"
        time.sleep(0.02)
