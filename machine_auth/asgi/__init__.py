"""Pure ASGI middleware, for any ASGI app."""

from machine_auth.asgi._middleware import MachineAuthMiddleware, get_identity

__all__ = ["MachineAuthMiddleware", "get_identity"]
