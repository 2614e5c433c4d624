"""Keeps the library's time limits on I/O from failing a test on a busy machine."""

import contextlib
import math
from unittest import mock

from machine_auth._common import concurrency
from tests.support.clocks import eventually

# A suspended limit is this long, so that a test that hangs still ends.
SUSPENDED = 60
REDIS_SOCKET_TIMEOUTS = ["READ_TIMEOUT", "_SENTINEL_TIMEOUT"]


class TimeLimits:
    """While this is installed, a call times out only inside `enforced`."""

    def __init__(self):
        self.longest_enforced = 0

    @contextlib.contextmanager
    def installed(self):
        def get_seconds(deadline):
            seconds = vars(deadline)["seconds"]
            return seconds if seconds <= self.longest_enforced else max(seconds, SUSPENDED)

        def set_seconds(deadline, seconds):
            vars(deadline)["seconds"] = seconds

        with (
            mock.patch.object(
                concurrency.Deadline, "seconds", property(get_seconds, set_seconds), create=True
            ),
            mock.patch.multiple(
                "machine_auth.revocation._redis.connection",
                **dict.fromkeys(REDIS_SOCKET_TIMEOUTS, SUSPENDED),
            ),
        ):
            yield self

    @contextlib.contextmanager
    def enforced(self, up_to=math.inf):
        """Apply the real limits. Use it only around calls that the test expects to time out."""
        self.longest_enforced = up_to
        try:
            yield
        finally:
            self.longest_enforced = 0


class ReadTimer:
    """A clock, moved by hand, for how long a read of the revocation list has taken."""

    def __init__(self):
        self.elapsed = 0
        self.seen_by_time_limit = 0

    def monotonic(self):
        return self.elapsed

    def advance(self, seconds):
        """Call this within the read. It returns once the time limit has seen the new time."""
        self.elapsed += seconds
        eventually(lambda: self.seen_by_time_limit == self.elapsed)

    @contextlib.contextmanager
    def installed(self):
        def read_by_time_limit():
            self.seen_by_time_limit = self.elapsed
            return self.seen_by_time_limit

        with (
            mock.patch.multiple(
                concurrency, real_monotonic=read_by_time_limit, _CLOCK_CHECK_INTERVAL=0.01
            ),
            mock.patch("machine_auth.revocation._base.real_monotonic", self.monotonic),
        ):
            yield self
