"""Runs a function in a forked child."""

import os
import signal
import warnings


def in_child(function):
    """Return what the function returns, as text. A child that hangs or fails gives ''."""
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # forking with threads is the point
        pid = os.fork()
    if pid == 0:
        try:
            signal.alarm(20)
            os.write(writing, str(function()).encode())
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading) as pipe:
        result = pipe.read()
    os.waitpid(pid, 0)
    return result
