"""The guard: given a request, says who is calling and whether they may go on."""

from collections.abc import Callable, Iterable

from machine_auth._common import options
from machine_auth._common.errors import AuthError, ConfigurationError, made_by_view
from machine_auth._core.multi import AnyVerifier, members_of, refusals_of
from machine_auth._core.verifier import engine_of
from machine_auth._http.bearer import bearer_token
from machine_auth._http.paths import ExcludedPaths
from machine_auth._http.refusal import RefusalLog
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.visit import Visit


class Guard:
    """Applies `exclude`, `required` and `on_error`. `guard_for` fits it for the other options."""

    has_rules = False

    def __init__(
        self,
        verifier: AnyVerifier,
        exclude: str | Iterable[str],
        required: bool,
        on_error: Callable[..., object] | None,
    ) -> None:
        self.engines = {each.issuer: each for each in map(engine_of, members_of(verifier))}
        if on_error is not None and not callable(on_error):
            raise ConfigurationError("on_error must be a function of (request, error)")
        self.verifier, self.on_error = verifier, on_error
        self._required = options.flag("required", required)
        self._excluded = ExcludedPaths(exclude)
        self.log, self.refusals = RefusalLog(), refusals_of(verifier)
        self.header = HeaderName("Authorization")
        self.token_in: Callable[[str | None], str] = bearer_token
        self.last_step: Callable[[RequestView, Visit], Visit] | None = None
        self.in_every_challenge: list[str] = []

    def judge(self, request: RequestView) -> Visit:
        """Verify the request's token. A failure is kept, for a decorator may need it later."""
        made_by_view.set(None)  # a thread's context outlives its requests
        visit, token_in = Visit(), self.token_in
        visit.guard = self
        try:
            visit.identity = self.verifier.verify(token_in(request.header(self.header)))
        except AuthError as error:
            self._note_failure(request, visit, error)
        return visit if self.last_step is None else self.last_step(request, visit)

    async def ajudge(self, request: RequestView) -> Visit:
        """Like `judge`, but never blocks the event loop."""
        visit, token_in = Visit(), self.token_in
        visit.guard = self
        try:
            visit.identity = await self.verifier.averify(token_in(request.header(self.header)))
        except AuthError as error:
            self._note_failure(request, visit, error)
        return visit if self.last_step is None else self.last_step(request, visit)

    def _note_failure(self, request: RequestView, visit: Visit, error: AuthError) -> None:
        visit.failure = error.with_traceback(None)  # its frames hold the token
        is_excluded = all(path in self._excluded for path in request.paths())
        if self._required and not is_excluded and not request.is_automatic_options():
            visit.stopped_by = error
