"""The `MACHINE_AUTH` setting, and where our middleware stands in the `MIDDLEWARE` setting."""

import contextlib
import difflib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from asgiref.sync import async_to_sync, iscoroutinefunction
from django.conf import settings
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.utils.module_loading import import_string

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.options import flag
from machine_auth._environment import note_options_in_code
from machine_auth._http.authenticator import Authenticator
from machine_auth._multi_issuer import AnyVerifier
from machine_auth._verifier import Verifier

_VERIFIER_KEYS = [name.upper() for name in inspect.signature(Verifier).parameters]
_MIDDLEWARE_KEYS = [name.upper() for name in inspect.signature(Authenticator).parameters]
_KNOWN_KEYS = [*_MIDDLEWARE_KEYS, "USER", "USER_ON_OPEN_PATHS", *_VERIFIER_KEYS]
_IMPORTABLE_KEYS = (
    "VERIFIER",
    "ON_ERROR",
    "ON_DECISION",
    "RULES",
    "USER",
    "KEYS",
    "CHECK",
    "REVOCATIONS",
    "CLOCK",
    "INTROSPECTION",
    "BINDING",
    "METADATA",
    "REGISTRY",
)
_OURS = "machine_auth.django._middleware.MachineAuthMiddleware"
# These set request.user, so after us they would turn a machine into the cookie's user.
SETS_USER = (
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.auth.middleware.RemoteUserMiddleware",
)


def get_verifier() -> AnyVerifier:
    """Return the verifier that the `MACHINE_AUTH` setting describes.

    The middleware and DRF use this same verifier. Call its `stats()` or `prefetch()`, or pass it to
    `fake_issuer` in a test.
    """
    return current_authenticator().verifier


@functools.cache
def current_authenticator() -> Authenticator:
    """Return the one authenticator, so that the middleware and DRF share its keys and its cache."""
    # These two are read now, so that a bad value stops start-up too.
    user_function()
    user_on_open_paths()
    with _reading_setting() as config:
        return _authenticator_from({key: _resolved(key, value) for key, value in config.items()})


@functools.cache
def user_function() -> Callable[..., Any] | None:
    """Return the `USER` function, if there is one."""
    with _reading_setting() as config:
        user: Callable[..., Any] | None = _resolved("USER", config.get("USER"))
        if user is not None and not callable(user):
            raise ConfigurationError("USER must be a function of the identity, or its dotted path")
        return user


@functools.cache
def user_on_open_paths() -> bool:
    """Tell whether a machine is `request.user` even where the site does not ask for a machine."""
    with _reading_setting() as config:
        return flag("USER_ON_OPEN_PATHS", config.get("USER_ON_OPEN_PATHS", True))


def should_choose_user_on_open_paths() -> bool:
    """Tell whether machines pass for users on people's pages, without the site having said so."""
    return (
        current_authenticator().has_open_paths
        and "USER_ON_OPEN_PATHS" not in getattr(settings, "MACHINE_AUTH", {})
        and bool(listed_before_ours(*SETS_USER))
    )


def token_header() -> str | None:
    """Return `TOKEN_HEADER`, without building a verifier: a schema is often made with none."""
    name: str | None = getattr(settings, "MACHINE_AUTH", {}).get("TOKEN_HEADER")
    return name


def as_sync(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function from the setting be async."""
    return async_to_sync(function) if iscoroutinefunction(function) else function


@contextlib.contextmanager
def _reading_setting() -> Iterator[Mapping[str, Any]]:
    """Yield `MACHINE_AUTH`, and name it in any ConfigurationError that the block raises."""
    config = getattr(settings, "MACHINE_AUTH", {})
    try:
        if not isinstance(config, Mapping):
            raise ConfigurationError("it must be a dict")
        yield config
    except ConfigurationError as error:
        raise ConfigurationError(f"the MACHINE_AUTH setting: {error}") from error.__cause__


@receiver(setting_changed)
def _forget_setting(*, setting: str, **_: object) -> None:
    if setting == "MACHINE_AUTH":
        current_authenticator.cache_clear()
        user_function.cache_clear()
        user_on_open_paths.cache_clear()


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
            message = f"{key} is not a dotted path that can be imported"
            if key == "REGISTRY":
                message += ': for a file, write MachineRegistry("machines.toml")'
            raise ConfigurationError(message) from error
    return value


def _authenticator_from(config: dict[str, Any]) -> Authenticator:
    options = {key.lower(): value for key, value in config.items() if key in _VERIFIER_KEYS}
    if "VERIFIER" not in config:
        verifier = _verifier_from(options)
    elif options:
        raise ConfigurationError(
            f"{', '.join(options).upper()} would be ignored beside VERIFIER: "
            "give these options to that verifier"
        )
    else:
        verifier = config["VERIFIER"]
    given = {key.lower(): config[key] for key in _MIDDLEWARE_KEYS if key in config}
    given["verifier"] = verifier
    return Authenticator(**given)


def _verifier_from(options: dict[str, Any]) -> Verifier:
    if "issuer" not in options:
        return Verifier.from_env(**options)
    note_options_in_code(options)
    return Verifier(**options)


def is_listed() -> bool:
    """Tell whether our middleware, or a subclass of it, is there at all."""
    return any(_OURS in _class_and_base_names(entry) for entry in settings.MIDDLEWARE or ())


def listed_after_ours(*class_paths: str) -> list[str]:
    """Return the entries after ours that are one of these classes, or derive from one."""
    return _subclasses_after_ours(settings.MIDDLEWARE or (), class_paths)


def listed_before_ours(*class_paths: str) -> list[str]:
    """Likewise for the entries before ours."""
    return _subclasses_after_ours(reversed(settings.MIDDLEWARE or ()), class_paths)


def has_exception_hook_after_ours() -> bool:
    """Tell whether a later middleware has a `process_exception`, which Django calls before ours."""
    later = itertools.dropwhile(
        lambda entry: _OURS not in _class_and_base_names(entry), settings.MIDDLEWARE or ()
    )
    return any(hasattr(import_string(entry), "process_exception") for entry in list(later)[1:])


def _subclasses_after_ours(entries: Iterable[str], class_paths: tuple[str, ...]) -> list[str]:
    found, is_after = [], False
    for entry in entries:
        class_names = _class_and_base_names(entry)
        if is_after and not class_names.isdisjoint(class_paths):
            found.append(entry)
        is_after = is_after or _OURS in class_names
    return found


def _class_and_base_names(entry: str) -> set[str]:
    # By name, because importing django.contrib.auth fails where that app is not installed.
    names = {entry}
    with contextlib.suppress(ImportError):  # Django reports that itself
        bases = getattr(import_string(entry), "__mro__", ())
        names.update(f"{base.__module__}.{base.__qualname__}" for base in bases)
    return names
