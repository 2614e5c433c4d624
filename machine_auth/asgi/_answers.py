"""A refusal as a Starlette response."""

import inspect
from typing import Any

from starlette.applications import Starlette
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.status import WS_1008_POLICY_VIOLATION
from starlette.types import Scope
from starlette.websockets import WebSocket, WebSocketClose, WebSocketState

from machine_auth._common.errors import AuthError, handler_for
from machine_auth._http.placement import parts_of
from machine_auth._http.visit import VISIT_KEY, Visit


async def response_to(visit: Visit, connection: HTTPConnection, error: AuthError) -> Any:
    """Return what `on_error` makes of the error, or else the default."""
    status, headers, body = visit.refuse(error)
    on_error = visit.guard.on_error
    response = on_error(connection, error) if on_error else None
    if inspect.isawaitable(response):
        response = await response
    if isinstance(connection, WebSocket) and not _can_send_response(connection):
        return WebSocketClose(WS_1008_POLICY_VIOLATION, error.code)
    return Response(body, status, headers) if response is None else response


def register_default_handler(app: object) -> None:
    """At start-up, let the Starlette apps within answer early, so that their middleware sees a 403.

    No answer depends on this: it spares them an exception to count and report.
    """
    for part in parts_of(app):
        if isinstance(part, Starlette):
            part.exception_handlers.setdefault(AuthError, _default_handler)
        elif isinstance(part, ExceptionMiddleware):
            part._exception_handlers.setdefault(AuthError, _default_handler)  # noqa: SLF001 - Starlette's


def has_own_handler(scope: Scope, error: AuthError) -> bool:
    """Tell whether the request got as far as a Starlette app with a user's handler for this."""
    handlers, _ = scope.get("starlette.exception_handlers", ({}, {}))
    return handler_for(error, handlers) not in (None, _default_handler)


async def _default_handler(connection: HTTPConnection, error: Any) -> Any:
    if VISIT_KEY not in connection:  # the app is also served some other way, which we do not guard
        raise error
    return await response_to(connection[VISIT_KEY], connection, error)


def _can_send_response(websocket: WebSocket) -> bool:
    is_supported = "websocket.http.response" in (websocket.get("extensions") or ())
    return is_supported and websocket.application_state is WebSocketState.CONNECTING
