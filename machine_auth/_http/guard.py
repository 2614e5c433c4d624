"""The guard: given a header and a path, says who is calling and whether they may go on."""

from collections.abc import Callable, Iterable

from machine_auth._common import options
from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.multi import AnyVerifier, members_of
from machine_auth._core.verifier import Verifier
from machine_auth._http.bearer import bearer_token
from machine_auth._http.paths import ExcludedPaths
from machine_auth._http.refusal import Refusal, RefusalLog, refusal_for
from machine_auth._http.requirements import Verdict


class Guard:
    """Checks the options that every adapter takes, and applies them."""

    def __init__(
        self,
        verifier: AnyVerifier,
        exclude: str | Iterable[str],
        required: bool,
        on_error: Callable[..., object] | None,
    ) -> None:
        members_of(verifier)  # raises unless it is one
        if on_error is not None and not callable(on_error):
            raise ConfigurationError("on_error must be a function of (request, error)")
        self.verifier = verifier
        self._required = options.flag("required", required)
        self.on_error = on_error
        self._excluded = ExcludedPaths(exclude)
        self._log = RefusalLog()

    def recall(self, authorization: bytes) -> MachineIdentity | None:
        """Accept the usual spelling of a token seen before, which needs no parsing and no await."""
        verifier = self.verifier
        # Not a subclass, whose own `averify` must see every request.
        if type(verifier) is Verifier and authorization.startswith(b"Bearer "):
            return verifier._accept_if_seen(authorization[len(b"Bearer ") :])
        return None

    def judge(self, authorization: str | None) -> Verdict:
        """Verify the header. A failure is returned, for a decorator may need it later."""
        try:
            return self.verifier.verify(bearer_token(authorization))
        except AuthError as error:
            return error.with_traceback(None)  # its frames hold the token

    async def ajudge(self, authorization: str | None) -> Verdict:
        """Like `judge`, but never blocks the event loop."""
        try:
            return await self.verifier.averify(bearer_token(authorization))
        except AuthError as error:
            return error.with_traceback(None)

    def protects(self, path: str) -> bool:
        """Tell whether a request for this routed path is refused without an identity."""
        return self._required and path not in self._excluded

    def refuse(self, error: AuthError) -> Refusal:
        """Log the hint, and return the default response."""
        self._log.record(error)
        return refusal_for(error)
