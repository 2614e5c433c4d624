"""What Flask views and Socket.IO handlers use: `get_identity` and the decorators."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar, overload

import flask

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import make_decorators, protect_view
from machine_auth._http.requirements import Requirement
from machine_auth._http.state import (
    NO_MIDDLEWARE,
    STATE_KEY,
    AuthState,
    acting_as_state,
    identity_from,
    require,
)
from machine_auth._routing.startup import misplaced_in_flask, raise_first
from machine_auth.flask._request import authenticate, current_request, extended_apps, state_of
from machine_auth.flask._socketio import as_connection_refusal, current_event

T = TypeVar("T")

_MISPLACED_KEY = "machine_auth.misplaced"  # in `app.extensions`
_WAS_DISPATCHED = "machine_auth.was_dispatched"  # in the environ


class _OutsideRequestError(ConfigurationError, RuntimeError):
    """Apps catch RuntimeError here, since Flask raises that for any use outside a request."""


@overload
def get_identity(*, optional: Literal[False] = False) -> MachineIdentity: ...
@overload
def get_identity(*, optional: bool) -> MachineIdentity | None: ...
def get_identity(*, optional: bool = False) -> MachineIdentity | None:
    """Return the identity of the machine that made the current request.

    If the request has no valid token, this raises an `AuthError`, which becomes the response,
    usually a 401. If neither `MachineAuth` nor the WSGI middleware has seen the request, it raises
    `ConfigurationError`. Outside a request, that error is also a `RuntimeError`.

    optional: if True, return None for a request without a valid token.
    """
    return _check_current_request(lambda state: identity_from(state, optional=optional))


def _enforce(requirement: Requirement, arguments: tuple[Any, ...]) -> None:
    _check_current_request(lambda state: require(state, requirement))


def _check_current_request(check: Callable[[AuthState | None], T]) -> T:
    if not flask.has_request_context():
        if acting_as_state() is None:
            raise _OutsideRequestError(f"there is no Flask request, so {NO_MIDDLEWARE}")
        return check(None)
    request = current_request()
    # The extension's state, or else that of the WSGI middleware.
    state = state_of(request) or request.environ.get(STATE_KEY)
    event = current_event(request)
    if state is None and event and (extension := flask.current_app.extensions.get("machine_auth")):
        # Flask-SocketIO's test client passes through no middleware.
        state = authenticate(extension._machine_auth_authenticator, request)
    if state is None and (event or _WAS_DISPATCHED in request.environ):
        raise ConfigurationError(NO_MIDDLEWARE)  # a real request, which `acting_as` is not for
    try:
        return check(state)
    except AuthError as error:
        if event == "connect":
            raise as_connection_refusal(error) from None
        raise


def _check_placement(app: flask.Flask, **_: object) -> None:
    """Stop the requests for a route that a misplaced decorator leaves open, and no others."""
    misplaced = app.extensions.get(_MISPLACED_KEY)
    if misplaced is None:  # Flask takes no more routes or hooks after the first request
        misplaced = app.extensions[_MISPLACED_KEY] = misplaced_in_flask(app, extended_apps)
    if misplaced:
        raise_first(misplaced.get(current_request().endpoint, []))


def _note_dispatch(app: flask.Flask, **_: object) -> None:
    """Tell a real request from a `test_request_context`, in which a test calls the view itself."""
    if acting_as_state() is not None:
        current_request().environ[_WAS_DISPATCHED] = True


# Signals, so that these run even in an app that lacks the extension. They are connected on import,
# because no decorator runs in a process that loads the app from a pickle.
flask.request_started.connect(_note_dispatch)
flask.request_started.connect(_check_placement)


def _protect(view: Any, requirement: Requirement) -> Any:
    return protect_view(view, requirement, _enforce, entry_point="dispatch_request")


requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    _protect
)
