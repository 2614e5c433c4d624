"""One request's authentication state, and the checks that views make against it.

A decorator or `get_identity` refuses by raising an AuthError, because a refusal that was only
returned could be dropped by its caller. The adapter catches the error and answers it.
"""

import traceback
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal, cast, overload

from machine_auth._common.context import current_state
from machine_auth._common.errors import AuthError, ConfigurationError, with_safe_message
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.stats import count_under_lock
from machine_auth._http.refusal import PreparedResponse, Responder
from machine_auth._http.requirements import Requirement

STATE_KEY = "machine_auth.state"  # in an ASGI scope or a WSGI environ
NO_MIDDLEWARE = (
    "no machine_auth middleware saw this request: install MachineAuthMiddleware (in Flask, "
    "MachineAuth). To call a view directly in a test, use machine_auth.testing.acting_as"
)
# The probe of `assert_protected` puts a list here, to learn whether its request was refused. It
# cannot go by the status, since `on_error` or a handler of the user's may answer with any.
observed_refusals: ContextVar[list[AuthError] | None] = ContextVar(
    "machine_auth.observed_refusals", default=None
)


@dataclass(slots=True, eq=False, repr=False)
class AuthState:
    """What the authenticator decided about a request, and what has become of the request since.

    method, path: as rules saw them when the request arrived. Routers and apps may change both.
    scheme: how the token was sent, Bearer or DPoP.
    identity: the verified machine. If it is None, `failure` says why.
    rejection: why the request must not reach the app, if it must not.
    rejected_by_rule: whether a path rule is behind that rejection.
    document: the resource metadata, if the request asks for that. It does not reach the app either.
    is_for_test: whether this comes from `testing.acting_as`, and from no request.
    """

    responder: Responder
    method: str
    path: str
    scheme: str
    identity: MachineIdentity | None
    failure: AuthError | None = None
    rejection: AuthError | None = None
    rejected_by_rule: bool = False
    document: PreparedResponse | None = None
    is_for_test: bool = False

    # The error that the request was answered with, by us or by a handler of the user's.
    answered_with: AuthError | None = field(default=None, init=False)
    # The latest error that a decorator, `get_identity` or `because` has raised within the app.
    raised: "_Raised | None" = field(default=None, init=False)
    # What views have required so far. It is kept only where the token is verified again.
    requirements_met: set[Requirement] | None = field(default=None, init=False)

    @property
    def machine(self) -> MachineIdentity | None:
        """The machine to name in a log: the verified one, or the one whose credential failed."""
        return self.identity if self.failure is None else self.failure._machine_auth_machine

    def refuse(self, error: AuthError) -> PreparedResponse:
        """Count and log the refusal, and return its default response."""
        self.record_refusal(error)
        observe_refusal(error)
        is_logged = self.raised is not None and self.raised.error is error and self.raised.is_logged
        if not is_logged:
            self.log_refusal(error)
        return self.responder.response_for(error, self.failure, self.scheme)

    def log_refusal(self, error: AuthError) -> None:
        """Log the hint, unless this machine has had its share of lines."""
        self.responder.log.record(error, self.machine, self.method, self.path)

    def record_refusal(self, error: AuthError) -> None:
        """Count the request as refused, once."""
        if self.answered_with is None:
            self.answered_with = error
            count_under_lock(self.responder.counts, error.code)

    def note_raised(self, error: AuthError, *, by_decorator: bool, is_logged: bool = False) -> None:
        """Remember a refusal that is about to be raised, for `refusal_behind_response`."""
        self.raised = _Raised(error, by_decorator, is_logged)

    def note_met(self, requirement: Requirement) -> None:
        """Remember what a view has required, if the token is going to be verified again."""
        if self.requirements_met is not None:
            self.requirements_met.add(requirement)

    def meets(self, requirements: Iterable[Requirement]) -> bool:
        """Tell whether the request would get past decorators with these requirements."""
        identity, issuers = self.identity, self.responder.issuers
        return all(
            identity is not None and not each.unmet_by(identity, issuers) for each in requirements
        )


@dataclass(frozen=True, slots=True)
class _Raised:
    error: AuthError
    by_decorator: bool
    is_logged: bool


def observe_refusal(error: AuthError) -> None:
    """Tell the probe, if this is its request, that this error is what caused the response."""
    if (observed := observed_refusals.get()) is not None:
        observed.append(error)


def state_in_scope(scope: Mapping[str, Any]) -> AuthState | None:
    """Return the state in an ASGI scope, or None if a test may have made the scope by hand."""
    state: AuthState | None = scope.get(STATE_KEY)
    if state is None and "endpoint" in scope:  # it was routed, so `acting_as` must not stand in
        raise ConfigurationError(NO_MIDDLEWARE)
    return state


@overload
def identity_from(
    state: AuthState | None, *, optional: Literal[False] = False
) -> MachineIdentity: ...
@overload
def identity_from(state: AuthState | None, *, optional: bool) -> MachineIdentity | None: ...
def identity_from(state: AuthState | None, *, optional: bool = False) -> MachineIdentity | None:
    """Return the request's machine. If it has none, raise the reason, unless it is `optional`."""
    if not isinstance(state, AuthState):
        state = _state_without_middleware()
    if state.identity is None and not optional:
        raise _to_raise(state, cast(AuthError, state.failure), by_decorator=False)
    return state.identity


def require(state: AuthState | None, requirement: Requirement) -> MachineIdentity:
    """Return the request's machine if it meets a decorator's requirement, or raise."""
    if not isinstance(state, AuthState):
        state = _state_without_middleware()
    if state.identity is None:
        raise _to_raise(state, cast(AuthError, state.failure), by_decorator=True)
    if error := requirement.unmet_by(state.identity, state.responder.issuers):
        state.responder.add_advice(error, state.identity)
        raise _to_raise(state, error, by_decorator=True)
    state.note_met(requirement)
    return state.identity


def _to_raise(state: AuthState, error: AuthError, *, by_decorator: bool) -> AuthError:
    # Log it now, because the app may catch it, and then it never comes back to us.
    state.log_refusal(error)
    error = with_safe_message(error)
    state.note_raised(error, by_decorator=by_decorator, is_logged=True)
    return error


def acting_as_state() -> AuthState | None:
    """Return the state that `testing.acting_as` has set, unless a request has set its own since."""
    state: AuthState | None = current_state()
    return state if state is not None and state.is_for_test else None


def _state_without_middleware() -> AuthState:
    if (state := acting_as_state()) is None:
        raise ConfigurationError(NO_MIDDLEWARE)
    return state


def refusal_behind_response(
    state: AuthState,
    status: int,
    *,
    exception: BaseException | None,
    view_requirements: Iterable[Requirement],
    errors_are_hidden: bool,
) -> AuthError | None:
    """Return the refusal that a response from the app was made from, or None.

    Usually an AuthError comes back to the adapter as an exception, and this is not needed. But a
    catch-all handler may get it first, and answer 500. The adapter replaces such a 500 with the
    401 or 403. This is the only place where we infer what was raised. It never lets a request in:
    at worst it turns one error status into another.

    exception: what the framework says that the response was made from, if it says.
    view_requirements: those of the decorators on the route's own view.
    errors_are_hidden: whether something in this app may catch an exception without telling us.

    These limits change only the error status that the caller sees, and let no request in:

    - If the catch-all answers with a status other than 500, the caller may get that status.
    - In some apps the middleware cannot see who caught an error: under django-ninja, beside a
      Django middleware that has `process_exception`, in a FastAPI route class of your own, and in a
      framework behind the plain ASGI or WSGI middleware. In those apps, catch a refusal in the
      function that raised it or that called `get_identity`. If you catch it further out and then
      answer 500 yourself, the caller may get the refusal instead.
    - A catch-all may keep its 500 if the error did not come from a decorator, `get_identity` or
      `because`. An ASGI middleware's catch-all may also keep its 500 if the error was raised after
      the endpoint had returned.
    - Once a response has begun, it is too late to refuse the request, and the error goes to the
      server.
    """
    if isinstance(exception, AuthError):
        observe_refusal(exception)
        return exception
    if state.raised is None:
        return None
    error = state.raised.error
    # The app crashed on something else, unless that was a handler failing on our error.
    if exception is not None and exception.__context__ is not error:
        return None
    # The view's own decorator refuses this request, so the response cannot be the view's.
    if not state.meets(view_requirements):
        return error
    if status < 400 or not errors_are_hidden:
        return None
    # From here on we infer. A function that calls `get_identity`, or raises a refusal, and catches
    # the error itself has dealt with it. An error that went further met a catch-all.
    return error if state.raised.by_decorator or _app_frames_in(error) > 1 else None


def _app_frames_in(error: AuthError) -> int:
    """Count the functions outside this package that the error has been in."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    modules = (str(frame.f_globals.get("__name__")) for frame in frames)
    return sum(not module.startswith("machine_auth.") for module in modules)
