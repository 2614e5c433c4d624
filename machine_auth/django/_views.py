"""What Django views and Channels consumers use: `get_identity` and the decorators."""

from collections.abc import Mapping
from typing import Any

from django.http import HttpRequest

from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import guarded, make_decorators
from machine_auth._http.requirements import ANY_MACHINE, Requirement, require
from machine_auth._http.visit import VISIT_KEY, Visit
from machine_auth.django._ninja import watch_operations_of
from machine_auth.django._request import VISIT_ATTRIBUTE, keep_out_of_cache


def get_identity(request: HttpRequest | Mapping[str, Any]) -> MachineIdentity:
    """Return the machine behind a request or a consumer's scope, or raise its AuthError."""
    return _admit(ANY_MACHINE, (request,))


def _admit(requirement: Requirement, arguments: tuple[Any, ...]) -> MachineIdentity:
    for argument in arguments:
        # By attribute, not by type: DRF's request is no HttpRequest, but passes attributes through.
        if visit := getattr(argument, VISIT_ATTRIBUTE, None):
            keep_out_of_cache(argument)
            return require(visit, requirement)
    return require(_visit_in_scope(arguments), requirement)


def _visit_in_scope(arguments: tuple[Any, ...]) -> Visit | None:
    """Look where the ASGI middleware leaves it: in a scope, or a consumer or request with one."""
    for argument in arguments:
        scope = getattr(argument, "scope", argument)
        if isinstance(scope, Mapping) and isinstance(visit := scope.get(VISIT_KEY), Visit):
            if hasattr(argument, "META"):
                keep_out_of_cache(argument)
            return visit
    return None


def _protect(view: Any, requirement: Requirement) -> Any:
    watch_operations_of(view)
    # A consumer's `dispatch` runs for each message, and its `__call__` once, at the handshake.
    entry_point = "__call__" if hasattr(view, "as_asgi") else "dispatch"
    return guarded(view, requirement, _admit, entry_point=entry_point)


requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    _protect
)
