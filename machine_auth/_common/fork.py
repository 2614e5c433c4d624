"""A forked child has none of its parent's threads, but inherits the locks that they held."""

import os
import threading
import weakref


class ForkSafe:
    """Owns a lock that is new in each forked child."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        _instances.add(self)

    def _after_fork(self) -> None:
        self._lock = threading.Lock()


def _reset_child() -> None:
    for instance in list(_instances):
        instance._after_fork()


_instances: weakref.WeakSet[ForkSafe] = weakref.WeakSet()

# Hold this around work that takes locks we cannot replace, such as a lazy import.
no_fork = threading.Lock()

if hasattr(os, "register_at_fork"):  # pragma: no branch
    os.register_at_fork(
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )
    os.register_at_fork(after_in_child=_reset_child)
