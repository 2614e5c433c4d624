"""Calls to a user's own functions that load something, such as from a database."""

import inspect
import sys
from collections.abc import Callable
from typing import TypeVar

from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.text import one_line

T = TypeVar("T")


def checked_callback(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """Require a function that can run on a thread."""
    if not callable(function):
        raise ConfigurationError(f"{name} must be a function")
    if any(map(inspect.iscoroutinefunction, (function, type(function).__call__))):
        raise ConfigurationError(
            f"{name} must be a plain function, not an async one: it runs on a thread of its own, "
            "so it may block. Use a synchronous client there, or call asyncio.run in it"
        )
    return function


def call_callback(name: str, call: Callable[[], T]) -> T:
    """Make the call, on a thread that will end with it. Raise LoadError if it fails."""
    try:
        return call()
    except LoadError:
        raise
    except ConfigurationError as error:  # Our own messages hold no secret.
        raise LoadError(f"{name} raised ConfigurationError: {one_line(str(error))}") from error
    except Exception as error:  # A database's message may hold its password.
        raise LoadError(f"{name} raised {type(error).__name__}") from error
    finally:
        _close_django_connections()


def wrong_result(name: str, result: object, expected: str) -> LoadError:
    """Return the error for a function that has returned the wrong kind of thing."""
    if inspect.iscoroutine(result):
        result.close()  # It will never be awaited.
    kind = "None" if result is None else f"a {type(result).__name__}"
    return LoadError(f"{name} returned {kind}, not {expected}")


def _close_django_connections() -> None:
    """Django opens a connection for each thread, and closes it only at the end of a request."""
    databases, conf = sys.modules.get("django.db"), sys.modules.get("django.conf")
    if databases and conf and conf.settings.configured:
        databases.connections.close_all()
