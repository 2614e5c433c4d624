"""Joins the route table with the machines: who may call each route. In doubt, it says more may."""

import enum
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from machine_auth._access.machines import (
    ALLOWED,
    ANY_ID,
    Machine,
    MachineKey,
    Machines,
    outcome_at_view,
)
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.requirements import Requirement
from machine_auth._route_listing.callers import Caller, CallerKind
from machine_auth._route_listing.confinement import RouteConfinement
from machine_auth._route_listing.coverage import Extent
from machine_auth._route_listing.table import Row


class Who(enum.StrEnum):
    """Whom a line is about. These words are part of a stored format."""

    MACHINE = "machine"
    ANY_MACHINE = "any machine"
    PEOPLE = "people"
    ANYONE = "anyone"
    NOBODY = "nobody"
    UNKNOWN = "unknown"


@dataclass(slots=True)
class Access:
    """One line of the report: someone who may call one route.

    key: the machine, or only its issuer. With UNKNOWN, the app's own code decides about this one.
    only: for each confined segment of the route, the values that the machine may have.
    is_partial: whether only some of its requests for the route get through, such as those whose
        token has a claim that the service does not own.
    """

    row: Row
    who: Who
    key: MachineKey | None = None
    name: str | None = None
    only: dict[str, list[str]] = field(default_factory=dict)
    is_partial: bool = False


def access_to(row: Row, machines: Mapping[Authenticator, Machines]) -> list[Access]:
    """Return everyone who may call the route."""
    is_partial = any(coverage.needs_token is Extent.SOME for _, coverage in row.coverages)
    if Caller(CallerKind.ANONYMOUS) in row.callers:
        return [Access(row, Who.ANYONE, is_partial=is_partial)]

    lines = []
    if Caller(CallerKind.PERSON) in row.callers:
        lines.append(Access(row, Who.PEOPLE, is_partial=is_partial))
    verifiers = [machines[each.authenticator] for each in row.route.location.middlewares]
    # One line will do where nothing of ours narrows down whom the app's own code may let in.
    is_unknown = any(each.is_overridden for each in verifiers) or any(
        not each.is_certain and not each.requirements for each in row.callers
    )
    if is_unknown:
        lines.append(Access(row, Who.UNKNOWN))
    named = [name for each in requirements_of(row) for name in each.machines]
    for key in dict.fromkeys(key for each in verifiers for key in each.keys(named)):
        line = _access_of(key, row, machines)
        if line is not None and not (is_unknown and line.who is Who.UNKNOWN):
            lines.append(line)
    return lines or [Access(row, Who.NOBODY)]


def requirements_of(row: Row) -> Iterator[Requirement]:
    """Yield all that the route's view or any rule asks of some of its requests."""
    for caller in row.view_callers:
        yield from caller.requirements
    for _, coverage in row.coverages:
        for match in coverage.rules:
            yield from match.rule.requirements


def _access_of(
    key: MachineKey, row: Row, machines: Mapping[Authenticator, Machines]
) -> Access | None:
    """Take a machine through each middleware, whose verifier has its own view of it."""
    line = Access(row, Who.ANY_MACHINE if key.machine_id == ANY_ID else Who.MACHINE, key)
    for middleware, coverage in row.coverages:
        machine = machines[middleware.authenticator].with_credential(key, None)
        if isinstance(machine, str):
            if coverage.needs_token is Extent.ALL:
                return None
            line.is_partial = line.is_partial or coverage.needs_token is Extent.SOME
            continue
        if machine.identity.name != key.machine_id:
            line.name = machine.identity.name
        for match in coverage.rules:
            if machine.error_for(match.rule.requirements) is not None:
                if match.covers_all:
                    return None
                line.is_partial = True
        line.is_partial = line.is_partial or any(map(machine.goes_by_token, requirements_of(row)))
        for confinement in row.confined_by:
            if confinement.middleware is middleware and not _confine(line, confinement, machine):
                return None

    innermost = row.route.location.middlewares[-1].authenticator
    outcome = outcome_at_view(row.view_callers, machines[innermost].with_credential(key, None))
    if outcome.error is not None:
        return None
    if outcome is not ALLOWED or not any(each.is_certain for each in row.callers):
        line.who = Who.UNKNOWN
    return line


def _confine(line: Access, confined: RouteConfinement, machine: Machine) -> bool:
    """Narrow the line to the paths that the machine may have. Return False if there are none."""
    confinement = confined.confinement
    if machine.may_be_exempt(confinement):
        return True
    if machine.token_gives_values(confinement):
        line.is_partial = True
        return True
    if callable(confinement.source):
        # The function may go by a database or by the token, so its answer here would prove nothing.
        if line.who is Who.MACHINE:
            line.who = Who.UNKNOWN
        return True
    # A rule that begins with a parameter also takes a language prefix or a root path for a value.
    if confined.match.rule.path.startswith("/{"):
        paths = line.row.route.location.paths_seen_by(confined.middleware)
        line.is_partial = line.is_partial or any(each.primary for each in paths)
    values = set(confined.allowed_values(machine.identity) or ())
    if confined.literal is not None and confined.literal in values:
        return True
    if not confined.match.covers_all:
        line.is_partial = True
        return True
    if confined.literal is not None:
        return False
    values.intersection_update(line.only.get(confined.segment_name, values))
    line.only[confined.segment_name] = sorted(values)
    return bool(values)
