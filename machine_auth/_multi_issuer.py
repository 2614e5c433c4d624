"""Several issuers behind one verifier.

This only picks the verifier for a token. That verifier checks everything, the issuer included, so
a wrong pick could refuse a token but never let one in.
"""

import itertools
from collections import OrderedDict, defaultdict
from typing import TypeAlias

from machine_auth._common.concurrency import ForkSafe
from machine_auth._common.copying import Counts, Rebuilt
from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._common.text import quoted
from machine_auth._core import hints
from machine_auth._core.engine import Engine
from machine_auth._core.identity import MachineIdentity, is_from_api_key
from machine_auth._core.issuers import Issuers
from machine_auth._core.parsing import DEFAULT_MAX_TOKEN_SIZE, RawToken
from machine_auth._core.registry import PresentedKey
from machine_auth._core.stats import VerifierStats, combine, count_result
from machine_auth._environment import SHARED_REGISTRY, has_registry_from_variable
from machine_auth._refresh.waiting import Waiting, arun, run
from machine_auth._tenants import TenantDirectory, Tenants
from machine_auth._verifier import Verifier

_LIBRARY_METHODS = (Verifier.verify, Verifier.averify)


class MultiIssuerVerifier:
    """Accepts tokens from several issuers. Use it wherever you would use a `Verifier`.

    Each token is passed to the verifier for its `iss` claim. Two issuers can mint the same machine
    id, so pass `issuer` to `requires_machine` and to rules that name machines.

    verifiers: one `Verifier` for each issuer. Another `MultiIssuerVerifier` adds all of its own.
    tenants: a `Tenants`, for issuers that come and go while the service runs.

    Each issuer keeps its own keys and rules, and an outage of one does not affect the others. The
    verifiers that you list never wait for the list of tenants.
    """

    _machine_auth_directory: TenantDirectory | None = None  # A pickle of version 0.3 has none.

    def __init__(
        self, *verifiers: "Verifier | MultiIssuerVerifier", tenants: Tenants | None = None
    ) -> None:
        if not isinstance(tenants, Tenants | None):
            raise ConfigurationError("tenants must be Tenants(load, build)")
        self.__members: dict[str, Verifier] = {}
        self._machine_auth_directory = None if tenants is None else tenants._machine_auth_directory
        for verifier in map(checked_verifier, verifiers):
            if isinstance(verifier, Verifier):
                self.__add(verifier)
            else:
                self.__add_tenants(verifier._machine_auth_directory)
                for member in verifier.__members.values():  # noqa: SLF001 - of this very class
                    self.__add(member)
        directory = self._machine_auth_directory
        if not self.__members and directory is None:
            raise ConfigurationError("MultiIssuerVerifier needs at least one verifier, or tenants")
        engines = {issuer: member._machine_auth_engine for issuer, member in self.__members.items()}
        prefixes = {
            issuer: engine.trust.introspector.prefixes
            for issuer, engine in engines.items()
            if engine.trust.introspector
        }
        _refuse_overlapping(prefixes)
        if sum(map(has_registry_from_variable, engines.values())) > 1:
            raise ConfigurationError(SHARED_REGISTRY)
        self._machine_auth_engines = engines
        self._machine_auth_refusals: dict[str, int] = Counts()
        size_limits = [engine.max_token_size for engine in engines.values()]
        if directory is not None:
            directory.fixed_issuers.update(engines)
            size_limits.append(DEFAULT_MAX_TOKEN_SIZE)
        self.__router = _Router(
            engines,
            issuers_of_opaque_tokens=tuple(prefixes),
            max_token_size=max(size_limits),
            tenants=directory,
            has_registry=Issuers(engines).has_registry,
        )

    def verify(self, token: str) -> MachineIdentity:
        """Verify a token, and return the identity of the machine that it stands for.

        Raises an `AuthError` if the token is refused, or if it cannot be checked at the moment.

        token: the token itself, without `Bearer` in front, or an API key that a registry lists.
        """
        issuer, raw = self.__router.route(token)
        if issuer is None:
            issuer = run(self.__router.route_key_or_token(raw))
        member = self.__member_nowait(issuer)
        if member is None:
            member = run(self.__router.tenant(issuer))
        try:
            if _is_overridden(member.verify):
                identity = member.verify(token)
            else:
                identity = member._machine_auth_engine.verify(raw)
        except AuthError as error:
            self.__router.add_advice(error, raw)
            raise
        return identity if issuer in self.__members else _as_tenant(identity)

    async def averify(self, token: str) -> MachineIdentity:
        """Verify a token as `verify` does, without blocking the asyncio or trio event loop.

        token: the token itself, without `Bearer` in front, or an API key that a registry lists.
        """
        issuer, raw = self.__router.route(token)
        if issuer is None:
            issuer = await arun(self.__router.route_key_or_token(raw))
        member = self.__member_nowait(issuer)
        if member is None:
            member = await arun(self.__router.tenant(issuer))
        try:
            if _is_overridden(member.averify):
                identity = await member.averify(token)
            else:
                identity = await member._machine_auth_engine.averify(raw)
        except AuthError as error:
            self.__router.add_advice(error, raw)
            raise
        return identity if issuer in self.__members else _as_tenant(identity)

    def prefetch(self) -> None:
        """Load every issuer's keys, and any revocation list or registry, unless they are cached.

        Every issuer is tried. If any of them failed, the first `UnavailableError` is then raised.
        For tenants, this loads only their list.
        """
        run(self.__prefetch())

    async def aprefetch(self) -> None:
        """Do the same as `prefetch`, without blocking the event loop."""
        await arun(self.__prefetch())

    def stats(self) -> VerifierStats:
        """Return the totals for all issuers, with each issuer's own figures under `issuers`.

        The result is `ready` only if every fixed issuer is, and any list of tenants is usable.
        """
        issuers = {issuer: member.stats() for issuer, member in self.__members.items()}
        failures, refusals = dict(self.__router.failures), dict(self._machine_auth_refusals)
        directory = self._machine_auth_directory
        return combine(issuers, failures, refusals, directory.stats() if directory else None)

    def _machine_auth_members(self) -> list[Verifier]:
        """Return the verifiers of the fixed issuers."""
        return list(self.__members.values())

    def __member_nowait(self, issuer: str) -> Verifier | None:
        """A fixed issuer comes first, so it never depends on the list of tenants."""
        member = self.__members.get(issuer)
        if member is None and self._machine_auth_directory is not None:
            return self._machine_auth_directory.verifier_nowait(issuer)
        return member

    def __add_tenants(self, directory: TenantDirectory | None) -> None:
        if directory is None:
            return
        if self._machine_auth_directory not in (None, directory):
            raise ConfigurationError("a verifier can have only one Tenants: merge their lists")
        self._machine_auth_directory = directory

    def __add(self, member: Verifier) -> None:
        issuer = member._machine_auth_engine.issuer
        if issuer in self.__members:
            raise ConfigurationError(
                f"two verifiers have the issuer {quoted(issuer)}: merge them into one"
            )
        self.__members[issuer] = member

    def __prefetch(self) -> Waiting[None]:
        loads: list[Waiting[object]] = [
            engine.prefetch() for engine in self._machine_auth_engines.values()
        ]
        if self._machine_auth_directory is not None:
            loads.append(self._machine_auth_directory.issuers())
        failures = []
        for load in loads:
            try:
                yield from load
            except AuthError as error:
                failures.append(error)
        if failures:
            raise failures[0]


AnyVerifier: TypeAlias = Verifier | MultiIssuerVerifier


def checked_verifier(verifier: object) -> AnyVerifier:
    """Check a `verifier` option."""
    if not isinstance(verifier, Verifier | MultiIssuerVerifier):
        raise ConfigurationError(
            f"verifier must be a Verifier or a MultiIssuerVerifier, not {type(verifier).__name__}"
        )
    return verifier


def has_own_verify(verifier: AnyVerifier) -> bool:
    """Tell whether a user's own code verifies in place of ours, for one fixed issuer or more."""
    if not Issuers.of(verifier).fixed and Issuers.of(verifier).tenants is None:
        return True  # It is a stand-in.
    if isinstance(verifier, Verifier):
        return _is_overridden(verifier.verify) or _is_overridden(verifier.averify)
    ours = (MultiIssuerVerifier.verify, MultiIssuerVerifier.averify)
    is_ours = (type(verifier).verify, type(verifier).averify) == ours
    return not is_ours or any(map(has_own_verify, verifier._machine_auth_members()))


def _is_overridden(method: object) -> bool:
    """A user's own `verify` must see every token. Ours would only hash and parse it again."""
    return getattr(method, "__func__", None) not in _LIBRARY_METHODS


def _as_tenant(identity: MachineIdentity) -> MachineIdentity:
    """Mark a tenant's identity. A stand-in for one, from a user's `verify`, is left as it is."""
    if is_from_api_key(identity):  # It has the form of a JWT, or it would not have got so far.
        raise hints.api_key_of_tenant(identity.issuer)
    return identity._machine_auth_as_tenant() if type(identity) is MachineIdentity else identity


def _refuse_overlapping(prefixes: dict[str, tuple[bytes, ...]]) -> None:
    """A token is a secret, so it must never be sent to an issuer that it may not belong to."""
    for issuer, other in itertools.permutations(prefixes, 2):
        if any(each.startswith(prefixes[other]) for each in prefixes[issuer]):
            raise ConfigurationError(
                f"an opaque token could belong to {quoted(issuer)} or to {quoted(other)}: "
                "give each token_prefixes of its own"
            )


class _Router(Rebuilt, ForkSafe):
    """Finds a token's issuer by its `iss` claim or its prefix, and an API key's by its digest."""

    def __init__(
        self,
        engines: dict[str, Engine],
        *,
        issuers_of_opaque_tokens: tuple[str, ...],
        max_token_size: int,
        tenants: TenantDirectory | None = None,
        has_registry: bool = False,
    ) -> None:
        super().__init__()
        self.failures: dict[str, int] = defaultdict(int)
        # Nothing is read from the engines here. While a pickle loads, one may be unfinished.
        self._engines = engines
        self._issuers_of_opaque_tokens = issuers_of_opaque_tokens
        self._max_token_size = max_token_size
        self._tenants = tenants
        self._has_registry = has_registry
        self._issuers = Issuers(engines, tenants=tenants)
        # By digest, so that a token that is in its engine's cache need not be parsed again.
        self._routes: OrderedDict[bytes, str] = OrderedDict()

    def route(self, text: str) -> tuple[str | None, RawToken]:
        """Return the issuer and the token as far as it has been read, or raise AuthError.

        If the verifier has tenants, the issuer may be any text that the token claims. It is None
        if the token may be an API key, and then `route_key_or_token` decides.
        """
        try:
            token = RawToken(text, self._max_token_size)
            issuer = self._routes.get(token.digest)
            if issuer is None and not self._has_registry:
                issuer = self._find_issuer(token)
                self._remember(token.digest, issuer)
        except AuthError as error:
            count_result(self.failures, error.code)
            raise
        return issuer, token

    def route_key_or_token(self, token: RawToken) -> Waiting[str]:
        """Look in every registry first, so that a listed key is never sent to an issuer."""
        must_be_key = isinstance(token.text, PresentedKey)
        # A JWT is never sent anywhere, so it need not wait for other issuers' lists.
        is_jwt = not must_be_key and token.is_jwt()
        try:
            issuer = yield from self._issuers.issuer_of_api_key(token.digest, may_wait=not is_jwt)
            if issuer is None:
                if must_be_key:
                    raise hints.unknown_api_key()
                issuer = self._find_issuer(token)
                if is_jwt:  # Anything else has to be looked up again, since the lists change.
                    self._remember(token.digest, issuer)
        except AuthError as error:
            count_result(self.failures, error.code)
            self.add_advice(error, token)
            raise
        return issuer

    def add_advice(self, error: AuthError, token: RawToken) -> None:
        """Say that a refused value is no API key, if it might have been meant as any issuer's."""
        if self._has_registry and not token.is_jwt():
            registries = (engine.trust.registry for engine in self._engines.values())
            if any(registry is not None and registry.has_keys for registry in registries):
                hints.add_that_it_is_no_key(error)

    def tenant(self, issuer: str) -> Waiting[Verifier]:
        """Return the verifier for an issuer that is not a fixed one, or raise AuthError."""
        try:
            verifier = (yield from self._tenants.verifier_for(issuer)) if self._tenants else None
            if verifier is None:
                similar = self._tenants.similar_issuer(issuer) if self._tenants else None
                raise hints.not_a_tenant(issuer, tuple(self._engines), similar)
        except AuthError as error:
            count_result(self.failures, error.code)
            raise
        return verifier

    def _find_issuer(self, token: RawToken) -> str:
        for issuer in self._issuers_of_opaque_tokens:
            if self._engines[issuer].trust.introspector_for(token) is not None:
                return issuer
        claimed = token.parsed().claims.get("iss")
        if not isinstance(claimed, str) or not (claimed in self._engines or self._tenants):
            raise hints.wrong_issuer(claimed, tuple(self._engines))
        return claimed

    def _remember(self, digest: bytes, issuer: str) -> None:
        """Add a route, and look at the two oldest: drop those whose token is no longer cached.

        That keeps the table within about twice the size of the caches, whatever callers send.
        """
        if (engine := self._issuers.engine_for(issuer)) is None:
            return
        with self.lock:
            for _ in range(min(len(self._routes), 2)):
                oldest, its_issuer = next(iter(self._routes.items()))
                its_engine = self._issuers.engine_for(its_issuer)
                if its_engine and its_engine.cache.get(oldest):
                    self._routes.move_to_end(oldest)
                else:
                    del self._routes[oldest]
            self._routes[digest] = engine.issuer
