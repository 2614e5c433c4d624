"""Middleware for any ASGI app. The Starlette and FastAPI modules export the same class."""

import inspect
import logging
import sys
from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping
from typing import Any, Literal, overload

from starlette.applications import Starlette
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.status import WS_1008_POLICY_VIOLATION
from starlette.types import Message, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketClose, WebSocketState

from machine_auth._common import options
from machine_auth._common.context import RequestContext
from machine_auth._common.errors import AuthError, ConfigurationError, handler_for
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.admission import WATCHERS_KEY, note_admission
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.decision import Decision, DecisionReporter
from machine_auth._http.decorators import refuse_as_dependency
from machine_auth._http.marks import requirements_of
from machine_auth._http.metadata import ResourceMetadata
from machine_auth._http.paths import below_root
from machine_auth._http.possession import Bindings
from machine_auth._http.refusal import PreparedResponse, vary_header
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.rules import Rule
from machine_auth._http.state import (
    STATE_KEY,
    AuthState,
    identity_from,
    refusal_behind_response,
    state_in_scope,
)
from machine_auth._multi_issuer import AnyVerifier
from machine_auth._reverifying import UNAUTHORIZED, ReverifiedConnection, may_be_long_lived
from machine_auth._routing.asgi import RulePaths, parts_of
from machine_auth._routing.startup import check_for_wrapper

__all__ = ["MachineAuthMiddleware", "get_identity"]

logger = logging.getLogger("machine_auth")

# With one of these, a request or a WebSocket handshake has its answer.
_FINAL_MESSAGES = (
    "http.response.start",
    "websocket.accept",
    "websocket.close",
    "websocket.http.response.start",
)


class MachineAuthMiddleware:
    """Refuses requests and WebSocket handshakes that carry no valid machine token.

    The middleware stores the caller's `MachineIdentity`, or None, in
    `scope["state"]["machine_identity"]`. In Starlette and FastAPI, you can read it as
    `request.state.machine_identity`.

    app: the ASGI app to protect. `add_middleware` passes it for you.
    verifier: the `Verifier` or `MultiIssuerVerifier` that checks tokens.
    exclude: the paths that need no token. Each is an exact path, or a prefix that ends in `/*`.
    required: if False, no path needs a token unless a rule, a decorator or `get_identity` asks for
        one.
    on_error: a function that makes your own response to a refusal. It takes a Starlette `Request`
        or `WebSocket` and the `AuthError`, and returns a response, or None for the default
        response. It may be async.
    rules: a list of `Rule` objects, which say what a machine needs for certain paths. A rule
        applies even if its path is excluded or `required` is False.
    token_header: the name of a header to read the token from, in place of Authorization.
    binding: accepts tokens that are bound to a key or a certificate. See `machine_auth.binding`.
    metadata: a `ResourceMetadata`, which tells callers where to get a token (RFC 9728).
    on_decision: a function that is called once for each request, for audit logs and metrics. It
        takes the same request as `on_error`, and a `Decision`. It may be async.
    reverify_every: how often, in seconds, to verify the token of an open WebSocket or event stream
        again. It is also verified when it expires. If it is refused, the connection is ended.
    reverify_all_streams: if True, `reverify_every` applies to every response that is still
        streaming, whatever its method or type. An event stream ends cleanly, and any other
        response is aborted.
    api_key_header: the name of a header in which a request without a token may send one of the
        registry's API keys, bare or after one word. A key after `Bearer` needs no option.

    The middleware adds the token's header to `Vary` in every response. If a request passes through
    two of these middlewares, it must pass both, and the decorators use the result of the inner one.
    If the wrapped app sets a root path of its own, rules take it into account, while `exclude`,
    `binding` and `metadata` use the path as the server gives it.

    A refused WebSocket handshake gets the usual HTTP error if the server supports denial responses,
    as uvicorn does. Otherwise the connection is closed with code 1008, which the server sends as a
    403. A refusal after `accept()` closes it with 1008 too, or on Daphne with 3000.

    `reverify_every` closes a WebSocket with the code 3000, and the error's code as the reason,
    which Daphne drops. The app sees an ordinary disconnect, and may then take its time to clean up.
    If after five seconds it has neither received the disconnect nor had a `send` fail, it is
    cancelled, and that is logged. A response is aborted only once the app has returned, and the
    server may log that as an error. Around a Django app, the rules, decorators and DRF permissions
    of Django's adapter are applied again too. So are those of an ASGI middleware further in, but
    not those of one further out, so give the option to the outermost.
    """

    # Pickles of earlier versions lack these.
    __reverify_every: float | None = None
    __reverify_all_streams = False

    def __init__(
        self,
        app: Callable[[Any, Any, Any], Awaitable[None]],
        verifier: AnyVerifier,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[[Any, AuthError], Response | Awaitable[Response | None] | None]
        | None = None,
        rules: Iterable[Rule] = (),
        token_header: str | None = None,
        binding: Bindings = None,
        metadata: ResourceMetadata | None = None,
        on_decision: Callable[[Any, Decision], object] | None = None,
        reverify_every: float | None = None,
        reverify_all_streams: bool = False,
        api_key_header: str | None = None,
    ) -> None:
        self.app = app
        try:
            self.__reverify_every = (
                None
                if reverify_every is None
                else options.seconds("reverify_every", reverify_every)
            )
            self.__reverify_all_streams = options.flag("reverify_all_streams", reverify_all_streams)
            if reverify_all_streams and reverify_every is None:
                raise ConfigurationError("reverify_all_streams needs reverify_every, in seconds")
            self._machine_auth_authenticator = Authenticator(
                verifier,
                exclude=exclude,
                required=required,
                on_error=on_error,
                rules=rules,
                token_header=token_header,
                binding=binding,
                metadata=metadata,
                on_decision=on_decision,
                api_key_header=api_key_header,
            )
        except ConfigurationError as error:
            # Starlette builds middleware during lifespan, where uvicorn swallows the error.
            logger.error("MachineAuthMiddleware cannot start: %s", error)
            raise
        self.__rule_paths = RulePaths(app)
        self.__startup_check = check_for_wrapper(self)
        _register_default_handler(app)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Handle one connection."""
        if scope["type"] not in ("http", "websocket"):
            if scope["type"] != "lifespan":
                raise ConfigurationError(f"cannot protect the ASGI scope type {scope['type']!r}")
            return await self.app(scope, receive, send)

        authenticator = self._machine_auth_authenticator
        if not self.__startup_check.has_passed:
            self.__startup_check.run(authenticator, outer_app=scope.get("router"))
        view = _ASGIRequestView(scope, self.__rule_paths)
        state = reporter = None
        if authenticator.on_decision is not None:
            reporter = DecisionReporter(
                authenticator.on_decision, _connection(scope, receive, send), view
            )
        try:
            state = await authenticator.aauthenticate(view)
            _attach(state, scope)
            app = self.app
            interval, all_streams = self.__reverify_every, self.__reverify_all_streams
            # A request without an identity is watched too, since a later middleware may find one.
            if interval and (all_streams or may_be_long_lived(scope)):
                watched = ReverifiedConnection(
                    app, scope, receive, send, interval=interval, all_streams=all_streams
                )
                app, receive, send = watched.run_app, watched.receive, watched.send
            if WATCHERS_KEY in scope:  # This middleware may watch the request, or one further out.
                # A copy, since routers and the app may change the scope and its headers.
                as_arrived = {**scope, "headers": list(scope["headers"])}
                note_admission(
                    authenticator, _ASGIRequestView(as_arrived, self.__rule_paths), state
                )
            sender = _ASGIResponseSender(state, scope, receive, send, reporter)
            if state.document is not None:
                await sender.send_document(state.document)
            elif state.rejection is not None:
                await sender.refuse(state.rejection)
            else:
                try:
                    with RequestContext(state):
                        await app(scope, receive, sender.send)
                except AuthError as error:
                    await sender.refuse(error)
        finally:
            if reporter is not None:
                await reporter.areport(state)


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
    optional: if True, return None for a request without a valid token.
    """
    return identity_from(state_in_scope(request), optional=optional)


refuse_as_dependency(get_identity, "import get_identity from machine_auth.fastapi")


def _attach(state: AuthState, scope: Scope) -> None:
    scope[STATE_KEY] = state
    # A scope["state"] that has an identity already belongs to another request too: Hypercorn before
    # 0.18 shares one between requests.
    app_state = scope.get("state")
    if app_state is None or "machine_identity" in app_state:
        app_state = scope["state"] = dict(app_state or ())
    app_state["machine_identity"] = state.identity


def _connection(scope: Scope, receive: Receive, send: Send) -> HTTPConnection:
    kind = Request if scope["type"] == "http" else WebSocket
    return kind(scope, receive, send)


class _ASGIRequestView(RequestView):
    __slots__ = ("_rule_paths", "_scope")

    def __init__(self, scope: Scope, rule_paths: RulePaths) -> None:
        self._scope = scope
        self._rule_paths = rule_paths

    def header(self, name: HeaderName) -> str | None:
        found = None
        for key, value in self._scope["headers"]:
            if key.lower() == name.asgi_key:
                found = value if found is None else found + b"," + value
        return None if found is None else found.decode("latin-1")

    def method(self) -> str:
        return str(self._scope.get("method", "GET")) if self._scope["type"] == "http" else "GET"

    def path(self) -> str:
        return below_root(self._scope["path"], self._scope.get("root_path") or "")

    def paths(self) -> tuple[str, ...]:
        return self._rule_paths.routed(self._scope["path"], self._scope.get("root_path") or "")

    def paths_for_rules(self) -> tuple[str, ...]:
        return self._rule_paths.for_request(self._scope["path"], self._scope.get("root_path") or "")

    def format_suffix(self) -> str:
        return self._rule_paths.format_suffix(
            self._scope["path"], self._scope.get("root_path") or ""
        )

    def connection(self) -> MutableMapping[str, Any]:
        return self._scope


class _ASGIResponseSender:
    """Stands between the app and the server's `send`, for one request."""

    __slots__ = (
        "_is_replaced",
        "_last_sent",
        "_receive",
        "_reporter",
        "_scope",
        "_server_send",
        "_state",
    )

    def __init__(
        self,
        state: AuthState,
        scope: Scope,
        receive: Receive,
        send: Send,
        reporter: DecisionReporter | None,
    ) -> None:
        self._state = state
        self._scope = scope
        self._receive = receive
        self._server_send = send
        self._reporter = reporter
        self._last_sent: str | None = None  # the type of that message
        self._is_replaced = False  # the app's response, by a refusal

    async def send(self, message: Message) -> None:
        """Pass the app's message on, unless it belongs to a 500 that was made from a refusal."""
        if self._is_replaced:
            return
        if "status" in message:
            status, state = message["status"], self._state
            is_ordinary = status < 400 and state.raised is None
            if not is_ordinary and (error := self._record_hidden_refusal(status)):
                await self.refuse(error)
                self._is_replaced = True
                return
            headers = message.get("headers", ())
            message["headers"] = _with_vary(headers, state.responder.vary)
        if self._reporter is not None and message["type"] in _FINAL_MESSAGES:
            await self._reporter.areport(self._state)
        self._last_sent = message["type"]
        try:
            await self._server_send(message)
        except Exception:
            # Daphne does not let a WebSocket that is open be closed with our usual code.
            if self._state.answered_with is None or message.get("code") != WS_1008_POLICY_VIOLATION:
                raise
            await self._server_send({**message, "code": UNAUTHORIZED})

    async def refuse(self, error: AuthError) -> None:
        """Answer with the error, or raise it if the response has begun."""
        if self._is_replaced:  # Starlette raises the error again after it has sent its 500
            return
        is_open_websocket = self._last_sent in ("websocket.accept", "websocket.send")
        if self._last_sent is not None and not is_open_websocket:
            raise error
        connection = _connection(self._scope, self._receive, self.send)
        if is_open_websocket and isinstance(connection, WebSocket):
            connection.client_state = connection.application_state = WebSocketState.CONNECTED
        response = await _response_to(self._state, connection, error)
        # Through our own `send`, so that it gets Vary and is reported like any response.
        await response(self._scope, self._receive, self.send)

    async def send_document(self, document: PreparedResponse) -> None:
        """Answer with the resource metadata."""
        response: Any = Response(document.body, document.status, document.headers)
        if not _can_send_response(_connection(self._scope, self._receive, self.send)):
            response = WebSocketClose(WS_1008_POLICY_VIOLATION)
        await response(self._scope, self._receive, self.send)

    def _record_hidden_refusal(self, status: int) -> AuthError | None:
        """Count a response that was made from a refusal. If it is a 500, return that refusal."""
        if self._state.answered_with is not None:  # this response is our own refusal
            return None
        handlers, _ = self._scope.get("starlette.exception_handlers", ({}, {}))
        error = refusal_behind_response(
            self._state,
            status,
            # Frameworks send a handler's response from within their except block. A bare ASGI app
            # may send a good response from within its own.
            exception=sys.exception() if status >= 400 or handlers else None,
            view_requirements=requirements_of(
                self._scope.get("endpoint"), self._scope.get("method", "GET")
            ),
            errors_are_hidden=not _default_handler_sees_errors(self._scope, handlers),
        )
        if error is None:
            return None
        self._state.record_refusal(error)
        has_users_handler = handler_for(error, handlers) not in (None, _default_handler)
        return error if status == 500 and not has_users_handler else None


def _with_vary(app_headers: Iterable[tuple[bytes, bytes]], ours: str) -> list[tuple[bytes, bytes]]:
    """Return a new list, because apps reuse theirs."""
    headers, present = [], []
    for header in app_headers:
        if header[0].lower() == b"vary":
            present.append(header[1].decode("latin-1"))
        else:
            headers.append(header)
    vary = vary_header(ours, *present) if present else ours
    headers.append((b"vary", vary.encode("latin-1")))
    return headers


async def _response_to(state: AuthState, connection: HTTPConnection, error: AuthError) -> Any:
    """Return what `on_error` makes of the error, or else the default response."""
    prepared = state.refuse(error)
    on_error = state.responder.on_error
    response = on_error(connection, error) if on_error else None
    if inspect.isawaitable(response):
        response = await response
    if not _can_send_response(connection):
        return WebSocketClose(WS_1008_POLICY_VIOLATION, error.code)
    return (
        Response(prepared.body, prepared.status, prepared.headers) if response is None else response
    )


def _can_send_response(connection: HTTPConnection) -> bool:
    """A WebSocket can get an HTTP response only before it is accepted, and on some servers."""
    if not isinstance(connection, WebSocket):
        return True
    is_supported = "websocket.http.response" in (connection.get("extensions") or ())
    return is_supported and connection.application_state is WebSocketState.CONNECTING


def _register_default_handler(app: object) -> None:
    """Have the Starlette apps within hand us each AuthError that leaves an endpoint.

    Their middleware then sees a 401 or a 403, and not an exception to count and report.
    """
    for part in parts_of(app):
        if isinstance(part, Starlette):
            part.exception_handlers.setdefault(AuthError, _default_handler)
        elif isinstance(part, ExceptionMiddleware):
            part._exception_handlers.setdefault(AuthError, _default_handler)  # noqa: SLF001 - Starlette's


async def _default_handler(connection: HTTPConnection, error: Any) -> Any:
    if STATE_KEY not in connection:  # the app is also served some other way, without our middleware
        raise error
    response = await _response_to(connection[STATE_KEY], connection, error)
    if isinstance(connection, WebSocket):
        # Starlette 0.40 drops what a handler returns for a WebSocket, and leaves it unanswered.
        await response(connection.scope, connection.receive, connection.send)
        return None
    return response


def _default_handler_sees_errors(scope: Scope, handlers: Mapping[Any, Any]) -> bool:
    """Tell whether the request reached an endpoint whose AuthErrors all come to our handler."""
    ours_or_users = [
        handler
        for kind, handler in handlers.items()
        if inspect.isclass(kind) and issubclass(kind, AuthError)
    ]
    # Anything but a function or a class is a mounted app, which has its own error handling.
    endpoint = scope.get("endpoint")
    reached_endpoint = inspect.isroutine(endpoint) or inspect.isclass(endpoint)
    # A route class of the user's own may wrap the endpoint in a catch-all.
    route_package = type(scope.get("route")).__module__.partition(".")[0]
    is_stock_route = "route" not in scope or route_package in ("starlette", "fastapi")
    return ours_or_users == [_default_handler] and reached_endpoint and is_stock_route
