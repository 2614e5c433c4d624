"""Which permissions a machine holds: what its token says, within what the service grants."""

from collections.abc import Iterable, Mapping
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError, InvalidTokenError
from machine_auth._common.text import quoted

_ONLY_STRINGS = frozenset({str})


def string_list(name: str, value: object) -> list[str]:
    """Require a claim that is not a string to be a list of strings."""
    if not isinstance(value, list) or not _ONLY_STRINGS.issuperset(map(type, value)):
        raise InvalidTokenError("invalid_claim", f"{name} is not a string or a list of strings")
    return value


class PermissionRules:
    """The `permissions_claim` and `grants` options."""

    def __init__(
        self, claim: str | tuple[str, ...] | None, grants: Mapping[str, str | Iterable[str]] | None
    ) -> None:
        self.path = None if claim is None else options.strings("permissions_claim", claim)
        self._grants = None if grants is None else _checked_grants(grants)

    def held_by(self, machine_id: str, claims: dict[str, Any]) -> frozenset[str]:
        """Return the machine's permissions, or raise if the claim has the wrong type."""
        if self._grants is None:
            return frozenset() if self.path is None else _claimed(self.path, claims)
        granted = self._grants.get(machine_id, frozenset())
        return granted if self.path is None else granted & _claimed(self.path, claims)


def _claimed(path: tuple[str, ...], claims: dict[str, Any]) -> frozenset[str]:
    value: object = claims
    for name in path:
        if not isinstance(value, dict):
            raise InvalidTokenError("invalid_claim", f"what should hold {name} is not an object")
        if name not in value:
            return frozenset()
        value = value[name]
    if isinstance(value, str):
        return frozenset(filter(None, value.split(" ")))
    return frozenset(string_list(path[-1], value))


def _checked_grants(grants: object) -> dict[str, frozenset[str]]:
    if not isinstance(grants, Mapping):
        raise ConfigurationError("grants must map each machine id to its permissions")
    return {
        options.text("each machine id in grants", machine_id): frozenset(
            options.strings(f"grants[{quoted(machine_id)}]", permissions, allow_empty=True)
        )
        for machine_id, permissions in grants.items()
    }
