"""The authenticator: given a request, it says who is calling and whether they may go on.

Every adapter builds one from its options, and none of them decides anything itself.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import AuthError, ConfigurationError, MissingTokenError
from machine_auth._core import hints
from machine_auth._core.bound_tokens import AdmitsBoundTokens, is_bound
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._core.registry import PresentedKey
from machine_auth._core.stats import is_uncounted
from machine_auth._environment import warn_of_idle_variables
from machine_auth._http.api_keys import checked_api_key_header, presented_key, require_listed
from machine_auth._http.metadata import MetadataDocument, ResourceMetadata
from machine_auth._http.paths import ExcludedPaths, has_dots, path_variants
from machine_auth._http.possession import Bindings, ProofOfPossession
from machine_auth._http.refusal import Responder, vary_header
from machine_auth._http.request import (
    AUTHORIZATION,
    HeaderName,
    RequestView,
    bearer_token,
    token_in_custom_header,
)
from machine_auth._http.rules import Rule, RuleSet
from machine_auth._http.state import AuthState
from machine_auth._multi_issuer import AnyVerifier, checked_verifier
from machine_auth._refresh.waiting import Waiting, arun, run

_TIMER_SLACK = 0.01  # A timer may fire a little early.
_OVERDUE_INTERVAL = 1  # for a token that is past its time, and has not been refused yet


class Authenticator:
    """Applies one middleware's options. They are described on each adapter's middleware class."""

    _api_key_header: HeaderName | None = None  # Pickles of earlier versions have none.

    def __init__(
        self,
        verifier: AnyVerifier,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[..., object] | None = None,
        rules: Iterable[Rule] = (),
        token_header: str | None = None,
        binding: Bindings = None,
        metadata: ResourceMetadata | None = None,
        on_decision: Callable[..., object] | None = None,
        api_key_header: str | None = None,
    ) -> None:
        self.verifier = checked_verifier(verifier)
        self.issuers = issuers = Issuers.of(verifier)
        warn_of_idle_variables(issuers.fixed.values())
        if on_error is not None and not callable(on_error):
            raise ConfigurationError("on_error must be a function of (request, error)")
        if on_decision is not None and not callable(on_decision):
            raise ConfigurationError("on_decision must be a function of (request, decision)")
        self.on_decision = on_decision
        self.required = options.flag("required", required)
        self.excluded = ExcludedPaths(exclude)
        self.rule_set = RuleSet(rules, issuers)
        self._possession = None if binding is None else ProofOfPossession(binding)
        self._token_verifier = self._choose_token_verifier()

        self._header = AUTHORIZATION
        self._has_custom_header = token_header is not None
        if token_header is not None:
            if self._possession and self._possession.accepts_dpop:
                raise ConfigurationError("DPoP uses the Authorization header: drop token_header")
            self._header = HeaderName(options.header_name("token_header", token_header))

        vary = self._header.text
        if api_key_header is not None:
            self._api_key_header = checked_api_key_header(api_key_header, issuers)
            vary = vary_header(api_key_header, vary)

        self.metadata = None
        if metadata is not None:
            members = self._possession.metadata_members() if self._possession else {}
            self.metadata = MetadataDocument(metadata, issuers.fixed, members)

        self.responder = Responder(
            issuers=issuers,
            vary=vary,
            schemes=self._possession.schemes if self._possession else ("Bearer",),
            metadata_url=self.metadata.url if self.metadata else None,
            on_error=on_error,
            counts=issuers.refusals,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "issuers" not in state:  # In a pickle of version 0.3, the responder holds the engines.
            self.issuers = Issuers(state["responder"].issuers, self.responder.counts)
            self.responder = dataclasses.replace(self.responder, issuers=self.issuers)
            self._token_verifier = self._choose_token_verifier()

    def authenticate(self, request: RequestView) -> AuthState:
        """Verify the request's token, and decide whether the request may reach the app."""
        scheme = self._possession.scheme_of(request) if self._possession else "Bearer"
        identity = None
        try:
            token = self.credential_in(request, scheme)
            identity = self._verify(token)
            if proof_check := self._check_binding(request, scheme, token, identity):
                run(proof_check)
        except AuthError as failure:
            if identity is not None:  # The token is good, and its proof is not.
                hints.name_machine(failure, identity)
            return self._without_identity(request, scheme, failure)
        return self._with_identity(request, scheme, identity)

    async def aauthenticate(self, request: RequestView) -> AuthState:
        """Like `authenticate`, but never blocks the event loop."""
        scheme = self._possession.scheme_of(request) if self._possession else "Bearer"
        identity = None
        try:
            token = self.credential_in(request, scheme)
            identity = await self._averify(token)
            if proof_check := self._check_binding(request, scheme, token, identity):
                await arun(proof_check)
        except AuthError as failure:
            if identity is not None:  # The token is good, and its proof is not.
                hints.name_machine(failure, identity)
            return self._without_identity(request, scheme, failure)
        return self._with_identity(request, scheme, identity)

    @property
    def has_open_paths(self) -> bool:
        """Whether `required` and `exclude` let a request for some path go on without a token."""
        return not self.required or bool(self.excluded.entries)

    @property
    def requires_binding(self) -> bool:
        """Whether a token that is not bound is refused, and so every API key is."""
        return self._possession is not None and self._possession.is_required

    def is_open_to(self, request: RequestView) -> bool:
        """Tell whether a request that no rule covers may go on without a token."""
        is_excluded = all(path in self.excluded for path in request.paths())
        return is_excluded or not self.required or request.is_automatic_options()

    def always_needs_token(self, method: str, path: str) -> bool:
        """Tell whether a path needs a token, whichever variant of it a router goes by.

        This is stricter than asking whether a request needed a token, because ambiguous paths fail
        closed: /open/../page needs one, and may still reach a view below /open.
        """
        if self.rule_set.always_covers(method, path):
            return True
        if not self.required or has_dots(path):
            return False
        variants = ("/" + each.removeprefix("/") for each in path_variants((path,)))
        return not any(each in self.excluded for each in variants)

    @property
    def token_header(self) -> str:
        """The name of the header that holds the token."""
        return self._header.text

    def credential_in(self, request: RequestView, scheme: str) -> str:
        """Return the request's token. If it has none, return its `PresentedKey`, or raise."""
        header = request.header(self._header)
        try:
            if self._has_custom_header:
                return token_in_custom_header(header, self._header)
            if self._possession is not None:
                return self._possession.token_in(header, scheme)
            return bearer_token(header)
        except MissingTokenError as error:
            if self._api_key_header is None:
                raise
            return presented_key(request, self._api_key_header, error)

    async def areverify(
        self, token: str, request: RequestView, state: AuthState
    ) -> MachineIdentity:
        """Raise AuthError if an admitted request would be refused now. It needs no new proof."""
        previous = is_uncounted.set(True)
        try:
            identity = await self._averify(token)
        finally:
            is_uncounted.reset(previous)
        self._check_requirements_again(identity, request, state)
        return identity

    def reverify(self, token: str, request: RequestView, state: AuthState) -> MachineIdentity:
        """Like `areverify`, for a request that `authenticate` has admitted. It may block."""
        previous = is_uncounted.set(True)
        try:
            identity = self._verify(token)
        finally:
            is_uncounted.reset(previous)
        self._check_requirements_again(identity, request, state)
        return identity

    def _check_requirements_again(
        self, identity: MachineIdentity, request: RequestView, state: AuthState
    ) -> None:
        # Its permissions can change: the issuer's answer about it may, and a tenant's grants.
        # A function in a rule's `path_claims` may change its answer even for the same identity.
        if identity != state.identity or self.rule_set.has_functions:
            by_rules = self.rule_set.requirements_for(request)
            for requirement in (*by_rules, *(state.requirements_met or ())):
                if error := requirement.unmet_by(identity, self.issuers):
                    self.responder.add_advice(error, identity)
                    raise error

    def next_check_in(self, identity: MachineIdentity | None, interval: float) -> float:
        """Return the interval, or the seconds until the token expires if those are fewer."""
        engine = None if identity is None else self.issuers.engine_for(identity.issuer)
        if identity is None or engine is None:
            return interval
        time_left = identity.expires_at.timestamp() - engine.clock()
        # An opaque token ends at its expiry, and a JWT when the leeway after that is over.
        for seconds in (time_left, time_left + engine.rules.leeway):
            if seconds > 0:
                return min(seconds + _TIMER_SLACK, interval)
        return min(_OVERDUE_INTERVAL, interval)

    def _verify(self, credential: str) -> MachineIdentity:
        if not isinstance(credential, PresentedKey):
            return self._token_verifier.verify(credential)
        run(require_listed(credential, self._api_key_header, self.issuers))
        return self.verifier.verify(credential)

    async def _averify(self, credential: str) -> MachineIdentity:
        if not isinstance(credential, PresentedKey):
            return await self._token_verifier.averify(credential)
        await arun(require_listed(credential, self._api_key_header, self.issuers))
        return await self.verifier.averify(credential)

    def _choose_token_verifier(self) -> AnyVerifier | AdmitsBoundTokens:
        """Only with a `binding`, whose proof we then check, may a bound token pass the verifier."""
        return self.verifier if self._possession is None else AdmitsBoundTokens(self.verifier)

    def _check_binding(
        self, request: RequestView, scheme: str, token: str, identity: MachineIdentity
    ) -> Waiting[None] | None:
        """Return the check of the request's proof, which the caller must run, if there is one."""
        if self._possession is not None:
            return self._possession.check(request, scheme, token, identity, self.issuers)
        # The verifier refuses a bound token itself, but a user's subclass may have its own cache.
        if is_bound(identity):
            raise hints.unproven()
        return None

    def _with_identity(
        self, request: RequestView, scheme: str, identity: MachineIdentity
    ) -> AuthState:
        """A verified machine may go on, unless it fails a rule that covers the path."""
        state = AuthState(self.responder, request.method(), request.path(), scheme, identity)
        if self.metadata and self.metadata.is_requested_by(request):
            state.document = self.metadata.response()
        elif self.rule_set.rules:
            for requirement in self.rule_set.requirements_for(request):
                if error := requirement.unmet_by(identity, self.issuers):
                    self.responder.add_advice(error, identity)
                    state.rejection, state.rejected_by_rule = error, True
                    break
        return state

    def _without_identity(self, request: RequestView, scheme: str, failure: AuthError) -> AuthState:
        """Anyone else is rejected, unless the path needs no token and no rule covers it."""
        failure = failure.with_traceback(None)  # its frames hold the token
        state = functools.partial(
            AuthState, self.responder, request.method(), request.path(), scheme, None, failure
        )
        if self.metadata and self.metadata.is_requested_by(request):
            return state(document=self.metadata.response())
        if self.rule_set.rules and self.rule_set.requirements_for(request):
            return state(rejection=failure, rejected_by_rule=True)
        return state(rejection=None if self.is_open_to(request) else failure)
