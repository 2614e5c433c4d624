"""The ASGI middleware."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._common.log import logger
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.multi import AnyVerifier
from machine_auth._http.assembly import Bindings, guard_for
from machine_auth._http.metadata import ResourceMetadata
from machine_auth._http.placement import check_routes
from machine_auth._http.requirements import ANY_MACHINE, require
from machine_auth._http.rule import Rule
from machine_auth._http.visit import VISIT_KEY
from machine_auth.asgi._answers import register_default_handler
from machine_auth.asgi._exchange import Exchange


class MachineAuthMiddleware:
    """Refuses requests and WebSocket handshakes that carry no valid machine token.

    The identity, or None, is `scope["state"]["machine_identity"]`.

    exclude: paths that need no token, exact or ending in `/*`.
    required: if False, refuse nothing here, and leave that to the decorators.
    on_error: takes a Starlette Request or WebSocket and the error; returns a response or None.
    rules: what paths ask of a machine. A rule wins over `exclude` and `required`.
    token_header: the header that carries the token, in place of Authorization.
    binding: lets bound tokens in, with their proof. See `machine_auth.binding`.
    metadata: tells callers where to get a token (RFC 9728).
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
        rules: Iterable[Rule] = (),
        token_header: str | None = None,
        binding: Bindings = None,
        metadata: ResourceMetadata | None = None,
    ) -> None:
        self.app = app
        self._routes_are_checked = False
        try:
            self._guard = guard_for(
                verifier,
                exclude=exclude,
                required=required,
                on_error=on_error,
                rules=rules,
                token_header=token_header,
                binding=binding,
                metadata=metadata,
                asgi_app=app,
            )
        except ConfigurationError as error:
            # Starlette builds middleware during lifespan, where uvicorn swallows the error.
            logger.error("MachineAuthMiddleware cannot start: %s", error)
            raise
        register_default_handler(app)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Handle one connection."""
        if scope["type"] not in ("http", "websocket"):
            if scope["type"] != "lifespan":
                raise ConfigurationError(f"cannot protect the ASGI scope type {scope['type']!r}")
            return await self.app(scope, receive, send)

        if not self._routes_are_checked:  # not sooner, since routes may be added after us
            check_routes(self.app)
            self._routes_are_checked = True

        exchange = Exchange()
        exchange.scope, exchange.receive, exchange.server_send = scope, receive, send
        exchange.last_sent = ""
        visit = scope[VISIT_KEY] = exchange.visit = await self._guard.ajudge(exchange)
        state = scope.get("state")
        # One that has an identity is another request's: Hypercorn before 0.18 shares its state.
        if state is None or "machine_identity" in state:
            state = scope["state"] = dict(state or ())
        state["machine_identity"] = visit.identity
        if visit.stopped_by:
            return await exchange.refuse(visit.stopped_by)
        try:
            await self.app(scope, receive, exchange.send)
        except AuthError as error:
            await exchange.refuse(error)


def get_identity(request: Mapping[str, Any]) -> MachineIdentity:
    """Return the machine behind a request, WebSocket or scope, or raise its AuthError."""
    return require(request.get(VISIT_KEY), ANY_MACHINE)
