"""Which permissions a machine holds: what its token says, within what the service grants."""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted
from machine_auth._core.hints import invalid_claim
from machine_auth._core.identity import MachineIdentity

PermissionsClaim: TypeAlias = (
    str | tuple[str, ...] | Callable[[dict[str, Any]], Iterable[str] | None] | None
)
_ONLY_STRINGS = frozenset({str})


def string_list(name: str, value: object) -> list[str]:
    """Require a claim that is not a string to be a list of strings."""
    if not isinstance(value, list) or not _ONLY_STRINGS.issuperset(map(type, value)):
        raise invalid_claim(f"{name} is not a string or a list of strings")
    return value


class PermissionRules:
    """The `permissions_claim` and `grants` options."""

    def __init__(
        self, claim: PermissionsClaim, grants: Mapping[str, str | Iterable[str]] | None
    ) -> None:
        self.path: tuple[str, ...] | None = None
        self._claimed: Callable[[dict[str, Any]], frozenset[str]] | None = None
        if callable(claim):
            self._claimed = partial(_computed, options.plain_function("permissions_claim", claim))
        elif claim is not None:
            self.path = options.strings("permissions_claim", claim)
            self._claimed = partial(_found_at, self.path)
        self._grants = None if grants is None else _checked_grants(grants)

    def held_by(self, machine_id: str, claims: dict[str, Any]) -> frozenset[str]:
        """Return the machine's permissions, or raise if the claim has the wrong type."""
        if self._grants is None:
            return frozenset() if self._claimed is None else self._claimed(claims)
        granted = self._grants.get(machine_id, frozenset())
        return granted if self._claimed is None else granted & self._claimed(claims)

    def advice_for(self, identity: MachineIdentity) -> str:
        """Return more for a refusal's hint, if a name with a dot may have been meant as a path."""
        name = self.path[0] if self.path and len(self.path) == 1 else ""
        if "." not in name or name in identity.claims:
            return ""
        return (
            f". The token has no claim named {quoted(name)}: if that is a nested claim, "
            f"write the tuple permissions_claim={tuple(name.split('.'))!a}"
        )


def _found_at(path: tuple[str, ...], claims: dict[str, Any]) -> frozenset[str]:
    value: object = claims
    for name in path:
        if not isinstance(value, dict):
            raise invalid_claim(f"what should hold {name} is not an object")
        if (value := value.get(name)) is None:
            return frozenset()
    return _names_in(path[-1], value)


def _computed(function: Callable[[dict[str, Any]], Any], claims: dict[str, Any]) -> frozenset[str]:
    try:
        result = function(copy.deepcopy(claims))  # the other rules have yet to read them
        value = result if isinstance(result, str) else [] if result is None else list(result)
    except Exception as error:  # a token of an unforeseen shape is the likely cause
        raised = type(error).__name__
    else:
        return _names_in("the result of permissions_claim", value)
    raise invalid_claim(f"permissions_claim raised {raised} on these claims")


def _names_in(name: str, value: object) -> frozenset[str]:
    if isinstance(value, str):
        return frozenset(filter(None, value.split(" ")))
    return frozenset(string_list(name, value))


def _checked_grants(grants: object) -> dict[str, frozenset[str]]:
    if not isinstance(grants, Mapping):
        raise ConfigurationError("grants must map each machine id to its permissions")
    return {
        options.text("each machine id in grants", machine_id): frozenset(
            options.strings(f"grants[{quoted(machine_id)}]", permissions, allow_empty=True)
        )
        for machine_id, permissions in grants.items()
    }
