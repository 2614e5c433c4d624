"""Pure ASGI middleware, for any ASGI app."""

import inspect
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any

from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.status import WS_1008_POLICY_VIOLATION
from starlette.types import Message, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketClose, WebSocketState

from machine_auth._common.errors import AuthError, ConfigurationError, ForbiddenError
from machine_auth._common.log import logger
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.multi import AnyVerifier
from machine_auth._http.guard import Guard
from machine_auth._http.paths import routed_paths
from machine_auth._http.placement import check_routes
from machine_auth._http.requirements import ANY_MACHINE, Verdict

__all__ = ["MachineAuthMiddleware", "get_identity"]

_SCOPE_KEY = "machine_auth.verdict"


class MachineAuthMiddleware:
    """Refuses requests and WebSocket handshakes that carry no valid machine token.

    The identity, or None, is `scope["state"]["machine_identity"]`.

    exclude: paths that need no token, exact or ending in `/*`.
    required: if False, refuse nothing here, and leave that to the decorators.
    on_error: takes a Starlette Request or WebSocket and the error; returns a response or None.
    """

    def __init__(
        self,
        app: Callable[[Any, Any, Any], Awaitable[None]],
        verifier: AnyVerifier,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[[Any, AuthError], Response | Awaitable[Response | None] | None]
        | None = None,
    ) -> None:
        self.app = app
        self._routes_are_checked = False
        try:
            self._guard = Guard(verifier, exclude, required, on_error)
        except ConfigurationError as error:
            # Starlette builds middleware during lifespan, where uvicorn swallows the error.
            logger.error("MachineAuthMiddleware cannot start: %s", error)
            raise

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Handle one connection."""
        if scope["type"] not in ("http", "websocket"):
            if scope["type"] != "lifespan":
                raise ConfigurationError(f"cannot protect the ASGI scope type {scope['type']!r}")
            return await self.app(scope, receive, send)

        if not self._routes_are_checked:  # not sooner, since routes may be added after us
            check_routes(self.app)
            self._routes_are_checked = True

        guard, header = self._guard, _authorization(scope)
        verdict = guard.recall(header) or await guard.ajudge(header.decode("latin-1"))
        scope[_SCOPE_KEY] = (guard, verdict)
        state = scope.setdefault("state", {})
        if "machine_identity" in state:
            # Another request's: Hypercorn before 0.18 shares one state across a connection.
            state = scope["state"] = dict(state)
        if isinstance(verdict, AuthError):
            state["machine_identity"] = None
            paths = routed_paths(scope["path"], scope.get("root_path", ""))
            if any(map(guard.protects, paths)):
                return await _refuse(scope, receive, send, verdict)
            return await self._call_without_identity(scope, receive, send)
        state["machine_identity"] = verdict
        try:
            await self.app(scope, receive, send)
        except ForbiddenError as error:  # from a decorator, so before any answer
            await _refuse(scope, receive, send, error)

    async def _call_without_identity(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Run the app, and answer the error that its `get_identity` may raise at any point."""
        has_answered = False

        async def watched_send(message: Message) -> None:
            nonlocal has_answered
            has_answered = True
            await send(message)

        try:
            await self.app(scope, receive, watched_send)
        except AuthError as error:
            if has_answered:
                raise
            await _refuse(scope, receive, send, error)


def get_identity(request: Mapping[str, Any]) -> MachineIdentity:
    """Return the machine behind a request, WebSocket or scope, or raise its AuthError."""
    return ANY_MACHINE.enforce(_verdict_of(request))


def _verdict_of(scope: Mapping[str, Any]) -> Verdict | None:
    """Return the verdict, and see to it that an AuthError raised from here on is answered."""
    if _SCOPE_KEY not in scope:
        return None
    # A Starlette app inside our middleware would make a 500 of it before it reached us.
    if handlers := scope.get("starlette.exception_handlers"):
        handlers[0].setdefault(AuthError, _response_to)
    verdict: Verdict = scope[_SCOPE_KEY][1]
    return verdict


def _authorization(scope: Scope) -> bytes:
    found = None
    for name, value in scope["headers"]:
        if name.lower() == b"authorization":
            # Joined as a WSGI server would, so that repeated headers get one answer everywhere.
            found = value if found is None else found + b"," + value
    return found or b""


async def _refuse(scope: Scope, receive: Receive, send: Send, error: AuthError) -> None:
    connection = (Request if scope["type"] == "http" else WebSocket)(scope, receive, send)
    response = await _response_to(connection, error)
    await response(scope, receive, send)


async def _response_to(connection: HTTPConnection, error: AuthError) -> Any:
    if _SCOPE_KEY not in connection:  # another part of the same app, which we do not guard
        raise error
    guard: Guard = connection[_SCOPE_KEY][0]
    status, headers, body = guard.refuse(error)
    response = guard.on_error(connection, error) if guard.on_error else None
    if inspect.isawaitable(response):
        response = await response
    if isinstance(connection, WebSocket) and not _can_send_response(connection):
        return WebSocketClose(WS_1008_POLICY_VIOLATION, error.code)
    return Response(body, status, headers) if response is None else response


def _can_send_response(websocket: WebSocket) -> bool:
    is_supported = "websocket.http.response" in (websocket.get("extensions") or ())
    return is_supported and websocket.application_state is WebSocketState.CONNECTING
