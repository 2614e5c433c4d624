"""Limits how many of a kind of load run at once, so that a thousand tenants cannot use up threads.

Tenants whose servers hang must not keep the others out. So a source whose last load hung, or found
no room, may use only some of the threads. The newest load goes first, because a thread comes free
within one time limit, and the oldest in a long queue would have given up by then.
"""

import enum
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from machine_auth._calls.workers import Dequeued, WorkerPool
from machine_auth._common.errors import LoadError
from machine_auth._common.stopwatch import Stopwatch

# A failure that took this many seconds counts as a hang. A quick one holds no thread for long.
_SLOW_FAILURE = 1


class _Priority(enum.Enum):
    """What became of a source's last load. The members are in the order in which they go."""

    NORMAL = enum.auto()
    REJECTED = enum.auto()
    HUNG = enum.auto()


@dataclass(slots=True, eq=False)
class PooledExecutor:
    """Runs the loads of one source in the pool. It is that source's `Executor`."""

    pool: "LoadPool"
    max_queue_time: float
    priority: _Priority = _Priority.NORMAL

    def submit(self, load: Callable[[], bool], reject: Callable[[LoadError], None]) -> None:
        """Call `load` now or later, or else `reject`."""
        self.pool.submit(_Job(self, load, reject, self.priority, self.pool.stopwatch.now()))


@dataclass(frozen=True, slots=True)
class _Job:
    executor: PooledExecutor
    load: Callable[[], bool]  # It returns whether it has succeeded.
    reject: Callable[[LoadError], None]
    priority: _Priority
    submitted_at: float


class LoadPool(WorkerPool[_Job, _Priority]):
    """The threads that the sources of many tenants share.

    what: names the loads in an error.
    reserved: how many of the threads are only for loads of normal priority.
    """

    def __init__(self, what: str, *, threads: int, reserved: int, max_queue_time: float) -> None:
        super().__init__(max_workers=threads)
        self.stopwatch = Stopwatch()
        self._what = what
        self._max_queue_time = max_queue_time
        self._unreserved = threads - reserved
        self._forget_jobs()

    def executor(self) -> PooledExecutor:
        """Make the executor for one source."""
        return PooledExecutor(self, self._max_queue_time)

    def submit(self, job: _Job) -> None:
        """Queue a job, and start it if there is room."""
        with self.lock:
            self._queues[job.priority].append(job)
        self._start_workers()

    def after_fork(self) -> None:
        """Forget the parent's loads, because its threads do not exist in the child."""
        super().after_fork()
        self._forget_jobs()

    def _forget_jobs(self) -> None:
        self._queues = {priority: deque[_Job]() for priority in _Priority}
        self._running_with_low_priority = 0

    def _dequeue(self, *, has_worker: bool) -> Dequeued[_Job] | None:
        now = self.stopwatch.now()
        for priority, queue in self._queues.items():
            if not queue:
                continue
            is_low = priority is not _Priority.NORMAL
            is_allowed = not is_low or self._running_with_low_priority < self._unreserved
            if has_worker and is_allowed:
                self._running_with_low_priority += is_low
                return Dequeued(queue.pop())
            if now - queue[0].submitted_at > self._max_queue_time:
                return Dequeued(queue.popleft(), LoadError(f"too many {self._what} are under way"))
        return None

    def _call(self, job: _Job) -> _Priority:
        started_at = self.stopwatch.now()
        has_failed = not job.load()
        has_hung = has_failed and self.stopwatch.now() - started_at >= _SLOW_FAILURE
        return _Priority.HUNG if has_hung else _Priority.NORMAL

    def _finish(self, job: _Job, outcome: _Priority | LoadError) -> None:
        with self.lock:
            self._running_with_low_priority -= job.priority is not _Priority.NORMAL
        if isinstance(outcome, LoadError):
            self._reject(job, outcome)
        else:
            job.executor.priority = outcome

    def _reject(self, job: _Job, rejection: LoadError) -> None:
        if job.priority is _Priority.NORMAL:
            job.executor.priority = _Priority.REJECTED
        job.reject(rejection)
