"""What `reverify_every` checks again: each admission of a request by one of our middlewares.

A second middleware, such as Django's, has a verifier, rules and a state of its own, and the
decorators behind it know only that state. So it tells the watching middleware, through the scope.
"""

import functools
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any, TypeAlias

from machine_auth._core.identity import MachineIdentity, is_from_api_key
from machine_auth._core.registry import PresentedKey
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.request import RequestView
from machine_auth._http.state import AuthState

# In an ASGI scope: a list of admissions for each middleware further out that may watch the request.
WATCHERS_KEY = "machine_auth.watchers"

InThread: TypeAlias = Callable[[Callable[[], MachineIdentity]], Awaitable[MachineIdentity]]


class Admission:
    """One authenticator's acceptance of a request's token, and all that it has required since.

    request: a view of the request whose path and headers stay as they were.
    in_thread: runs a function on a worker thread. It is given if the token was verified on a
        thread, since a user's `check` or `verify` may then do what the event loop does not allow.
    """

    __slots__ = ("_authenticator", "_in_thread", "_latest_identity", "_request", "_token", "state")

    def __init__(
        self,
        authenticator: Authenticator,
        request: RequestView,
        state: AuthState,
        in_thread: InThread | None,
    ) -> None:
        self.state = state
        self._authenticator = authenticator
        self._in_thread = in_thread
        self._request = request
        self._token = authenticator.credential_in(request, state.scheme)
        # A key that is taken off the list must not then be sent to an issuer, as a token.
        if state.identity is not None and is_from_api_key(state.identity):
            self._token = PresentedKey(self._token)
        self._latest_identity = state.identity
        state.requirements_met = set()

    def next_check_in(self, interval: float) -> float:
        """Return the interval, or the seconds until the token expires if those are fewer."""
        return self._authenticator.next_check_in(self._latest_identity, interval)

    async def reverify(self) -> None:
        """Raise AuthError if the authenticator, or a view behind it, would refuse it now."""
        arguments = (self._token, self._request, self.state)
        if self._in_thread is None:
            self._latest_identity = await self._authenticator.areverify(*arguments)
        else:
            reverify = functools.partial(self._authenticator.reverify, *arguments)
            self._latest_identity = await self._in_thread(reverify)


def collect_admissions(scope: MutableMapping[str, Any]) -> list[Admission]:
    """Return a list to which each admission of this request is added from now on."""
    admissions: list[Admission] = []
    scope[WATCHERS_KEY] = (*scope.get(WATCHERS_KEY, ()), admissions)
    return admissions


def note_admission(
    authenticator: Authenticator,
    request: RequestView,
    state: AuthState,
    in_thread: InThread | None = None,
) -> None:
    """If the request has a valid token and is being watched, have it checked again here too."""
    watchers = request.connection().get(WATCHERS_KEY)
    if watchers and state.identity is not None:
        admission = Admission(authenticator, request, state, in_thread)
        for admissions in watchers:
            admissions.append(admission)
