"""Imports an object from the user's app, named `module:name` as in gunicorn and uvicorn."""

import contextlib
import os
import pkgutil
import re
import sys
from collections.abc import Callable

from machine_auth._common.errors import ConfigurationError

# The message of any other error may quote one of the app's secrets, so only its type is shown.
_ERRORS_SAFE_TO_SHOW = (ConfigurationError, ImportError, AttributeError, SyntaxError)


def import_object(
    target: str, *, argument: str, example: str, is_factory: Callable[[object], bool]
) -> object:
    """Return the object at `target`, or raise ConfigurationError. This runs the app's code.

    argument, example: for error messages, the argument that gave `target`, and a good value.
    is_factory: tells whether to call the imported object, and return its result instead.
    """
    if not re.fullmatch(r"[\w.]+:[\w.]+", target):
        raise ConfigurationError(f"{argument} takes a module and a name, as in {example}")
    sys.path.insert(0, os.getcwd())
    try:
        # Whatever the app prints on standard output would corrupt the output of --json.
        with contextlib.redirect_stdout(sys.stderr):
            found = pkgutil.resolve_name(target)
            return found() if is_factory(found) else found
    except Exception as error:
        raise ConfigurationError(
            f"{argument}: loading {target} raised {_describe(error)}"
        ) from None


def _describe(error: Exception) -> str:
    name = type(error).__name__
    if isinstance(error, _ERRORS_SAFE_TO_SHOW):
        return f"{name}: {error}"
    if name == "ImproperlyConfigured" and "DJANGO_SETTINGS_MODULE" not in os.environ:
        return f"{name}: set DJANGO_SETTINGS_MODULE"
    return name
