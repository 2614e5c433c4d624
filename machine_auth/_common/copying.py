"""Pickles and deep copies of objects that hold locks, connections, caches or counters.

A public class has no pickling methods of its own. It keeps such things in private objects, which
are rebuilt in a copy. So `copy.copy`, a subclass's attributes and a subclass's own
`__getstate__` all work as they do for any Python object. The exception is `MachineRegistry`, which
pickles its options itself, so that no more private names are stored.
"""

from collections import defaultdict
from dataclasses import fields
from itertools import zip_longest
from typing import Any, Self, TypeAlias

from machine_auth._common.errors import ConfigurationError

Arguments: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]


class CannotCopyError(ConfigurationError, TypeError):
    """A part cannot go into a copy. It is a TypeError too, since that is what `pickle` raises."""

    @classmethod
    def of(cls, part: str, reason: str) -> Self:
        """Name the part, and say why or what to do instead."""
        return cls(f"{part} cannot be pickled or deep-copied: {reason}")


class Rebuilt:
    """A base class for private objects whose copy is made by calling the constructor again.

    Every argument is remembered, so that none can be left out of a copy by mistake. Pass only
    checked values: no iterator, and no list or dict that the user might change later.
    """

    _arguments: Arguments
    _uncopyable: tuple[str, str] | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        instance._arguments = (args, kwargs)
        return instance

    def forbid_copies(self, part: str, reason: str) -> None:
        """Make every attempt at a copy raise an error that names this part."""
        self._uncopyable = (part, reason)

    # These two and not `__reduce__`, because an argument may lead back here: `check=self.method`.
    def __getstate__(self) -> Arguments:
        if self._uncopyable is not None:
            raise CannotCopyError.of(*self._uncopyable)
        return self._arguments

    def __setstate__(self, arguments: Arguments) -> None:
        args, kwargs = self._arguments = arguments
        type(self).__init__(self, *args, **kwargs)


def restore_fields(instance: Any, values: list[object]) -> None:
    """Unpickle a frozen dataclass with slots. Fields that an earlier version lacked become None.

    Assign this to `__setstate__` after the class. Before Python 3.11.4, `dataclass` overwrites a
    method of that name.
    """
    for member, value in zip_longest(fields(instance), values):
        object.__setattr__(instance, member.name, value)


class Counts(defaultdict[str, int]):
    """Counters by name. In a copy they start from nothing."""

    def __init__(self) -> None:
        super().__init__(int)

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()
