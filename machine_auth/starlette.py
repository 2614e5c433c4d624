"""Starlette: the ASGI middleware, and decorators for endpoints."""

from machine_auth._http.decorators import make_decorators
from machine_auth.asgi import MachineAuthMiddleware, get_identity
from machine_auth.asgi._endpoints import protect

__all__ = [
    "MachineAuthMiddleware",
    "get_identity",
    "requires_any_permission",
    "requires_claims",
    "requires_machine",
    "requires_permissions",
]

requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    protect
)
