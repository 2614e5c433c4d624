"""What a route asks of a machine."""

from dataclasses import dataclass
from typing import TypeAlias

from machine_auth._common.errors import AuthError, ConfigurationError, ForbiddenError
from machine_auth._common.text import listed, quoted
from machine_auth._core.identity import MachineIdentity

# What a request's token came to: the machine, or the reason that there is none.
Verdict: TypeAlias = MachineIdentity | AuthError


@dataclass(frozen=True, slots=True)
class Requirement:
    """With nothing set, any verified machine will do."""

    permissions: tuple[str, ...] = ()
    one_is_enough: bool = False
    machines: tuple[str, ...] = ()

    def enforce(self, verdict: Verdict | None) -> MachineIdentity:
        """Return the identity, or raise. None means that no middleware saw the request."""
        if verdict is None:
            raise ConfigurationError(
                "no machine_auth middleware saw this request: "
                "install MachineAuthMiddleware (in Flask, MachineAuth)"
            )
        if isinstance(verdict, AuthError):
            raise verdict
        if self.machines and verdict.machine_id not in self.machines:
            raise ForbiddenError(
                "machine_not_allowed",
                f"{quoted(verdict.machine_id)} is not among {listed(self.machines)}",
            )
        held = verdict.permissions
        if (
            held.isdisjoint(self.permissions)
            if self.one_is_enough
            else not held.issuperset(self.permissions)
        ):
            raise ForbiddenError(
                "insufficient_permissions",
                f"{quoted(verdict.machine_id)} needs {'one' if self.one_is_enough else 'all'} of "
                f"{listed(self.permissions)}, and holds {listed(tuple(sorted(held)))}",
                permissions=self.permissions,
            )
        return verdict


ANY_MACHINE = Requirement()
