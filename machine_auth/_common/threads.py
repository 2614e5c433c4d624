"""Our threads are all daemons, and short-lived."""

import threading
from collections.abc import Callable


def start(work: Callable[[], object], name: str) -> threading.Thread | None:
    """Run the work on a new thread, or raise RuntimeError.

    In an `atexit` handler some Pythons start no threads. There it is done at once, on this one.
    """
    thread = threading.Thread(target=work, name=f"machine-auth-{name}", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        if threading.main_thread().is_alive():
            raise
    else:
        return thread
    work()
    return None
