"""A process whose time and threads come from a seed, so that any order of events can be replayed.

The library's threads are real, but only one of them runs at a time, until it waits. Time moves only
when none can run. Requests are coroutines, so they need no thread.
"""

import contextlib
import logging
import math
import threading
from types import SimpleNamespace
from unittest import mock

EPOCH = 1_800_000_000


def held_lock():
    """Return a lock for one thread to wait on until another releases it."""
    lock = threading.Lock()
    lock.acquire()
    return lock


class Task:
    """A thread or a request. It can go on once `condition` holds or its timer has run out."""

    def __init__(self):
        self.is_done, self.condition, self.wakes_at = False, lambda: True, math.inf


class Thread(Task):
    """Stands in for `threading.Thread`."""

    def __init__(self, process, target, args, name, daemon):
        super().__init__()
        self.process, self.is_load, self.turn = process, name.endswith("load"), held_lock()
        self.work = lambda: target(*args)

    def start(self):
        self.process.tasks.append(self)
        self.process.loads += self.is_load
        parent = self.process.current
        self.load_started_at = self.process.now if self.is_load else parent.load_started_at
        self.request = parent if isinstance(parent, Request) else parent.request
        threading.Thread(target=self.main, daemon=True).start()

    def main(self):
        self.turn.acquire()
        try:
            self.work()
        except BaseException as error:
            self.process.crashes.append(error)
        self.is_done = True
        self.process.turn.release()

    def resume(self):
        self.turn.release()
        assert self.process.turn.acquire(timeout=60), "a thread waits for something real"

    def is_alive(self):
        return not self.is_done

    def join(self, timeout):
        self.process.block(timeout, lambda: self.is_done)


class Request(Task):
    def __init__(self, process, coroutine):
        super().__init__()
        self.process, self.coroutine = process, coroutine
        self.arrived_at, self.result = process.now, None

    def resume(self):
        try:
            wait = self.coroutine.send(None)
        except StopIteration as finished:
            self.is_done, self.result = True, finished.value
            self.process.on_answer(self)
        else:
            self.condition = wait.future.done
            self.wakes_at = self.process.monotonic() + wait.timeout


class Suspend:
    """Hands what a request waits for to `Request.resume`."""

    def __init__(self, wait):
        self.wait = wait

    def __await__(self):
        yield self.wait


class Process:
    """`now` is the time that ages go by. It also stands in for the `time` module."""

    def __init__(self, random):
        self.random, self.on_answer = random, None
        self.now = self.slept = self.set_back = 0.0
        self.tasks, self.crashes, self.loads = [], [], 0
        self.current, self.turn = None, held_lock()

    def monotonic(self):
        return self.now - self.slept

    def clock_gettime(self, _):
        return self.monotonic()

    def time(self):
        return EPOCH + self.now - self.set_back

    @property
    def requests(self):
        return [task for task in self.tasks if isinstance(task, Request)]

    @property
    def running_loads(self):
        return [task for task in self.tasks if isinstance(task, Thread) and task.is_load]

    def send(self, coroutine):
        self.tasks.append(Request(self, coroutine))
        return self.tasks[-1]

    def block(self, seconds, condition=lambda: False):
        """Call this on one of the library's threads, to let the others run."""
        thread = self.current
        # A real timer never fires early, whatever the rounding of these sums.
        thread.condition, thread.wakes_at = condition, self.monotonic() + seconds + 1e-6
        self.turn.release()
        thread.turn.acquire()

    def freeze(self, seconds, *, timers_stand_still):
        """Let time pass while nothing runs. Timers stand still in a sleep or a snapshot."""
        self.now += seconds
        self.slept += seconds * timers_stand_still

    def run(self, seconds=math.inf, until=lambda: False):
        ends_at = self.now + seconds
        while not until():
            timer = self.monotonic() + 1e-9
            if ready := [t for t in self.tasks if t.wakes_at <= timer or t.condition()]:
                self.current = self.random.choice(ready)
                self.current.resume()
                if self.current.is_done:
                    self.tasks.remove(self.current)
                if self.crashes:
                    raise self.crashes[0]
            elif self.now >= ends_at:
                return
            else:
                next_timer = min((task.wakes_at for task in self.tasks), default=math.inf)
                self.now = min(next_timer + self.slept, ends_at)
                assert self.now < math.inf, "a request waits for ever"

    @contextlib.contextmanager
    def installed(self):
        threads = SimpleNamespace(Thread=lambda **given: Thread(self, **given), Lock=threading.Lock)
        replacements = {
            "_common.concurrency.threading": threads,
            "_common.concurrency.real_monotonic": self.monotonic,
            "_common.stopwatch.real_monotonic": self.monotonic,
            "_common.stopwatch.time": self,
            "_refresh.value.random": self.random,
            "_refresh.waiting._wait_on_trio": Suspend,
            "client._lifetimes.time": self,
            "introspection._scheduler.random": self.random,
            "revocation._base.real_monotonic": self.monotonic,
        }
        with contextlib.ExitStack() as stack:
            for name, replacement in replacements.items():
                stack.enter_context(mock.patch(f"machine_auth.{name}", replacement))
            stack.enter_context(
                mock.patch.object(logging.getLogger("machine_auth"), "disabled", True)
            )
            try:
                yield self
            finally:
                self.on_answer = lambda request: None
                self.run(until=lambda: not self.tasks)
