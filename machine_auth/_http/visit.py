"""What the guard knows of one request, from its verdict to its answer."""

from typing import TYPE_CHECKING

from machine_auth._common.errors import AuthError, made_by_view
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.refusal import Reply, challenge, parameters_for, refusal_for

if TYPE_CHECKING:
    from machine_auth._http.guard import Guard

VISIT_KEY = "machine_auth.visit"  # in an ASGI scope or a WSGI environ


class Visit:
    """Holds the machine, or else the `failure` that explains why there is none."""

    guard: "Guard"
    identity: MachineIdentity | None = None
    failure: AuthError | None = None
    stopped_by: AuthError | None = None  # why the request must not reach the app
    is_stop_final = False  # it holds even in DRF, which otherwise tries its next class
    is_refused = False  # by us or by the user's handler for our errors, whose answer then stands
    raised: AuthError | None = None  # into the app: see raising.py
    logged: AuthError | None = None
    _is_counted = False

    def refuse(self, error: AuthError) -> Reply:
        """Log the hint, and return the default response."""
        self.is_refused = True
        self.count(error)
        made_by_view.set(None)
        if error is not self.logged:
            self.guard.log.record(error)
        return refusal_for(error, self.challenges(error))

    def challenges(self, error: AuthError) -> str:
        """Return the value of WWW-Authenticate."""
        own = parameters_for(error, self.failure)
        return challenge("Bearer", *own, *self.guard.in_every_challenge)

    def count(self, error: AuthError) -> None:
        """Count the request as refused, once."""
        if not self._is_counted:
            self._is_counted = True
            self.guard.refusals[error.code] += 1
