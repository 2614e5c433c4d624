"""What Flask views and Socket.IO handlers use: `get_identity` and the decorators."""

import itertools
from typing import Any

import flask

from machine_auth._common.errors import AuthError
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import guarded, make_decorators
from machine_auth._http.placement import check_placement
from machine_auth._http.requirements import ANY_MACHINE, Requirement, require
from machine_auth._http.visit import VISIT_KEY
from machine_auth.flask._extension import guard_of
from machine_auth.flask._request import current_request, current_visit, judge
from machine_auth.flask._socketio import current_event, refusing_connection


def get_identity() -> MachineIdentity:
    """Return the machine behind the current request, or raise its AuthError."""
    return _admit(ANY_MACHINE, ())


def _admit(requirement: Requirement, _: tuple[Any, ...]) -> MachineIdentity:
    request = current_request()
    visit, event = current_visit() or request.environ.get(VISIT_KEY), current_event(request)
    if visit is None and event and (guard := guard_of(flask.current_app)):
        visit = judge(guard)  # Flask-SocketIO's test client passes through no middleware
    try:
        return require(visit, requirement)
    except AuthError as error:
        if event == "connect":
            raise refusing_connection(error) from None
        raise


def _check_placement(app: flask.Flask, **_: object) -> None:
    request, all_hooks = current_request(), app.before_request_funcs
    hooks = [hook for name in (None, *request.blueprints) for hook in all_hooks.get(name, ())]
    for function in (app.view_functions.get(request.endpoint), *hooks):
        check_placement(function, itertools.chain(app.view_functions.values(), *all_hooks.values()))


def _protect(view: Any, requirement: Requirement) -> Any:
    # A signal, so that a misplaced decorator is caught even in an app that lacks the extension.
    flask.request_started.connect(_check_placement)
    return guarded(view, requirement, _admit, entry_point="dispatch_request")


requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    _protect
)
