"""Starlette: the ASGI middleware, and decorators for endpoints."""

from typing import Any

from starlette.endpoints import HTTPEndpoint, WebSocketEndpoint
from starlette.requests import HTTPConnection

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.decorators import guarded, make_decorators
from machine_auth._http.requirements import Requirement, Verdict
from machine_auth.asgi import MachineAuthMiddleware, _verdict_of, get_identity

__all__ = [
    "MachineAuthMiddleware",
    "get_identity",
    "requires_any_permission",
    "requires_machine",
    "requires_permissions",
]


def _find_verdict(arguments: tuple[Any, ...]) -> Verdict | None:
    for argument in arguments:
        if isinstance(argument, HTTPConnection | HTTPEndpoint | WebSocketEndpoint):
            return _verdict_of(argument.scope)
    raise ConfigurationError(
        "the decorated endpoint was given no request: "
        "in FastAPI, take the decorators from machine_auth.fastapi"
    )


def _protect(view: Any, requirement: Requirement) -> Any:
    return guarded(view, requirement, _find_verdict, entry_point="dispatch")


requires_permissions, requires_any_permission, requires_machine = make_decorators(_protect)
