"""Socket.IO stands in front of Flask: its events get a request context, and meet no hook."""

import functools
from collections.abc import Callable
from typing import Any

import flask

from machine_auth._common.errors import AuthError
from machine_auth._common.log import logger
from machine_auth._http.placement import check_placement
from machine_auth._http.visit import VISIT_KEY


class SocketWatch:
    """Looks for what would leave Socket.IO open. Not at start-up, when it may be yet to come."""

    def __init__(self, app: flask.Flask) -> None:
        self._app = app
        self._has_warned = self._is_checked = False

    def request_context(self, make: Callable[..., Any], environ: dict[str, Any]) -> Any:
        """Stands in for the app's method, which both requests and events go through."""
        app = self._app
        extension = app.extensions.get("socketio")
        is_present = extension is not None or hasattr(app.wsgi_app, "engineio_app")
        if is_present and VISIT_KEY not in environ and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "Socket.IO connections do not pass through MachineAuth, and need no token. After "
                "setting Socket.IO up, add: "
                "app.wsgi_app = machine_auth.wsgi.MachineAuthMiddleware(app.wsgi_app, verifier)"
            )
        if not self._is_checked and (server := getattr(extension, "server", None)):
            handlers = [each for events in server.handlers.values() for each in events.values()]
            for handler in handlers:
                check_placement(getattr(handler, "__wrapped__", None), handlers)
            self._is_checked = True
        return make(environ)


def current_event(request: Any) -> str | None:
    """Return the name of the Socket.IO event that this request context was made for."""
    event = getattr(request, "event", None) if "flask.app" in request.environ else None
    return event["message"] if event else None


def refusing_connection(error: AuthError) -> AuthError:
    """Make the error Socket.IO's own as well: on any other, `connect` gives the client no answer.

    Some versions would even leave it connected.
    """
    refusal: Any = error
    refusal.__class__ = _with_socketio_base(refusal.__class__)
    refusal.error_args = {"message": error.description, "data": {"code": error.code}}
    return error


@functools.cache
def _with_socketio_base(kind: type) -> type:
    from socketio.exceptions import ConnectionRefusedError as Refused

    return type(kind.__name__, (kind, Refused), {})
