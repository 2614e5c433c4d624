"""Who gets past what a route asks for, as data that can be combined and tested against a machine.

A condition lets in a tuple of `Caller`s, and a request need match only one of them. So the empty
tuple lets in nobody.
"""

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from machine_auth._http.requirements import Requirement


class CallerKind(enum.Enum):
    """Whose request it is. Each request is of exactly one kind."""

    ANONYMOUS = enum.auto()
    PERSON = enum.auto()
    MACHINE = enum.auto()


@dataclass(frozen=True, slots=True)
class Caller:
    """One kind of caller that gets in.

    requirements: a machine must meet all of these.
    is_certain: False if the app's own code decides too, and may still refuse this caller.
    """

    kind: CallerKind
    requirements: tuple[Requirement, ...] = ()
    is_certain: bool = True


Callers: TypeAlias = tuple[Caller, ...]

ANYONE: Callers = tuple(Caller(kind) for kind in CallerKind)
UNKNOWN_CALLERS: Callers = tuple(Caller(kind, is_certain=False) for kind in CallerKind)
ANY_PERSON: Callers = (Caller(CallerKind.PERSON),)
ANY_MACHINE: Callers = (Caller(CallerKind.MACHINE),)


def passing_any(conditions: Iterable[Callers]) -> Callers:
    """Return the callers that at least one of the conditions lets in."""
    return tuple(dict.fromkeys(caller for callers in conditions for caller in callers))


def passing_all(conditions: Iterable[Callers]) -> Callers:
    """Return the callers that every one of the conditions lets in."""
    passing = ANYONE
    for callers in conditions:
        pairs = [(one, other) for one in passing for other in callers if one.kind is other.kind]
        passing = tuple(dict.fromkeys(_both(one, other) for one, other in pairs))
    return passing


def _both(one: Caller, other: Caller) -> Caller:
    requirements = tuple(dict.fromkeys(one.requirements + other.requirements))
    return Caller(one.kind, requirements, one.is_certain and other.is_certain)


def restricts_machines(callers: Callers) -> bool:
    """Tell whether a valid token alone is never enough for a machine."""
    return all(caller.requirements for caller in callers if caller.kind is CallerKind.MACHINE)
