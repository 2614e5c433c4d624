"""What a route asks of a machine."""

from dataclasses import dataclass
from typing import cast

from machine_auth._common.errors import AuthError, ConfigurationError, ForbiddenError
from machine_auth._common.text import listed, quoted
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.guard import Guard
from machine_auth._http.raising import for_app
from machine_auth._http.visit import Visit
from machine_auth._http.wanted_claims import WantedClaims


@dataclass(frozen=True, slots=True)
class Requirement:
    """With nothing set, any verified machine will do."""

    permissions: tuple[str, ...] = ()
    one_is_enough: bool = False
    machines: tuple[str, ...] = ()
    issuer: str | None = None
    claims: WantedClaims | None = None

    def unmet_by(self, machine: MachineIdentity) -> ForbiddenError | None:
        """Return the refusal, or None if the machine may go on."""
        if self.issuer and machine.issuer != self.issuer:
            return ForbiddenError(
                "machine_not_allowed",
                f"{quoted(machine.machine_id)} is from {quoted(machine.issuer)}, "
                f"not from {quoted(self.issuer)}",
            )
        if self.machines and machine.machine_id not in self.machines:
            return ForbiddenError(
                "machine_not_allowed",
                f"{quoted(machine.machine_id)} is not among {listed(self.machines)}",
            )
        held = machine.permissions
        if (
            held.isdisjoint(self.permissions)
            if self.one_is_enough
            else not held.issuperset(self.permissions)
        ):
            return ForbiddenError(
                "insufficient_permissions",
                f"{quoted(machine.machine_id)} needs {'one' if self.one_is_enough else 'all'} of "
                f"{listed(self.permissions)}, and holds {listed(tuple(sorted(held)))}",
                permissions=self.permissions,
            )
        return None if self.claims is None else self.claims.unmet_by(machine)


ANY_MACHINE = Requirement()


def require(visit: Visit | None, requirement: Requirement) -> MachineIdentity:
    """Return the identity if it meets the requirement, or raise."""
    if visit is None:
        raise ConfigurationError(
            "no machine_auth middleware saw this request: "
            "install MachineAuthMiddleware (in Flask, MachineAuth)"
        )
    identity = visit.identity
    if identity is None:
        raise for_app(visit, cast(AuthError, visit.failure))
    if error := requirement.unmet_by(identity):
        raise for_app(visit, explained(error, identity, visit.guard))
    return identity


def explained(error: ForbiddenError, identity: MachineIdentity, guard: Guard) -> ForbiddenError:
    """Add to the hint if the verifier may be looking for permissions in the wrong place."""
    if error.permissions and (engine := guard.engines.get(identity.issuer)):
        error.hint += engine.rules.permissions.advice_for(identity)
    return error
