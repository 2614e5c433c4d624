"""From the `MACHINE_AUTH` setting to a guard and a maker of users."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from asgiref.sync import async_to_sync, iscoroutinefunction
from django.conf import settings
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.utils.module_loading import import_string

from machine_auth._common.errors import ConfigurationError
from machine_auth._core.multi import AnyVerifier
from machine_auth._core.verifier import Verifier
from machine_auth._http.assembly import guard_for
from machine_auth._http.guard import Guard

_VERIFIER_KEYS = [name.upper() for name in inspect.signature(Verifier).parameters]
_GUARD_KEYS = ["EXCLUDE", "REQUIRED", "ON_ERROR", "RULES", "TOKEN_HEADER", "BINDING", "METADATA"]
_KNOWN_KEYS = ["VERIFIER", *_GUARD_KEYS, "USER", *_VERIFIER_KEYS]
_IMPORTABLE_KEYS = (
    "VERIFIER",
    "ON_ERROR",
    "RULES",
    "USER",
    "KEYS",
    "CHECK",
    "REVOCATIONS",
    "CLOCK",
    "INTROSPECTION",
    "BINDING",
    "METADATA",
)


class _Setting(NamedTuple):
    guard: Guard
    user: Callable[..., Any] | None


def get_verifier() -> AnyVerifier:
    """Return the verifier that `MACHINE_AUTH` describes, for `stats()`, `prefetch()` or tests."""
    return current_guard().verifier


def current_guard() -> Guard:
    """Return the one guard, so that the middleware and DRF share its keys and its cache."""
    return _current().guard


def user_function() -> Callable[..., Any] | None:
    """Return the `USER` function, if there is one."""
    return _current().user


def token_header() -> str | None:
    """Return `TOKEN_HEADER`, without building a verifier: a schema is often made with none."""
    name: str | None = getattr(settings, "MACHINE_AUTH", {}).get("TOKEN_HEADER")
    return name


def as_sync(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function from the setting be async."""
    return async_to_sync(function) if iscoroutinefunction(function) else function


@functools.cache
def _current() -> _Setting:
    config = getattr(settings, "MACHINE_AUTH", {})
    try:
        if not isinstance(config, Mapping):
            raise ConfigurationError("it must be a dict")
        config = {key: _resolved(key, value) for key, value in config.items()}
        user = config.get("USER")
        if user is not None and not callable(user):
            raise ConfigurationError("USER must be a function of the identity, or its dotted path")
        return _Setting(_guard_from(config), user)
    except ConfigurationError as error:
        raise ConfigurationError(f"the MACHINE_AUTH setting: {error}") from error.__cause__


@receiver(setting_changed)
def _forget_guard(*, setting: str, **_: object) -> None:
    if setting == "MACHINE_AUTH":
        _current.cache_clear()


def _resolved(key: str, value: object) -> Any:
    if key not in _KNOWN_KEYS:
        near = difflib.get_close_matches(str(key).upper(), _KNOWN_KEYS, n=1)
        raise ConfigurationError(f"{key!r} is unknown: use {' or '.join(near or _KNOWN_KEYS)}")
    if key == "RULES" and isinstance(value, Iterator):  # the setting may be read again
        raise ConfigurationError("RULES must be a list, not a generator")
    if key in _IMPORTABLE_KEYS and isinstance(value, str):
        try:
            return import_string(value)
        except ImportError as error:
            raise ConfigurationError(f"{key} is not a dotted path that can be imported") from error
    return value


def _guard_from(config: dict[str, Any]) -> Guard:
    options = {key.lower(): value for key, value in config.items() if key in _VERIFIER_KEYS}
    if "VERIFIER" not in config:
        verifier = Verifier(**options) if "issuer" in options else Verifier.from_env(**options)
    elif options:
        raise ConfigurationError(
            f"{', '.join(options).upper()} would be ignored beside VERIFIER: "
            "give these options to that verifier"
        )
    else:
        verifier = config["VERIFIER"]
    return guard_for(verifier, **{key.lower(): config[key] for key in _GUARD_KEYS if key in config})
