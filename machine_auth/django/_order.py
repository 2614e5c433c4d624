"""Where our middleware stands in the MIDDLEWARE setting."""

import contextlib
from collections.abc import Iterable

from django.conf import settings
from django.utils.module_loading import import_string

_OURS = "machine_auth.django._middleware.MachineAuthMiddleware"
# These set request.user, so after us they would turn a machine into the cookie's user.
SETS_USER = (
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.auth.middleware.RemoteUserMiddleware",
)


def is_listed() -> bool:
    """Tell whether our middleware, or a subclass of it, is there at all."""
    return any(_OURS in _lineage(entry) for entry in settings.MIDDLEWARE or ())


def listed_after_ours(*class_paths: str) -> list[str]:
    """Return the entries after ours that are one of these classes, or derive from one."""
    return _past_ours(settings.MIDDLEWARE or (), class_paths)


def listed_before_ours(*class_paths: str) -> list[str]:
    """Likewise for the entries before ours."""
    return _past_ours(reversed(settings.MIDDLEWARE or ()), class_paths)


def _past_ours(entries: Iterable[str], class_paths: tuple[str, ...]) -> list[str]:
    found, is_after = [], False
    for entry in entries:
        lineage = _lineage(entry)
        if is_after and not lineage.isdisjoint(class_paths):
            found.append(entry)
        is_after = is_after or _OURS in lineage
    return found


def _lineage(entry: str) -> set[str]:
    # By name, because importing django.contrib.auth fails where that app is not installed.
    names = {entry}
    with contextlib.suppress(ImportError):  # Django reports that itself
        bases = getattr(import_string(entry), "__mro__", ())
        names.update(f"{base.__module__}.{base.__qualname__}" for base in bases)
    return names
