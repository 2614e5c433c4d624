"""The state and the machine of a DRF request, which the middleware need not have seen.

This module does not import DRF, because `get_identity` uses it in every Django site.
"""

from collections.abc import Callable
from typing import Any

from machine_auth._common.imported import is_instance
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.admission import note_admission
from machine_auth._http.decision import DecisionReporter
from machine_auth._http.requirements import Requirement
from machine_auth._http.state import STATE_KEY, AuthState, acting_as_state
from machine_auth._routing.django import OUR_AUTHENTICATION
from machine_auth.django._request import (
    DjangoRequestView,
    in_worker_thread,
    plain_request,
    state_of,
)
from machine_auth.django._settings import as_sync, current_authenticator


def verified_machine(request: Any) -> MachineIdentity | None:
    """Return the machine whose token the request carries, whoever its `user` is."""
    if isinstance(request.auth, MachineIdentity):
        return request.auth
    if any(is_instance(each, OUR_AUTHENTICATION) for each in request.authenticators):
        return state_for(request).identity  # an earlier class may have answered before ours
    state = _any_state(plain_request(request))
    return None if state is None else state.identity


def note_met(request: Any, requirement: Requirement) -> None:
    """Have `reverify_every`, if it is around the site, check a permission class's test again."""
    plain = plain_request(request)
    is_asgi = hasattr(plain, "scope")  # No other request can be watched.
    if is_asgi and (state := _any_state(plain)) is not None:
        state.note_met(requirement)


def state_for(request: Any) -> AuthState:
    """Return the middleware's state. Without the middleware, authenticate the request, once."""
    plain = plain_request(request)
    if (state := _known_state(plain)) is None:
        authenticator = current_authenticator()
        if authenticator.on_decision is not None:
            _report_when_answered(request, as_sync(authenticator.on_decision))
        view = DjangoRequestView(plain)
        state = authenticator.authenticate(view)
        note_admission(authenticator, view, state, in_worker_thread)
        # Not where decorators look for it: without the middleware, nothing would answer for them.
        plain._machine_auth_drf_state = state
    return state


def _any_state(plain: Any) -> AuthState | None:
    """The plain ASGI or WSGI middleware may be around the site."""
    return _known_state(plain) or DjangoRequestView(plain).connection().get(STATE_KEY)


def _known_state(plain: Any) -> AuthState | None:
    state: AuthState | None = state_of(plain) or getattr(plain, "_machine_auth_drf_state", None)
    if state is None and plain.resolver_match is None:  # a test calls the view directly
        return acting_as_state()
    return state


def _report_when_answered(request: Any, on_decision: Callable[..., object]) -> None:
    """Have this request's view call `ON_DECISION`, since no middleware is there to do it."""
    view, plain = (request.parser_context or {}).get("view"), plain_request(request)
    if view is None:
        return
    reporter = DecisionReporter(on_decision, plain, DjangoRequestView(plain))
    finalize_as_usual, handle_as_usual = view.finalize_response, view.handle_exception

    # A view ends in the first of these, unless it crashes, and then it goes through the second.
    def finalize_response(*args: Any, **kwargs: Any) -> Any:
        reporter.report(getattr(plain, "_machine_auth_drf_state", None))
        return finalize_as_usual(*args, **kwargs)

    def handle_exception(exception: Exception) -> Any:
        reporter.report(getattr(plain, "_machine_auth_drf_state", None))
        return handle_as_usual(exception)

    view.finalize_response, view.handle_exception = finalize_response, handle_exception
