"""The guard: given a request, says who is calling and whether they may go on."""

from collections.abc import Callable, Iterable

from machine_auth._common import options
from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._core.multi import AnyVerifier, members_of
from machine_auth._http.bearer import bearer_token
from machine_auth._http.paths import ExcludedPaths
from machine_auth._http.refusal import RefusalLog
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.visit import Visit

_AUTHORIZATION = HeaderName("Authorization")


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
        self.log = RefusalLog()

    def judge(self, request: RequestView) -> Visit:
        """Verify the request's token. A failure is kept, for a decorator may need it later."""
        try:
            token = bearer_token(request.header(_AUTHORIZATION))
            return Visit(self, self.verifier.verify(token))
        except AuthError as error:
            return self._without_identity(request, error)

    async def ajudge(self, request: RequestView) -> Visit:
        """Like `judge`, but never blocks the event loop."""
        try:
            token = bearer_token(request.header(_AUTHORIZATION))
            return Visit(self, await self.verifier.averify(token))
        except AuthError as error:
            return self._without_identity(request, error)

    def _without_identity(self, request: RequestView, error: AuthError) -> Visit:
        visit = Visit(self, None)
        visit.failure = error.with_traceback(None)  # its frames hold the token
        is_excluded = all(path in self._excluded for path in request.paths())
        if self._required and not is_excluded and not request.is_automatic_options():
            visit.stopped_by = error
        return visit
