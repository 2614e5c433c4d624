"""The one difference between sync and async: how to wait for work on another thread.

Logic that may have to wait is written once, as a generator that yields a `Wait` each time. `run`
drives such a generator in sync code, and `arun` in async code.
"""

import asyncio
import contextlib
import math
from collections.abc import Generator
from concurrent.futures import Future
from typing import NamedTuple, TypeAlias, TypeVar, cast

T = TypeVar("T")


class Wait(NamedTuple):
    """Wait for this future, for so many seconds at most. It has no result and no exception."""

    future: Future[None]
    timeout: float = math.inf


Waiting: TypeAlias = Generator[Wait, None, T]


def shared_future() -> Future[None]:
    """Return a future that no waiter can cancel, since others may wait for it too."""
    future: Future[None] = Future()
    future.set_running_or_notify_cancel()
    return future


def run(steps: Waiting[T]) -> T:
    """Drive the generator, blocking this thread for each wait."""
    try:
        while True:
            future, timeout = next(steps)
            with contextlib.suppress(TimeoutError):
                future.result(None if timeout == math.inf else timeout)
    except StopIteration as finished:
        return cast(T, finished.value)


async def arun(steps: Waiting[T]) -> T:
    """Drive the generator on asyncio or trio. A waiter holds no thread."""
    try:
        while True:
            wait = next(steps)
            await (_wait_on_asyncio(wait) if is_on_asyncio() else _wait_on_trio(wait))
    except StopIteration as finished:
        return cast(T, finished.value)


def is_on_asyncio() -> bool:
    """Tell whether the running coroutine is an asyncio task. If not, trio is running it."""
    try:
        return asyncio.current_task() is not None
    except RuntimeError:
        return False


async def _wait_on_asyncio(wait: Wait) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(None if wait.timeout == math.inf else wait.timeout):
            await asyncio.wrap_future(wait.future)


async def _wait_on_trio(wait: Wait) -> None:
    import trio  # It is already loaded, since it is running this coroutine.

    done = trio.Event()
    loop = trio.lowlevel.current_trio_token()

    def wake(_: Future[None]) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            loop.run_sync_soon(done.set)

    wait.future.add_done_callback(wake)
    with trio.move_on_after(wait.timeout):
        await done.wait()
