"""What the guard knows of one request, from its verdict to its answer.

A decorator and `get_identity` refuse by raising, and the app's handlers may make a 500 of that.
So the refusal is also noted here, and each adapter asks for it as the response passes by.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from machine_auth._common.errors import (
    AuthError,
    ConfigurationError,
    MissingTokenError,
    UnavailableError,
    made_by_view,
    without_hint,
)
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.refusal import Refusal, refusal_for
from machine_auth._http.requirements import Requirement

if TYPE_CHECKING:
    from machine_auth._http.guard import Guard

VISIT_KEY = "machine_auth.visit"  # in an ASGI scope or a WSGI environ


class Visit:
    """Holds the machine, or else the `failure` that explains why there is none."""

    guard: "Guard"
    identity: MachineIdentity | None = None
    failure: AuthError | None = None
    stopped_by: AuthError | None = None  # why the request must not reach the app
    is_refused = False  # by us or by the user's handler for our errors, whose answer then stands
    is_under_rule = False
    scheme = "Bearer"
    _is_counted = False
    _own_reply: Refusal | None = None
    _raised: AuthError | None = None
    _logged: AuthError | None = None

    @property
    def on_error(self) -> Callable[..., Any] | None:
        """The user's function, unless what stopped the request is no error of the caller's."""
        return None if self._own_reply else self.guard.on_error

    def serve(self, reply: Refusal) -> None:
        """Stop the request as a refusal would, but to give it this reply."""
        self._own_reply = reply
        self.stopped_by = MissingTokenError("missing_token", "none is needed here")

    def note_crash(self, error: BaseException) -> None:
        """Say what the app failed on. Anything but an AuthError keeps the 500 that it deserves."""
        if isinstance(error, AuthError):
            self._note(error)
        elif error.__context__ is not self._noted():  # or else a handler tripped over the refusal
            self._note(None)

    def refusal_behind(self, status: int) -> AuthError | None:
        """Hear of the response. If it is a 500 that was made from a refusal, return that."""
        error = self._noted() if status >= 400 else None
        if error is None or _was_expected(error):
            return None
        self.count(error)
        return error if status == 500 and not self.is_refused else None

    def count(self, error: AuthError) -> None:
        """Count the request as refused, once."""
        if not self._is_counted:
            self._is_counted = True
            self.guard.refusals[error.code] += 1

    def refuse(self, error: AuthError) -> Refusal:
        """Log the hint, and return the default response."""
        self.is_refused = True
        if self._own_reply:
            return self._own_reply
        self.count(error)
        made_by_view.set(None)
        if error is not self._logged:
            self.guard.log.record(error)
        # A view may raise about some other token. A caller told to renew its own would send again.
        is_blameless = self.failure is None or isinstance(self.failure, UnavailableError)
        return refusal_for(error, self.scheme, self.guard.offers, blames_token=not is_blameless)

    def for_app(self, error: AuthError) -> AuthError:
        """Return the error to raise into the app, which may show its text to the caller."""
        self.guard.log.record(error)  # now, for it may never come back to us
        self._logged = without_hint(error)
        self._note(self._logged)
        return self._logged

    def _note(self, error: AuthError | None) -> None:
        self._raised = error
        made_by_view.set(None)

    def _noted(self) -> AuthError | None:
        own = made_by_view.get()
        return own if own and own.__traceback__ else self._raised


def require(visit: Visit | None, requirement: Requirement) -> MachineIdentity:
    """Return the identity if it meets the requirement, or raise."""
    if visit is None:
        raise ConfigurationError(
            "no machine_auth middleware saw this request: "
            "install MachineAuthMiddleware (in Flask, MachineAuth)"
        )
    identity = visit.identity
    if identity is None:
        raise visit.for_app(cast(AuthError, visit.failure))
    if error := requirement.unmet_by(identity):
        raise visit.for_app(visit.guard.explained(error, identity))
    return identity


def _was_expected(error: AuthError) -> bool:
    """Tell whether the code that called `get_identity` caught the error itself, and went on."""
    called = error.__traceback__ and error.__traceback__.tb_next
    return called is not None and called.tb_frame.f_code.co_name == "get_identity"
