"""The middleware and the endpoint decorators for Starlette."""

from typing import Any, cast

from starlette.endpoints import HTTPEndpoint, WebSocketEndpoint
from starlette.requests import HTTPConnection
from starlette.types import Scope

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.decorators import make_decorators, protect_view, refuse_as_dependency
from machine_auth._http.requirements import Requirement
from machine_auth._http.state import (
    NO_MIDDLEWARE,
    acting_as_state,
    require,
    state_in_scope,
)
from machine_auth.asgi import MachineAuthMiddleware, get_identity

__all__ = [
    "MachineAuthMiddleware",
    "get_identity",
    "requires_any_permission",
    "requires_claims",
    "requires_machine",
    "requires_permissions",
]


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
