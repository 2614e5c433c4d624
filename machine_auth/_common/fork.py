"""A forked child has none of its parent's threads, but inherits the locks that they held."""

import os
import threading
import weakref


class ForkSafe:
    """Owns a lock that is new in each forked child.

    Never wait, log or start a thread while holding it. A lock from before gevent or eventlet
    patched is the system's: with its holder switched out, the next taker stops the process.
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
