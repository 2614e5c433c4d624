"""Replays logged calls against today's routes, rules and machines, and sums the outcomes up."""

from collections import Counter, defaultdict
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from machine_auth._access.log import Call
from machine_auth._access.machines import (
    ALLOWED,
    UNDECIDED,
    Machine,
    MachineKey,
    Machines,
    Outcome,
    outcome_at_view,
)
from machine_auth._access.matching import Destination, RouteMatcher
from machine_auth._access.report import requirements_of
from machine_auth._common.errors import DESCRIPTIONS
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.confinement import ConfinedSegment
from machine_auth._http.paths import path_variants
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._route_listing.patterns import text_after
from machine_auth._route_listing.routes import Location, Middleware
from machine_auth._route_listing.table import RouteTable, Row
from machine_auth._routing.django import format_suffix_of, primary_paths

# Beyond this, refused calls are counted only by their error, so that memory stays bounded.
_MAX_REFUSAL_GROUPS = 50_000
_MAX_REMEMBERED_VERDICTS = 30_000
_MAX_REMEMBERED_PATH = 300
# DRF's class refuses a machine for these even where a request without a token would pass.
_REFUSED_BY_DRF = ("machine_not_allowed", "expired", "unbound_token")
_ANONYMOUS: tuple[MachineKey | None] = (None,)


class Refusal(NamedTuple):
    """A group of calls that would now be refused. All but the error are None for the overflow."""

    key: MachineKey | None
    method: str | None
    path: str | None
    error: str


class Undecided(NamedTuple):
    """A group of calls that cannot be decided. The route is None if no known one takes them."""

    route: tuple[str, str] | None  # its method and its path


_Verdict = Refusal | Undecided | Outcome


@dataclass(slots=True)
class KeyUse:
    """How often a machine has sent an API key, and when it last did."""

    calls: int = 0
    last: str | None = None


class Replay:
    """Takes calls one at a time, and keeps only totals."""

    def __init__(self, table: RouteTable, machines: Mapping[Authenticator, Machines]) -> None:
        self.calls = self.decided = self.refused_at_the_time = 0
        self.first: str | None = None
        self.last: str | None = None
        self.refused: Counter[Refusal] = Counter()
        self.undecided: Counter[Undecided] = Counter()
        self.api_keys: dict[MachineKey, KeyUse] = defaultdict(KeyUse)
        self.logged_names: dict[MachineKey, str] = {}  # of machines that are no longer listed
        self.listed = {key: it for each in machines.values() for key, it in each.listed.items()}
        self._table, self._machines = table, machines
        self._matcher = RouteMatcher(table)
        self._verdicts: dict[object, _Verdict] = {}
        self._needed: dict[MachineKey, set[str]] = {}  # of each listed machine that has called
        fixed = {issuer: None for each in machines.values() for issuer in each.issuers.fixed}
        self._fixed_issuers = list(fixed) or [""]

    def add(self, call: Call) -> None:
        """Count a call, and replay it unless it was refused at the time."""
        self.calls += 1
        if (time := call.time) is not None:
            if self.first is None or time < self.first:
                self.first = time
            if self.last is None or time > self.last:
                self.last = time
        if call.credential == "api_key" and (keys := self._possible_machines(call)):
            use = self.api_keys[keys[0]]
            use.calls += 1
            use.last = max(use.last or "", time or "") or None
        if call.was_refused:
            self.refused_at_the_time += 1
            self._note_caller(call)
            return
        verdict = self._verdict_on(call)
        if isinstance(verdict, Undecided):
            self.undecided[verdict] += 1
            return
        self.decided += 1
        if isinstance(verdict, Refusal):
            if len(self.refused) >= _MAX_REFUSAL_GROUPS and verdict not in self.refused:
                verdict = Refusal(None, None, None, verdict.error)
            self.refused[verdict] += 1

    def unused_permissions(self) -> dict[MachineKey, list[str]]:
        """Return each machine's permissions that some route asks for, and no call has needed."""
        rows = self._table.all_rows
        asked: set[str | None] = {
            name for row in rows for each in requirements_of(row) for name in each.permissions
        }
        asked |= {each.confinement.exempt_permission for row in rows for each in row.confined_by}
        unused = {
            key: sorted((listed.identity.permissions & asked) - self._needed.get(key, set()))
            for key, listed in sorted(self.listed.items())
        }
        return {key: names for key, names in unused.items() if names}

    def unseen_machines(self) -> list[MachineKey]:
        """Return the listed machines that have made no call."""
        return sorted(self.listed.keys() - self._needed.keys())

    def _possible_machines(self, call: Call) -> list[MachineKey]:
        """If the log does not name the issuer, go by who lists the machine."""
        if call.machine is None:
            return []
        if call.issuer is not None:
            return [MachineKey(call.issuer, call.machine)]
        keys = [MachineKey(issuer, call.machine) for issuer in self._fixed_issuers]
        return [key for key in keys if key in self.listed] or keys

    def _note_caller(self, call: Call) -> None:
        for key in self._possible_machines(call):
            if key in self.listed:
                self._needed.setdefault(key, set())
            elif call.name is not None and len(self.logged_names) < _MAX_REFUSAL_GROUPS:
                self.logged_names[key] = call.name

    def _verdict_on(self, call: Call) -> _Verdict:
        """Replay a call, unless one like it has been replayed."""
        match = self._matcher.match(call.method, call.path)
        path = match.significant_part_of(call.path)
        kind = (match, path, call.machine, call.issuer, call.credential, call.error)
        if (verdict := self._verdicts.get(kind)) is None:
            self._note_caller(call)
            verdict = self._replay(call, match.destinations)
            if len(self._verdicts) >= _MAX_REMEMBERED_VERDICTS:
                self._verdicts.clear()
            if len(call.path) <= _MAX_REMEMBERED_PATH:
                self._verdicts[kind] = verdict
        return verdict

    def _replay(self, call: Call, destinations: tuple[Destination, ...]) -> _Verdict:
        keys = self._possible_machines(call) if call.error is None else []
        outcomes = [
            self._outcome_at(destination, call, key)
            for destination in destinations
            for key in keys or _ANONYMOUS
        ]
        if not outcomes:
            return Undecided(None)
        if all(each is ALLOWED for each in outcomes):
            return ALLOWED
        row, key = destinations[0].row, next(iter(keys), None)
        if all(each.error is not None for each in outcomes):
            return Refusal(key, call.method, row.full_path, str(outcomes[0].error))
        return Undecided((row.method, row.full_path))

    def _outcome_at(self, destination: Destination, call: Call, key: MachineKey | None) -> Outcome:
        row, location = destination.row, destination.row.route.location
        needed = self._needed.get(key, set()) if key else set()
        for caller in row.view_callers:
            for requirement in caller.requirements:
                needed.update(requirement.permissions)

        machine: Machine | str = call.error if call.error in DESCRIPTIONS else "missing_token"
        is_certain = any(each.is_certain for each in row.callers) or not row.callers
        for middleware in location.middlewares:
            machines = self._machines[middleware.authenticator]
            if key is not None:
                machine = machines.with_credential(key, call.credential)
            path = _path_seen_by(middleware, destination, call.path)
            if path is None:
                is_certain = False
                continue
            request = _ReplayedRequest(call.method, path, middleware, location)
            outcome = _outcome_at_middleware(middleware, request, machine, needed)
            if middleware.is_overridden or not middleware.applies_rules:
                is_certain = is_certain and outcome is ALLOWED
            elif outcome.error is not None:
                return outcome
            else:
                is_certain = is_certain and outcome.is_certain
        outcome = _outcome_at_route(row, machine, has_credential=key is not None)
        return outcome if is_certain or outcome.error is not None else UNDECIDED


def _outcome_at_middleware(
    middleware: Middleware, request: RequestView, machine: Machine | str, needed: set[str]
) -> Outcome:
    """Apply the rules, and add the permissions that they ask for to `needed`."""
    authenticator = middleware.authenticator
    requirements = authenticator.rule_set.requirements_for(request)
    if isinstance(machine, str):
        # DRF's class passes on a request with no credential even where a token is required.
        is_passed_on = middleware.is_drf_class and machine == "missing_token"
        is_open = is_passed_on or authenticator.is_open_to(request)
        return ALLOWED if is_open and not requirements else Outcome(machine)
    outcomes = []
    for requirement in requirements:
        if isinstance(requirement, ConfinedSegment):
            outcomes.append(_outcome_of_confinement(requirement, machine, needed))
        else:
            needed.update(requirement.permissions)
            if error := machine.error_for([requirement]):
                outcomes.append(Outcome(error))
    refusal = next((each for each in outcomes if each.error is not None), None)
    return refusal or (UNDECIDED if UNDECIDED in outcomes else ALLOWED)


def _outcome_of_confinement(
    segment: ConfinedSegment, machine: Machine, needed: set[str]
) -> Outcome:
    confinement, outcome = segment.confinement, UNDECIDED
    if segment.text is None:  # No value matches an ambiguous path.
        outcome = Outcome("claims_not_allowed")
    elif isinstance(confinement.source, str):  # A function may go by a database or by the token.
        if confinement.exempt_permission in machine.identity.permissions:
            # Try without the exemption, to see whether the call needs it.
            segment = replace(segment, confinement=replace(confinement, exempt_permission=None))
        if (error := segment.unmet_by(machine.identity, machine.issuers)) is None:
            return ALLOWED
        outcome = ALLOWED if machine.token_gives_values(confinement) else Outcome(error.code)
    if confinement.exempt_permission is not None:
        needed.add(confinement.exempt_permission)
    return ALLOWED if machine.may_be_exempt(confinement) else outcome


def _outcome_at_route(row: Row, machine: Machine | str, *, has_credential: bool) -> Outcome:
    if row.route.has_drf_class and has_credential and machine in _REFUSED_BY_DRF:
        return Outcome(str(machine))
    return outcome_at_view(row.view_callers, machine, may_be_person=not has_credential)


def _path_seen_by(middleware: Middleware, destination: Destination, logged: str) -> str | None:
    """Return the path below the mounts in front of the middleware, or None if we cannot tell."""
    if destination.prefix is None:
        return None
    path = destination.prefix + logged
    hidden = destination.row.route.location.prefix_hidden_from(middleware)
    return (text_after(hidden, path) or "/") if hidden else path


class _ReplayedRequest(RequestView):
    """A logged call, as one middleware in front of one route would see it."""

    __slots__ = ("_is_for_django", "_method", "_path", "_root")

    def __init__(self, method: str, path: str, middleware: Middleware, location: Location) -> None:
        self._method = method
        self._path = path
        self._root = middleware.inner_root
        self._is_for_django = location.is_in_urlconf and not middleware.mount_prefix

    def header(self, name: HeaderName) -> str | None:
        return None

    def method(self) -> str:
        return self._method

    def path(self) -> str:
        return self._path

    def paths_for_rules(self) -> tuple[str, ...]:
        paths = self.paths()
        if self._root and self._path.startswith(self._root + "/"):
            paths += (self._path.removeprefix(self._root),)
        if self._is_for_django:
            paths += primary_paths(paths[-1])
        return path_variants(paths)

    def format_suffix(self) -> str:
        return format_suffix_of(self._path) if self._is_for_django else ""

    def connection(self) -> MutableMapping[str, Any]:
        return {}
