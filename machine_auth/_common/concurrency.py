"""Background threads and time limits, in a process that may fork or be patched by gevent.

A forked child has none of its parent's threads, but it inherits the locks that they held. gevent
and eventlet replace the socket and TLS classes, often after the app has been loaded.
"""

import math
import os
import socket
import ssl
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, NamedTuple, TypeVar

from machine_auth._common.clock import real_monotonic, run_with_callers_clock
from machine_auth._common.errors import LoadError
from machine_auth._common.stopwatch import Stopwatch

T = TypeVar("T")

# Python cannot stop a thread. One is stuck if it still runs a second after it has timed out. Once
# this many are, we wait for so many seconds after each attempt that gets stuck too. They may never
# end, so we do not wait for that.
_STUCK_AFTER = 1
_MAX_STUCK = 3
_WAIT_AFTER_STUCK = 300
# Work that must not overlap is given up once it has hung for this many time limits.
_GIVE_UP_AFTER = 3
# The system's timers stand still while the computer sleeps, so we read the clock this often.
_CLOCK_CHECK_INTERVAL = 1


class ForkSafe:
    """A base class for objects with a lock, which is replaced in each forked child.

    Never wait, log or start a thread while holding the lock. If it was made before gevent or
    eventlet patched the process, it is a real system lock. Should its holder be switched out, the
    next green thread that wants it would block the whole process.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        _instances.add(self)

    def after_fork(self) -> None:
        """In the child, forget what the parent's other threads were doing."""
        self.lock = threading.Lock()


def _reset_child() -> None:
    for instance in list(_instances):
        instance.after_fork()


_instances: weakref.WeakSet[ForkSafe] = weakref.WeakSet()

# Hold this around work that takes locks we cannot replace, such as a lazy import.
# Re-entrant, because under gevent such work may switch green threads, or fork a helper itself.
no_fork = threading.RLock()


# Functions, not bound methods: eventlet swaps the lock for one of its own when it patches.
def _hold_forks() -> None:
    no_fork.acquire()


def _allow_forks() -> None:
    no_fork.release()


if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(
        before=_hold_forks, after_in_parent=_allow_forks, after_in_child=_allow_forks
    )
    os.register_at_fork(after_in_child=_reset_child)


def start_thread(work: Callable[[], object], name: str) -> threading.Thread | None:
    """Run the work on a new daemon thread, or raise RuntimeError.

    Some Pythons refuse to start a thread in an `atexit` handler. In that case the work is done at
    once on the calling thread, and None is returned.
    """
    thread = threading.Thread(
        target=run_with_callers_clock, args=(work,), name=f"machine-auth-{name}", daemon=True
    )
    try:
        thread.start()
    except RuntimeError:
        if threading.main_thread().is_alive():
            raise
    else:
        return thread
    work()
    return None


class _TimedOut(NamedTuple):
    """Work that was still running when its time was up. The times are on the stopwatch."""

    thread: threading.Thread
    started_at: float
    timed_out_at: float


class Deadline:
    """Runs work on a daemon thread, and gives up on it after a fixed time.

    is_exclusive: whether work first waits, within its own time, for work that has timed out. Its
        owner must then never call `run` twice at once.
    """

    def __init__(self, seconds: float, *, is_exclusive: bool = False) -> None:
        self.seconds = seconds
        self._is_exclusive = is_exclusive
        self._timed_out: list[_TimedOut] = []
        self._stopwatch = Stopwatch()
        self._extended_at = -math.inf

    def extend(self) -> None:
        """Give the work under way its whole time again, because it is getting somewhere."""
        self._extended_at = self._now()

    def run(self, work: Callable[[], T]) -> T:
        """Return or raise what `work` does, or raise LoadError when the time is up."""
        started_at, seconds = self._now(), self.seconds
        self._timed_out = [each for each in self._timed_out if each.thread.is_alive()]
        self._refuse_if_many_are_stuck()
        if self._is_exclusive and self._timed_out:
            self._wait_for_earlier_work(started_at)
        outcome: Future[T] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        work_began_at = self._stopwatch.now()
        if worker := start_thread(attempt, "io"):
            # Not `is_alive`, which under gevent lets all other green threads run first.
            self._join(worker, outcome.done, lambda: max(started_at, self._extended_at) + seconds)
            if not outcome.done():
                self._timed_out.append(_TimedOut(worker, work_began_at, self._stopwatch.now()))
                raise self.timed_out()
        return outcome.result()

    def timed_out(self) -> LoadError:
        """Return the error for work that has used its time up."""
        return LoadError(f"timed out: no full answer within {self.seconds:g} s")

    def _refuse_if_many_are_stuck(self) -> None:
        now = self._stopwatch.now()
        timeouts = (each.timed_out_at for each in self._timed_out)
        stuck_since = [time for time in timeouts if now - time >= _STUCK_AFTER]
        if len(stuck_since) >= _MAX_STUCK and now < max(stuck_since) + _WAIT_AFTER_STUCK:
            raise LoadError(f"{len(stuck_since)} earlier attempts timed out and are still stuck")

    def _wait_for_earlier_work(self, started_at: float) -> None:
        """Return once the latest work has ended or is given up, or raise when our time is up."""
        thread, work_began_at, timed_out_at = self._timed_out[-1]
        # Work that was frozen with the process looks as if it had hung, so it gets a moment more.
        gives_up_at = max(
            work_began_at + _GIVE_UP_AFTER * self.seconds,
            timed_out_at + min(_STUCK_AFTER, self.seconds),
        )
        until_given_up = gives_up_at - self._stopwatch.now()
        ends_at = started_at + min(until_given_up, self.seconds)
        self._join(thread, lambda: not thread.is_alive(), lambda: ends_at)
        if thread.is_alive() and until_given_up >= self.seconds:
            raise LoadError("an earlier call has timed out, and has not returned yet")

    def _join(
        self, thread: threading.Thread, is_done: Callable[[], bool], ends_at: Callable[[], float]
    ) -> None:
        while not is_done() and (time_left := ends_at() - self._now()) > 0:
            thread.join(min(time_left, _CLOCK_CHECK_INTERVAL))

    def _now(self) -> float:
        """Return the real time, with any for which the computer slept or was a snapshot."""
        return real_monotonic() + self._stopwatch.slept()


class RecreatedAfterPatching(Generic[T]):
    """Caches what `make` returns, and calls it again once gevent or eventlet has patched.

    A socket or TLS context from before the patching would block every green thread.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._value: T | None = None
        self._made_with: object = None

    def get(self) -> T:
        """Return the value, made on first use."""
        classes = (socket.socket, ssl.SSLContext)
        if self._value is None or self._made_with != classes:
            self._value = self._make()
            self._made_with = classes
        return self._value
