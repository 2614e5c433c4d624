"""One ASGI connection: the request as the guard reads it, and the response on its way out."""

import sys

from starlette.requests import Request
from starlette.types import Message, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketState

from machine_auth._common.errors import AuthError
from machine_auth._http.paths import routed_paths
from machine_auth._http.request import RequestView
from machine_auth._http.vary import VARY, vary
from machine_auth._http.visit import Visit
from machine_auth.asgi._answers import has_own_handler, response_to

_VARY = (b"vary", VARY.encode())


class Exchange(RequestView):
    """Stands between the app and the server's `send`."""

    visit: Visit
    _last_sent = ""
    _is_replaced = False

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope = scope
        self._receive = receive
        self._send = send

    def header(self, name: str) -> str | None:
        wanted, found = name.encode(), None
        for key, value in self._scope["headers"]:
            if key.lower() == wanted:
                found = value if found is None else found + b"," + value
        return None if found is None else found.decode("latin-1")

    def paths(self) -> tuple[str, ...]:
        return routed_paths(self._scope["path"], self._scope.get("root_path", ""))

    async def send(self, message: Message) -> None:
        """Pass the app's message on, unless it belongs to a 500 that was made from a refusal."""
        if self._is_replaced:
            return
        if "status" in message:
            if message["status"] == 500 and (error := self._refusal_behind_crash()):
                await self.refuse(error)
                self._is_replaced = True
                return
            message = _with_vary(message)
        self._last_sent = message["type"]
        await self._send(message)

    async def refuse(self, error: AuthError) -> None:
        """Answer with the error, or raise it if it is too late for that."""
        if self._is_replaced:
            return
        is_open_socket = self._last_sent in ("websocket.accept", "websocket.send")
        if self._last_sent and not is_open_socket:
            raise error
        kind = Request if self._scope["type"] == "http" else WebSocket
        connection = kind(self._scope, self._receive, self.send)
        if is_open_socket and isinstance(connection, WebSocket):
            connection.client_state = connection.application_state = WebSocketState.CONNECTED
        response = await response_to(self.visit, connection, error)
        await response(self._scope, self._receive, self.send)

    def _refusal_behind_crash(self) -> AuthError | None:
        # Most frameworks send their 500 from within the `except` block.
        if crash := sys.exception():
            self.visit.note_crash(crash)
        error = self.visit.refusal_behind(500)
        return None if error is None or has_own_handler(self._scope, error) else error


def _with_vary(start: Message) -> Message:
    headers = [*start.get("headers", ())]  # a copy: the app may send its own again
    for name, _ in headers:
        if name.lower() == b"vary":
            present = [value.decode("latin-1") for key, value in headers if key.lower() == b"vary"]
            headers = [header for header in headers if header[0].lower() != b"vary"]
            headers.append((b"vary", vary(*present).encode("latin-1")))
            break
    else:
        headers.append(_VARY)
    return {**start, "headers": headers}
