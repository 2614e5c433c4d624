"""Recognises a framework's objects without importing the framework."""

import inspect
import sys
from typing import Any


def loaded(dotted_name: str) -> Any:
    """Return a module's attribute, or None if this process has not imported the module."""
    module, _, name = dotted_name.rpartition(".")
    return getattr(sys.modules.get(module), name, None)


def is_subclass(cls: object, class_name: str) -> bool:
    """Like `issubclass`, but it takes anything, and imports nothing."""
    base = loaded(class_name)
    return inspect.isclass(cls) and inspect.isclass(base) and issubclass(cls, base)


def is_instance(anything: object, class_name: str) -> bool:
    """Like `isinstance`, but it imports nothing."""
    return is_subclass(type(anything), class_name)
