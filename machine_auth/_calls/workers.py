"""Calls that wait their turn for a few short-lived threads.

`ThreadPoolExecutor` would not do. Its threads stay for ever, delay the exit of the process, and are
missing in a forked child, and its queue has no limits.
"""

import functools
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from machine_auth._common.concurrency import ForkSafe, start_thread
from machine_auth._common.errors import LoadError

JobT = TypeVar("JobT")
ResultT = TypeVar("ResultT")

MAX_WAITING = 1000


@dataclass(frozen=True, slots=True)
class Dequeued(Generic[JobT]):
    """A job that has left its queue, either to be done or to be failed with `rejection`."""

    job: JobT
    rejection: LoadError | None = None


class WorkerPool(ForkSafe, ABC, Generic[JobT, ResultT]):
    """Runs the threads. A subclass keeps the queue, under `lock`, and says what is next."""

    def __init__(self, max_workers: int = 8) -> None:
        super().__init__()
        self._max_workers = max_workers
        self._workers = 0

    @abstractmethod
    def _dequeue(self, *, has_worker: bool) -> Dequeued[JobT] | None:
        """Take the first job that can be done or must be failed. The caller holds the lock."""

    @abstractmethod
    def _call(self, job: JobT) -> ResultT | LoadError:
        """Make the job's call. This must not raise."""

    @abstractmethod
    def _finish(self, job: JobT, outcome: ResultT | LoadError) -> None:
        """Hand over the outcome of a job that was not rejected."""

    @abstractmethod
    def _reject(self, job: JobT, rejection: LoadError) -> None:
        """Hand over the reason that a job will not be done."""

    def after_fork(self) -> None:
        """The parent's threads do not exist in the child."""
        super().after_fork()
        self._workers = 0

    def _start_workers(self) -> None:
        """Start a thread for each job that can be done now."""
        while job := self._next_job(is_worker=False):
            try:
                start_thread(functools.partial(self._work, job, os.getpid()), "load")
            except RuntimeError as error:
                with self.lock:
                    self._workers -= 1
                self._finish(job, LoadError(f"could not start a thread: {error}"))

    def _work(self, job: JobT | None, pid: int) -> None:
        """Do jobs until none is ready."""
        # Unlike a real thread, a green one survives a fork. Its job is then the parent's.
        while job:
            outcome = self._call(job)
            if os.getpid() == pid:
                self._finish(job, outcome)
            if os.getpid() != pid:
                return
            job = self._next_job(is_worker=True)
            if job:
                self._start_workers()  # The last job may have made room for several.

    def _next_job(self, *, is_worker: bool) -> JobT | None:
        """Return a job to do, after failing any that will not be done.

        This also keeps the count of workers. A caller that is not a worker must start one for the
        job that it gets, and a worker that gets None must end.
        """
        while True:
            with self.lock:
                other_workers = self._workers - 1 if is_worker else self._workers
                dequeued = self._dequeue(has_worker=other_workers < self._max_workers)
                if dequeued is None:
                    self._workers = other_workers
                    return None
                if dequeued.rejection is None:
                    self._workers = other_workers + 1
                    return dequeued.job
            self._reject(dequeued.job, dequeued.rejection)
