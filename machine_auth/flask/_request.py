"""Flask's current request, and the authentication state that is kept on it."""

import weakref
from collections.abc import MutableMapping
from typing import Any

import flask
from werkzeug.wsgi import get_path_info

from machine_auth._http.authenticator import Authenticator
from machine_auth._http.paths import path_variants
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.state import AuthState

# A request does not tell which apps a dispatcher has mounted beside its own.
extended_apps: weakref.WeakSet[flask.Flask] = weakref.WeakSet()


class FlaskRequestView(RequestView):
    """A Flask request as the authenticator sees it."""

    def __init__(self, request: flask.Request) -> None:
        self._request = request

    def header(self, name: HeaderName) -> str | None:
        return self._request.environ.get(name.environ_key)

    def method(self) -> str:
        return self._request.method

    def path(self) -> str:
        return self._request.path

    def paths_for_rules(self) -> tuple[str, ...]:
        return path_variants(self.paths())

    def path_for_proof(self) -> str:
        return get_path_info(self._request.environ)  # Flask has merged the leading slashes

    def connection(self) -> MutableMapping[str, Any]:
        return self._request.environ

    def is_automatic_options(self) -> bool:
        is_automatic = getattr(self._request.url_rule, "provide_automatic_options", False)
        return self._request.method == "OPTIONS" and is_automatic


def current_request() -> Any:
    """Return the request itself, not Flask's proxy for it."""
    return flask.request._get_current_object()  # type: ignore[attr-defined]  # noqa: SLF001 - Flask's


def authenticate(authenticator: Authenticator, request: Any) -> AuthState:
    """Authenticate the request, and keep the state on it. Flask's `g` can outlive a request."""
    state = authenticator.authenticate(FlaskRequestView(request))
    request._machine_auth_state = state
    request.machine_identity = state.identity
    return state


def state_of(request: Any) -> AuthState | None:
    """Return the request's state, or None if the extension has not seen it."""
    return getattr(request, "_machine_auth_state", None)
