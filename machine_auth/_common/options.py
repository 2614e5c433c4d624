"""Checks for the options that users pass. Each failure names the option and the fix."""

import contextlib
import importlib
import inspect
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from machine_auth._common.errors import ConfigurationError

F = TypeVar("F", bound=Callable[..., object])

# Far beyond any sensible duration, and within what timers and datetimes can hold.
_MAX_SECONDS = 1e9


def text(name: str, value: object) -> str:
    """Require a non-empty string with nothing around it."""
    if not isinstance(value, str) or not value or value != value.strip():
        raise ConfigurationError(f"{name} must be a non-empty string with no space around it")
    return value


def strings(name: str, value: object, *, allow_empty: bool = False) -> tuple[str, ...]:
    """Require one string or several. A bare string is one item, never its characters."""
    if isinstance(value, str):
        value = (value,)
    if not isinstance(value, Iterable) or isinstance(value, bytes | Mapping):
        raise ConfigurationError(f"{name} must be a string or a list of strings")
    items = tuple(text(f"each item of {name}", item) for item in value)
    if not items and not allow_empty:
        raise ConfigurationError(f"{name} is empty: give at least one value")
    return items


def seconds(name: str, value: object, *, allow_zero: bool = False) -> float:
    """Require a duration."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not 0 <= value <= _MAX_SECONDS
        or (value == 0 and not allow_zero)
    ):
        least = "0 or more" if allow_zero else "more than 0"
        raise ConfigurationError(f"{name} must be a number of seconds: {least}, at most 1e9")
    return value


def header_name(name: str, value: object) -> str:
    """Require no underscore: WSGI cannot tell one from a hyphen, and most servers drop it."""
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z0-9-]+", value):
        raise ConfigurationError(f"{name} must be a name of letters, digits and hyphens")
    return value


def rate(name: str, value: object) -> float:
    """Require a number of times a second."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ConfigurationError(f"{name} must be a number above 0")
    return value


def count(name: str, value: object, *, minimum: int) -> int:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, int) or value < minimum:
        raise ConfigurationError(f"{name} must be a whole number, {minimum} or more")
    return value


def flag(name: str, value: object) -> bool:
    """Require True or False, so that None or an empty setting cannot switch a check off."""
    if not isinstance(value, bool):
        raise ConfigurationError(f"{name} must be True or False")
    return value


def plain_function(name: str, value: F) -> F:
    """Require something that can be called and need not be awaited."""
    if not callable(value) or inspect.iscoroutinefunction(value):
        raise ConfigurationError(f"{name} must be a plain function, not an async one")
    return value


def json_object(name: str, value: object) -> bytes:
    """Require a dict that JSON can hold, and return that JSON."""
    if isinstance(value, Mapping):
        with contextlib.suppress(TypeError, ValueError, RecursionError):
            return json.dumps(
                dict(value), separators=(",", ":"), allow_nan=False, ensure_ascii=False
            ).encode()
    raise ConfigurationError(
        f"{name} must be a dict of JSON values: text, finite numbers, booleans, None, lists, dicts"
    )


def require_extra(module: str, *extras: str) -> None:
    """Import the module, or raise ImportError and name the extras that hold it."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        choices = " or ".join(f"machine-auth[{extra}]" for extra in extras)
        raise ModuleNotFoundError(
            f"{module} cannot be imported: install {choices}, "
            f"for example with pip install '.[{extras[0]}]' in a clone",
            name=module,
        ) from error
