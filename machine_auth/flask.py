"""Flask: the `MachineAuth` extension, and decorators for views."""

from collections.abc import Callable, Iterable
from typing import Any

from machine_auth._common import extras

extras.require("flask", "flask")

import flask

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.multi import AnyVerifier
from machine_auth._http.decorators import guarded, make_decorators
from machine_auth._http.guard import Guard
from machine_auth._http.placement import check_placement
from machine_auth._http.requirements import ANY_MACHINE, Requirement, Verdict

__all__ = [
    "MachineAuth",
    "get_identity",
    "requires_any_permission",
    "requires_machine",
    "requires_permissions",
]


class MachineAuth:
    """Refuses requests that carry no valid machine token.

    The identity, or None, is `request.machine_identity`. Without `app`, call `init_app` later.

    exclude: paths that need no token, exact or ending in `/*`.
    required: if False, refuse nothing here, and leave that to the decorators.
    on_error: takes the request and the error; returns what a view would, or None.
    """

    def __init__(
        self,
        app: flask.Flask | None = None,
        verifier: AnyVerifier | None = None,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[[flask.Request, AuthError], object] | None = None,
    ) -> None:
        if verifier is None:
            raise ConfigurationError("MachineAuth needs a verifier: pass verifier=Verifier(...)")
        self._guard = Guard(verifier, exclude, required, on_error)
        if app is not None:
            self.init_app(app)

    def init_app(self, app: flask.Flask) -> None:
        """Protect the app."""
        if not isinstance(app, flask.Flask) or "machine_auth" in app.extensions:
            raise ConfigurationError("install MachineAuth once, on the Flask app itself")
        app.extensions["machine_auth"] = self
        app.register_error_handler(AuthError, self._refuse)
        # First, because an earlier hook that returns a response would skip ours.
        app.before_request_funcs.setdefault(None, []).insert(0, self._check_request)

    def _check_request(self) -> Any:
        request = _current_request()
        # On the request, because `g` can outlive it.
        verdict = self._guard.judge(request.environ.get("HTTP_AUTHORIZATION"))
        request._machine_auth_verdict = verdict
        if not isinstance(verdict, AuthError):
            request.machine_identity = verdict
            return None
        request.machine_identity = None
        runs_no_view = request.method == "OPTIONS" and getattr(
            request.url_rule, "provide_automatic_options", False
        )
        if self._guard.protects(request.path) and not runs_no_view:
            return self._refuse(verdict)
        return None

    def _refuse(self, error: AuthError) -> Any:
        app, on_error = flask.current_app, self._guard.on_error
        status, headers, body = self._guard.refuse(error)
        response = app.ensure_sync(on_error)(_current_request(), error) if on_error else None
        return app.response_class(body, status, headers) if response is None else response


def get_identity() -> MachineIdentity:
    """Return the machine behind the current request, or raise its AuthError."""
    return ANY_MACHINE.enforce(_find_verdict(()))


def _current_request() -> Any:
    return flask.request._get_current_object()  # type: ignore[attr-defined]


def _find_verdict(_: tuple[Any, ...]) -> Verdict | None:
    request, app = _current_request(), flask.current_app
    verdict: Verdict | None = getattr(request, "_machine_auth_verdict", None)
    if verdict is not None and request.blueprint:
        # A blueprint's catch-all handler comes before the app's, and would make a 500 of a refusal.
        for_app = app.error_handler_spec[None][None][AuthError]
        app.error_handler_spec[request.blueprint][None].setdefault(AuthError, for_app)
    return verdict


def _check_placement(app: flask.Flask, **_: object) -> None:
    views = app.view_functions
    check_placement(views.get(_current_request().endpoint), views.values())


def _protect(view: Any, requirement: Requirement) -> Any:
    # A signal, so that a misplaced decorator is caught even in an app that lacks the extension.
    flask.request_started.connect(_check_placement)
    return guarded(view, requirement, _find_verdict, entry_point="dispatch_request")


requires_permissions, requires_any_permission, requires_machine = make_decorators(_protect)
