"""A hard time limit on blocking work that has none of its own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from machine_auth._common import threads
from machine_auth._common.errors import LoadError

T = TypeVar("T")

# Python cannot stop a thread. Past this many stuck ones, we stop making more.
_MAX_STUCK = 3


class Deadline:
    """Runs work on a daemon thread, and gives up on it after a fixed time."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._stuck: list[threading.Thread] = []
        self._extensions = 0

    def extend(self) -> None:
        """Grant the work under way another period, because it is getting somewhere."""
        self._extensions += 1

    def run(self, work: Callable[[], T]) -> T:
        """Return or raise what `work` does, or raise LoadError when the time is up."""
        self._stuck = [thread for thread in self._stuck if thread.is_alive()]
        if len(self._stuck) >= _MAX_STUCK:
            raise LoadError(f"{len(self._stuck)} earlier attempts timed out and are still stuck")
        outcome: Future[T] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        worker = threads.start(attempt, "io")
        while worker and not outcome.done():
            extensions = self._extensions
            worker.join(self.seconds)
            if not outcome.done() and extensions == self._extensions:
                self._stuck.append(worker)
                raise LoadError(f"timed out: no full answer within {self.seconds:g} s")
        return outcome.result()
