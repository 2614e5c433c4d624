"""The middleware and the endpoint decorators for Starlette."""

from collections.abc import Mapping
from typing import Any, Literal, cast, overload

from starlette.endpoints import HTTPEndpoint, WebSocketEndpoint
from starlette.requests import HTTPConnection
from starlette.types import Scope

from machine_auth._common.errors import ConfigurationError
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import make_decorators, protect_view, refuse_as_dependency
from machine_auth._http.requirements import Requirement
from machine_auth._http.state import (
    NO_MIDDLEWARE,
    acting_as_state,
    identity_from,
    require,
    state_in_scope,
)
from machine_auth.asgi import MachineAuthMiddleware

__all__ = [
    "MachineAuthMiddleware",
    "get_identity",
    "requires_any_permission",
    "requires_claims",
    "requires_machine",
    "requires_permissions",
]


@overload
def get_identity(
    request: Mapping[str, Any], *, optional: Literal[False] = False
) -> MachineIdentity: ...
@overload
def get_identity(request: Mapping[str, Any], *, optional: bool) -> MachineIdentity | None: ...
def get_identity(request: Mapping[str, Any], *, optional: bool = False) -> MachineIdentity | None:
    """Return the identity of the machine that is calling.

    If the request has no valid token, this raises an `AuthError`, which becomes the response,
    usually a 401. If no middleware has seen the request, it raises `ConfigurationError`.

    request: a Starlette `Request` or `WebSocket`, or an ASGI scope.
    optional: if True, return None for a request that has no valid token.
    """
    return identity_from(state_in_scope(request), optional=optional)


def _scope_among(arguments: tuple[Any, ...]) -> Scope | None:
    """Find the request among an endpoint's arguments, and return its scope."""
    for argument in arguments:
        is_request = isinstance(argument, HTTPConnection | HTTPEndpoint | WebSocketEndpoint)
        if is_request and hasattr(argument, "scope"):  # a test's mock may have none
            return cast(Scope, argument.scope)
    return None


def _enforce(requirement: Requirement, arguments: tuple[Any, ...]) -> None:
    scope = _scope_among(arguments)
    if scope is None and acting_as_state() is None:
        raise ConfigurationError(
            "the decorated endpoint was given no request: in FastAPI, take the decorators from "
            f"machine_auth.fastapi. Otherwise {NO_MIDDLEWARE}"
        )
    require(None if scope is None else state_in_scope(scope), requirement)


def _protect(view: Any, requirement: Requirement) -> Any:
    return protect_view(view, requirement, _enforce, entry_point="dispatch")


def _only_as_decorator(decorate: Any, requirement: Requirement) -> Any:
    refuse_as_dependency(decorate, "import the requires_* decorators from machine_auth.fastapi")
    return decorate


requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    _protect, _only_as_decorator
)
refuse_as_dependency(get_identity, "import get_identity from machine_auth.fastapi")
