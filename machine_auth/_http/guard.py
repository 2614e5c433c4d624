"""The guard: given a request, says who is calling and whether they may go on."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias

from machine_auth._common import options
from machine_auth._common.errors import AuthError, ConfigurationError, ForbiddenError, made_by_view
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.multi import AnyVerifier, members_of, refusals_of
from machine_auth._core.verifier import engine_of
from machine_auth._http.bearer import bearer_token
from machine_auth._http.metadata import resource_of
from machine_auth._http.paths import ExcludedPaths
from machine_auth._http.refusal import Offers, RefusalLog
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.rule import Rule
from machine_auth._http.visit import Visit


class Binding:
    """What the `binding` option takes. `machine_auth.binding` has the two kinds."""


Bindings: TypeAlias = Binding | Iterable[Binding] | None


class LastStep(Protocol):
    """Follows the verdict, for those who gave `rules` or `metadata`."""

    def apply(self, request: RequestView, visit: Visit) -> Visit:
        """Stop the visit, if that is due."""


def guard_for(
    verifier: AnyVerifier, *, binding: Bindings = None, metadata: object = None, **options: Any
) -> "Guard":
    """Return a guard. Each option's code is imported only by those who use it."""
    if binding is None:
        guard = Guard(verifier, **options)
    else:
        from machine_auth.binding._guard import BoundGuard

        guard = BoundGuard(verifier, binding, **options)
    if metadata is not None:
        from machine_auth._http.publishing import Publisher

        guard.last_step = Publisher(resource_of(metadata), guard, guard.last_step)
    return guard


class Guard:
    """Checks the options that every adapter takes, and applies them."""

    def __init__(
        self,
        verifier: AnyVerifier,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[..., object] | None = None,
        rules: Iterable[Rule] = (),
        token_header: str | None = None,
        asgi_app: object = None,
    ) -> None:
        self._engines = {each.issuer: each for each in map(engine_of, members_of(verifier))}
        self.issuers = tuple(self._engines)
        if on_error is not None and not callable(on_error):
            raise ConfigurationError("on_error must be a function of (request, error)")
        self.verifier = verifier
        self._required = options.flag("required", required)
        self.on_error = on_error
        self._excluded = ExcludedPaths(exclude)
        self.log = RefusalLog()
        self.offers = Offers()
        self.refusals = refusals_of(verifier)
        self._token_in: Callable[[str | None], str] = bearer_token
        self.last_step: LastStep | None = None
        if token_header is not None:
            from machine_auth._http.token_header import reader_of

            self._token_in = reader_of(token_header)
        self.header = HeaderName(token_header or "Authorization")
        if rules := list(rules) if isinstance(rules, Iterable) else [rules]:
            from machine_auth._http import rule_book

            self.last_step = rule_book.RuleBook(rules, self.issuers, asgi_app)
        self.has_rules = bool(rules)

    def judge(self, request: RequestView) -> Visit:
        """Verify the request's token. A failure is kept, for a decorator may need it later."""
        made_by_view.set(None)  # a thread's context outlives its requests
        visit, token_in = Visit(), self._token_in
        visit.guard = self
        try:
            visit.identity = self.verifier.verify(token_in(request.header(self.header)))
        except AuthError as error:
            self._note_failure(request, visit, error)
        return visit if self.last_step is None else self.last_step.apply(request, visit)

    async def ajudge(self, request: RequestView) -> Visit:
        """Like `judge`, but never blocks the event loop."""
        visit, token_in = Visit(), self._token_in
        visit.guard = self
        try:
            visit.identity = await self.verifier.averify(token_in(request.header(self.header)))
        except AuthError as error:
            self._note_failure(request, visit, error)
        return visit if self.last_step is None else self.last_step.apply(request, visit)

    def ways_to_send_a_token(self) -> dict[str, object]:
        """Return those members of the resource's metadata."""
        return {"bearer_methods_supported": ["header"]}

    def explained(self, error: ForbiddenError, identity: MachineIdentity) -> ForbiddenError:
        """Add to the hint if the verifier may be looking for permissions in the wrong place."""
        if error.permissions and (engine := self._engines.get(identity.issuer)):
            error.hint += engine.rules.permissions.advice_for(identity)
        return error

    def _note_failure(self, request: RequestView, visit: Visit, error: AuthError) -> None:
        visit.failure = error.with_traceback(None)  # its frames hold the token
        is_excluded = all(path in self._excluded for path in request.paths())
        if self._required and not is_excluded and not request.is_automatic_options():
            visit.stopped_by = error
