"""What a route or a rule asks of a machine, and whether a machine meets it."""

import functools
import json
from dataclasses import dataclass
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError, ForbiddenError
from machine_auth._common.text import listed, quoted
from machine_auth._core import hints
from machine_auth._core.identity import REGISTERED_CLAIMS, MachineIdentity
from machine_auth._core.issuers import Issuers

_REMEMBERED_IDENTITIES = 128
_NO_TENANTS = Issuers()


class RequiredClaims:
    """Custom claims that a machine must have. Each must equal its value, or be a list with it."""

    def __init__(self, option: str, claims: object) -> None:
        self._wanted: dict[str, Any] = json.loads(options.json_object(option, claims))
        if not self._wanted:
            raise ConfigurationError(f"{option} is empty: name at least one claim")
        for name in REGISTERED_CLAIMS.intersection(self._wanted):
            raise ConfigurationError(
                f"{option} names {name}, which is not a custom claim: ask for a machine or an "
                "issuer by name, and leave the rest to the verifier"
            )
        # Reading a token's claims costs more than the rest of a request, and they never change.
        self._first_unmet = functools.lru_cache(_REMEMBERED_IDENTITIES)(self._compare)

    def __reduce__(self) -> tuple[Any, ...]:
        # The cache stays behind, with the identities in it.
        return RequiredClaims, ("claims", self._wanted)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RequiredClaims) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        return json.dumps(self._wanted, sort_keys=True)

    def unmet_by(self, machine: MachineIdentity) -> ForbiddenError | None:
        """Return the refusal, or None if the machine may go on."""
        if (name := self._first_unmet(machine)) is None:
            return None
        return ForbiddenError(
            "claims_not_allowed",
            f"{hints.machine(machine)} has {quoted(machine.claims.get(name))} as its "
            f"{quoted(name)} claim, and needs {json.dumps(self._wanted[name])}",
        )

    def _compare(self, machine: MachineIdentity) -> str | None:
        claims = machine.claims
        for name, wanted in self._wanted.items():
            if name not in claims or not _matches(claims[name], wanted):
                return name
        return None


def _matches(actual: object, wanted: object) -> bool:
    return _is_same(actual, wanted) or (
        isinstance(actual, list) and any(_is_same(item, wanted) for item in actual)
    )


def _is_same(actual: object, wanted: object) -> bool:
    # Python takes 1, 1.0 and True for equal, at any depth. Their JSON differs.
    return actual == wanted and (
        isinstance(wanted, str)
        or json.dumps(actual, sort_keys=True) == json.dumps(wanted, sort_keys=True)
    )


@dataclass(frozen=True, slots=True)
class Requirement:
    """What one decorator or rule asks for. With nothing set, any verified machine will do."""

    permissions: tuple[str, ...] = ()
    one_is_enough: bool = False
    machines: tuple[str, ...] = ()
    issuer: str | None = None
    claims: RequiredClaims | None = None

    def unmet_by(
        self, machine: MachineIdentity, issuers: Issuers = _NO_TENANTS
    ) -> ForbiddenError | None:
        """Return the refusal, or None if the machine may go on.

        issuers: those of the verifier that has accepted the machine. Leave them out only if they
            cannot be had, or if the requirement names no machine.
        """
        if self.issuer and machine.issuer != self.issuer:
            return ForbiddenError(
                "machine_not_allowed",
                f"{hints.machine(machine)} is from {quoted(machine.issuer)}, "
                f"not from {quoted(self.issuer)}",
            )
        if self.machines and machine.machine_id not in self.machines:
            return ForbiddenError(
                "machine_not_allowed",
                f"{hints.machine(machine)} is not among {listed(self.machines)}",
            )
        # A tenant's issuer can mint any id, so an id alone never names a tenant's machine.
        if self.machines and not self.issuer and issuers.is_tenant_machine(machine):
            return ForbiddenError(
                "machine_not_allowed",
                f"{hints.machine(machine)} is from the tenant {quoted(machine.issuer)}, and "
                "machines match a tenant's only if its issuer is named too",
            )
        held = machine.permissions
        if self.one_is_enough:
            is_permitted = not held.isdisjoint(self.permissions)
        else:
            is_permitted = held.issuperset(self.permissions)
        if not is_permitted:
            return ForbiddenError(
                "insufficient_permissions",
                f"{hints.machine(machine)} needs {'one' if self.one_is_enough else 'all'} of "
                f"{listed(self.permissions)}, and holds {listed(tuple(sorted(held)))}",
                permissions=self.permissions,
            )
        return None if self.claims is None else self.claims.unmet_by(machine)
