"""Channels routes connections past Django's middleware. Finds those that nothing guards."""

from collections.abc import Iterator
from typing import Any

from machine_auth.asgi import MachineAuthMiddleware

# Where Channels, asgiref, Socket.IO and most other ASGI middleware keep the app that they wrap.
_INNER = ("inner", "application", "app", "other_asgi_app")


def unguarded(app: Any, protocol: str = "") -> Iterator[str]:
    """Name each consumer or socket server that a connection reaches without our middleware."""
    if isinstance(app, MachineAuthMiddleware):
        return
    held = getattr(app, "__dict__", {})
    if "engineio_server" in held:
        yield "Socket.IO"
    if "application_mapping" in held:
        for name in ("http", "websocket"):  # the others, such as workers, take no connections
            if name in app.application_mapping:
                yield from unguarded(app.application_mapping[name], name)
        return
    inner = [held[name] for name in _INNER if held.get(name)]
    inner += [route.callback for route in held.get("routes", ()) if hasattr(route, "callback")]
    for each in inner:
        yield from unguarded(each, protocol)
    if not inner and ("consumer_class" in held or protocol == "websocket"):
        yield getattr(app, "__name__", type(app).__name__)
