"""`path_claims`: which values a machine may have in one segment of a path."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from typing import TypeAlias

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError, ForbiddenError
from machine_auth._common.text import listed, quoted
from machine_auth._core import clerk, hints
from machine_auth._core.engine import Engine
from machine_auth._core.identity import REGISTERED_CLAIMS, MachineIdentity
from machine_auth._core.issuers import Issuers

# A claim's name, or a function of the identity.
ValueSource: TypeAlias = str | Callable[[MachineIdentity], object]
AllowedValues: TypeAlias = "frozenset[str] | _TextsInSet"

_VALUES_IN_HINT = 5
_INTEGER = re.compile(r"-?[0-9]{1,640}")  # Python can be set to convert no more digits than that.


@dataclass(frozen=True, slots=True, eq=False)
class Confinement:
    """One entry of a rule's `path_claims`.

    parameter: the segment's name in the rule's path.
    position: the segment's index among those of a path that are not empty.
    """

    parameter: str
    position: int
    source: ValueSource
    exempt_permission: str | None

    def exempts(self, machine: MachineIdentity, issuers: Issuers) -> bool:
        """Tell whether the machine may have any text in the segment."""
        # A tenant's issuer can mint any permission or claim.
        is_held = self.exempt_permission in machine.permissions
        return is_held and not issuers.is_tenant_machine(machine)

    def allowed_values(self, machine: MachineIdentity, issuers: Issuers) -> "AllowedValues | None":
        """Return the texts that the machine may have in the segment, or None if it is exempt.

        issuers: those of the verifier that has accepted the machine.
        """
        if self.exempt_permission is not None and self.exempts(machine, issuers):
            return None
        if isinstance(self.source, str):
            is_tenant = issuers.is_tenant_machine(machine)
            return frozenset() if is_tenant else _texts_in_claim(machine, self.source)
        answer = self.source(machine)  # It may change, so it is never cached.
        return _TextsInSet(answer) if isinstance(answer, (set, frozenset)) else _texts_in(answer)


@dataclass(slots=True)
class ConfinedSegment:
    """What a confinement requires of one request.

    text: the request's segment, or None if we cannot tell which one the app will go by.
    """

    confinement: Confinement
    text: str | None

    def unmet_by(self, machine: MachineIdentity, issuers: Issuers) -> ForbiddenError | None:
        """Return the refusal, or None if the machine may go on."""
        allowed = self.confinement.allowed_values(machine, issuers)
        if allowed is None or (self.text is not None and self.text in allowed):
            return None
        reason = self._reason(allowed, issuers.is_tenant_machine(machine))
        return ForbiddenError("claims_not_allowed", f"{hints.machine(machine)} {reason}")

    def _reason(self, allowed: AllowedValues, is_tenant: bool) -> str:
        parameter, source = f"{{{self.confinement.parameter}}}", self.confinement.source
        if self.text is None:
            return f"is confined by {parameter}, so its path may not have .. or end in a line break"
        asked = f"asked for {quoted(self.text)} as {parameter}"
        if isinstance(source, str) and is_tenant:
            return f"{asked}, but a tenant's claims never count: give path_claims a function"
        origin = f"its {quoted(source)} claim" if isinstance(source, str) else "the rule's function"
        some = tuple(sorted(itertools.islice(allowed, _VALUES_IN_HINT + 1)))
        if not some:
            return f"{asked}, and {origin} gives no text or integer"
        more = " and more" if len(some) > _VALUES_IN_HINT else ""
        return f"{asked}, and {origin} gives {listed(some[:_VALUES_IN_HINT])}{more}"


def _text_of(value: object) -> str | None:
    if isinstance(value, str):
        return value
    return str(int(value)) if isinstance(value, int) and not isinstance(value, bool) else None


def _texts_in(value: object) -> frozenset[str]:
    if text := _text_of(value):
        return frozenset((text,))
    items = value if isinstance(value, list | tuple) else ()
    return frozenset(filter(None, map(_text_of, items)))


def _texts_in_claim(machine: MachineIdentity, name: str) -> frozenset[str]:
    """An identity's claims never change, so each is read once, and kept as long as the identity."""
    # A user's `verify` may return a stand-in.
    known = machine._machine_auth_claim_texts if type(machine) is MachineIdentity else {}
    if name not in known:
        known[name] = _texts_in(machine.claims.get(name))
    return known[name]


class _TextsInSet:
    """The texts of a set that a function has returned. It may be large, so it is not copied."""

    def __init__(self, values: Set[object]) -> None:
        self._values = values

    def __contains__(self, text: str) -> bool:
        if text in self._values:
            return True
        return _INTEGER.fullmatch(text) is not None and _IntegerKey(text) in self._values

    def __iter__(self) -> Iterator[str]:
        return filter(None, map(_text_of, self._values))


class _IntegerKey:
    """Finds the integer that is written this way in a set. `1` itself would find True or 1.0."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __hash__(self) -> int:
        return hash(int(self._text))

    def __eq__(self, other: object) -> bool:
        return _text_of(other) == self._text


def checked_path_claims(
    given: object, parameters: Iterable[str]
) -> tuple[tuple[str, ValueSource], ...]:
    """Require a claim or a function for one or more of the parameters of a rule's path."""
    if not isinstance(given, Mapping) or not given:
        raise ConfigurationError(
            "path_claims must map a parameter of the path to a claim's name or a function, as in "
            'Rule("/orgs/{org}/*", path_claims={"org": "org_id"})'
        )
    names = tuple(parameters)
    for name, source in given.items():
        if name not in names:
            raise ConfigurationError(
                f"path_claims names {quoted(name)}, but the path has {listed(names)} in braces: "
                "write one name in both, as in /orgs/{org}/* and {'org': 'org_id'}"
            )
        option = f"path_claims[{quoted(name)}]"
        if callable(source):
            options.plain_function(option, source)
        elif not isinstance(source, str):
            raise ConfigurationError(f"{option} must be a claim's name, or a function")
        elif options.text(option, source) in REGISTERED_CLAIMS:
            raise ConfigurationError(
                f"{option} is {source}, which is not a custom claim: write a function, such as "
                "lambda machine: machine.machine_id"
            )
    return tuple(given.items())


def refuse_if_callers_decide(confinement: Confinement, engines: Iterable[Engine]) -> None:
    """Raise if a machine of one of these issuers could write its own way past the confinement."""
    engines = list(engines)
    if isinstance(claim := confinement.source, str):
        owners = [engine.issuer for engine in engines if _owns(engine, claim)]
        for engine in engines:
            if engine.issuer not in owners and (owners or _may_be_clerks(engine)):
                cause = (
                    f"which the registry of {quoted(owners[0])} owns, but a token of "
                    f"{quoted(engine.issuer)} could bring its own"
                    if owners
                    else f"but {quoted(engine.issuer)} may be Clerk, where a machine writes its "
                    "own claims"
                )
                raise ConfigurationError(
                    f"path_claims names the claim {quoted(claim)}, {cause}. Give that verifier "
                    f"registry=MachineRegistry(..., claims=[{quoted(claim)}]). If only the issuer "
                    f"can set the claim, write lambda machine: machine.claims.get({quoted(claim)})"
                )
    if confinement.exempt_permission is not None:
        for engine in engines:
            if _may_be_clerks(engine) and _token_decides_permissions(engine):
                raise ConfigurationError(
                    f"exempt_permission is {quoted(confinement.exempt_permission)}, but "
                    f"{quoted(engine.issuer)} may be Clerk, where a machine writes its own "
                    "permissions. Give that verifier a registry or grants"
                )


def _may_be_clerks(engine: Engine) -> bool:
    has_preset = engine.rules.provider is not None
    return any(
        prefix.startswith(clerk.MACHINE_PREFIX)
        or (clerk.MACHINE_PREFIX.startswith(prefix) and not has_preset)
        for prefix in engine.rules.subject_prefixes
    )


def _owns(engine: Engine, claim: str) -> bool:
    registry = engine.trust.registry
    return registry is not None and claim in registry.owned_claims


def _token_decides_permissions(engine: Engine) -> bool:
    permissions = engine.rules.permissions
    return permissions.reads_token and not permissions.has_grants and engine.trust.registry is None
