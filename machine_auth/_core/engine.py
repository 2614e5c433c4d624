"""Token verification: every step from a string to an identity, in order.

    token cache -> signature or introspection -> claims -> binding -> revocation -> check

With a registry, a listed API key takes the place of the signature and the claims. A token's machine
gets its entry after the claims, and one that has none is refused last of all.

A method that returns `Waiting[...]` may have to wait for keys, a list or the issuer.
It is a generator, so that one body serves sync and async callers: `run` and `arun` drive it, and
`yield from` reads like `await`.
"""

import contextlib
import inspect
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NoReturn

from machine_auth._common.errors import AuthError, InvalidTokenError, UnavailableError
from machine_auth._core import hints
from machine_auth._core.bound_tokens import proof_will_be_checked
from machine_auth._core.cache import TokenCache
from machine_auth._core.claims import ClaimRules, ValidClaims
from machine_auth._core.identity import MachineIdentity, bare_identity, is_from_api_key
from machine_auth._core.opaque import IntrospectionResult, Introspector
from machine_auth._core.parsing import ParsedToken, RawToken
from machine_auth._core.registry import Registry
from machine_auth._core.stats import VerifierStats, count_result
from machine_auth._keys.key_set import KeySet
from machine_auth._refresh.value import Source
from machine_auth._refresh.waiting import Waiting, arun, run
from machine_auth.revocation import RevocationList


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Trust:
    """The sources that an engine trusts for a token.

    They are replaced together or not at all. Each verification goes by those that it began with.

    waives_binding: whether a token need not be bound, even where a middleware requires that.
    """

    keys: Source[KeySet]
    introspector: Introspector | None
    revocations: Source[RevocationList] | None
    registry: Registry | None = None
    waives_binding: bool = False

    def introspector_for(self, token: RawToken) -> Introspector | None:
        """Return the introspector, if there is one and the token may be sent to it."""
        if self.introspector is not None and self.introspector.accepts(token.encoded):
            return self.introspector
        return None


@dataclass(slots=True)
class CacheEntry:
    """A token or an API key that has passed, and the grounds on which it did."""

    claims: ValidClaims
    trust: Trust
    key_generation: object = None  # of the key set that verified a JWT
    introspected: IntrospectionResult | None = None  # for an opaque token
    is_api_key: bool = False
    registry_generation: object = None
    is_unlisted: bool = False  # Such an entry is refused, and never reaches the cache.

    @property
    def size(self) -> int:
        """Estimate from above. A string from the payload may take four bytes for one."""
        identity = self.claims.identity
        names = len(identity.permissions) + len(identity.audience)
        return 900 + 5 * len(identity._machine_auth_payload) + 200 * names


@dataclass(slots=True, kw_only=True, eq=False, repr=False)
class Engine:
    """One issuer's settings, keys, cache and counters. `Verifier` builds it from its options."""

    issuer: str
    token_types: tuple[str | None, ...]
    algorithms: tuple[str, ...]
    rules: ClaimRules
    check: Callable[[MachineIdentity], bool] | None
    clock: Callable[[], float]
    cache: TokenCache[CacheEntry]
    max_token_size: int
    trust: Trust
    results: dict[str, int] = field(default_factory=lambda: defaultdict(int, ok=0))

    def verify(self, given: str | RawToken) -> MachineIdentity:
        """Return the machine that the token stands for, or raise AuthError."""
        identity = None
        try:
            token = self._read(given)
            identity = self._lookup_cached(token) or run(self._validate(token))
            if self.check is not None:
                apply_custom_check(self.check, identity)
        except AuthError as error:
            self._record_refusal(error, identity)
            raise
        count_result(self.results, "ok")
        return identity

    async def averify(self, given: str | RawToken) -> MachineIdentity:
        """Like `verify`, but never blocks the event loop."""
        identity = None
        try:
            token = self._read(given)
            identity = self._lookup_cached(token) or await arun(self._validate(token))
            if self.check is not None:
                apply_custom_check(self.check, identity)
        except AuthError as error:
            self._record_refusal(error, identity)
            raise
        count_result(self.results, "ok")
        return identity

    def prefetch(self) -> Waiting[None]:
        """Load the keys and any lists, unless they are at hand."""
        trust = self.trust
        yield from trust.keys.get()
        if trust.revocations is not None:
            yield from trust.revocations.get()
        if trust.registry is not None:
            yield from trust.registry.prefetch()

    def stats(self, refusals: dict[str, int]) -> VerifierStats:
        """Read the counters, with no I/O. The adapters count `refusals`."""
        trust = self.trust
        keys = trust.keys.stats()
        revocations = trust.revocations.stats() if trust.revocations else None
        registry = trust.registry.stats() if trust.registry else None
        return VerifierStats(
            ready=all(each.ready for each in (keys, revocations, registry) if each is not None),
            results=dict(self.results),
            refusals=dict(refusals),
            cached_tokens=len(self.cache),
            keys=keys,
            revocations=revocations,
            introspection=trust.introspector.stats() if trust.introspector else None,
            registry=registry,
        )

    def _read(self, given: str | RawToken) -> RawToken:
        if not isinstance(given, RawToken):
            return RawToken(given, self.max_token_size)
        # A MultiIssuerVerifier has read it already, under the largest of its members' limits.
        if len(given.text) > self.max_token_size:
            raise hints.too_large(len(given.text), self.max_token_size)
        return given

    def _lookup_cached(self, token: RawToken) -> MachineIdentity | None:
        """Accept a token that has passed before, if nothing has changed since.

        This never refuses and never waits. If unsure, it returns None, and `_validate` decides.
        """
        entry = self.cache.get(token.digest)
        if entry is None or entry.trust is not self.trust:
            return None
        if entry.introspected is not None:
            if not entry.introspected.is_fresh():
                return None
        elif not entry.is_api_key:
            keys = entry.trust.keys.get_nowait()
            if keys is None or keys.generation is not entry.key_generation:
                return None
        registry = entry.trust.registry
        if registry is not None and not registry.is_current(entry.registry_generation):
            return None
        identity, now = entry.claims.identity, self.clock()
        if not entry.claims.valid_from <= now < entry.claims.valid_until:
            return None
        if identity._machine_auth_is_bound and not proof_will_be_checked(token.text):
            return None
        if entry.trust.revocations is not None:
            revoked = entry.trust.revocations.get_nowait()
            if revoked is None or _revocation_error(revoked, identity, now):
                return None
        return identity

    def _validate(self, token: RawToken) -> Waiting[MachineIdentity]:
        """Apply every rule but the user's `check`, and cache the token if it passes."""
        trust = self.trust
        if trust.registry is None:
            entry = yield from self._validate_token(token, trust)
        elif cached := (yield from self._lookup_cached_after_reload(token, trust.registry)):
            return cached
        else:
            entry = yield from self._validate_with_registry(token, trust, trust.registry)
        identity = entry.claims.identity
        try:
            if identity._machine_auth_is_bound and not proof_will_be_checked(token.text):
                raise hints.unproven()
            if trust.revocations is not None:
                revoked = trust.revocations.get_nowait() or (yield from trust.revocations.get())
                if refusal := _revocation_error(revoked, identity, self.clock()):
                    raise refusal
            if entry.is_unlisted:
                self._refuse_unlisted(identity)
        except AuthError as error:
            error._machine_auth_identity = identity
            raise
        self.cache.add(token.digest, entry)
        return identity

    def _validate_token(self, token: RawToken, trust: Trust) -> Waiting[CacheEntry]:
        if (introspector := trust.introspector_for(token)) is not None:
            return self._validate_opaque(token, trust, introspector)
        return self._validate_jwt(token.parsed(), trust)

    def _validate_jwt(self, token: ParsedToken, trust: Trust) -> Waiting[CacheEntry]:
        # These three need no keys. They come first, so that a foreign token causes no fetch.
        header = token.header
        if header.kind not in self.token_types:
            raise hints.wrong_type(header.kind, self.token_types)
        if header.algorithm is None or header.algorithm not in self.algorithms:
            raise hints.wrong_algorithm(header.algorithm, self.algorithms)
        if token.claims.get("iss") != self.issuer:
            raise hints.wrong_issuer(token.claims.get("iss"), (self.issuer,))

        keys = yield from self._check_signature(token, header.algorithm, trust.keys)
        claims = self.rules.apply(token, self.clock())
        return CacheEntry(claims, trust, key_generation=keys.generation)

    def _check_signature(
        self, token: ParsedToken, algorithm: str, source: Source[KeySet]
    ) -> Waiting[KeySet]:
        """Return the key set that verifies the token's signature, or raise."""
        kid = token.header.kid
        keys = source.get_nowait() or (yield from source.get())
        if keys.signed(kid, algorithm, token.signed_part, token.signature):
            return keys

        # The issuer may have rotated its keys, so fetch them again if the cooldown allows. That
        # applies to a known kid too, because Clerk may put a new key under the same kid.
        latest = yield from source.reload_if_allowed(keys)
        if latest is not keys and latest.signed(kid, algorithm, token.signed_part, token.signature):
            return latest
        if latest.candidates(kid, algorithm):
            raise hints.bad_signature(kid)
        # If the fetch failed, the key may well exist. That is a 503, and not the caller's fault.
        source.raise_if_failing()
        raise hints.unknown_key(kid, algorithm, latest.kids)

    def _validate_opaque(
        self, raw: RawToken, trust: Trust, introspector: Introspector
    ) -> Waiting[CacheEntry]:
        result = yield from introspector.introspect(raw, self.clock())
        claims = introspector.rules.apply(result.as_token(), self.clock())
        return CacheEntry(claims, trust, introspected=result)

    def _lookup_cached_after_reload(
        self, token: RawToken, registry: Registry
    ) -> Waiting[MachineIdentity | None]:
        """In a quiet process the list expires between requests, though it has seldom changed."""
        if self.cache.get(token.digest) is None:
            return None
        with contextlib.suppress(UnavailableError):  # Another refusal may come before this one.
            yield from registry.prefetch()
        return self._lookup_cached(token)

    def _validate_with_registry(
        self, token: RawToken, trust: Trust, registry: Registry
    ) -> Waiting[CacheEntry]:
        # This comes first, so that a listed key is never sent to the issuer.
        if key := (yield from registry.validate_key(token, self.clock)):
            return CacheEntry(
                key.claims, trust, is_api_key=True, registry_generation=key.generation
            )
        try:
            entry = yield from self._validate_token(token, trust)
            result = yield from registry.apply(entry.claims)
        except AuthError as error:
            # DRF may show this identity to `check`, which must never see a token's owned claims.
            if (identity := error._machine_auth_identity) is not None:
                error._machine_auth_identity = registry.apply_to_refused(identity)
            elif registry.has_keys and not token.is_jwt():
                hints.add_that_it_is_no_key(error)
            raise
        return replace(
            entry,
            claims=result.claims,
            registry_generation=result.generation,
            is_unlisted=not result.is_listed,
        )

    def _refuse_unlisted(self, identity: MachineIdentity) -> NoReturn:
        """Ask `check` first, since it may be what tells a person's token from a machine's."""
        refusal = hints.not_listed(identity)
        try:
            if self.check is not None:
                apply_custom_check(self.check, identity)
        except AuthError as error:
            if not error._machine_auth_is_from_check:
                error.hint += ", which is not in the registry"
            raise
        except Exception:  # It may read a claim that only a listed machine has.
            raise refusal from None
        hints.name_machine(refusal, identity)
        raise refusal

    def _record_refusal(self, error: AuthError, checked: MachineIdentity | None) -> None:
        """Count the refusal, and name its machine if the credential is known to be one's.

        checked: the identity that `check` has refused, if that is what happened.
        """
        count_result(self.results, error.code)
        if checked is not None:  # `check` may raise an error about another token.
            error._machine_auth_machine = None
        identity = checked or error._machine_auth_identity
        if identity is None and error._machine_auth_subject is not None:
            identity = bare_identity(self.issuer, error._machine_auth_subject)
            if (registry := self.trust.registry) is not None:
                identity = registry.apply_to_refused(identity)
        if identity is not None and self._is_known_machine(identity, error):
            hints.name_machine(error, identity)

    def _is_known_machine(self, identity: MachineIdentity, error: AuthError) -> bool:
        """If in doubt say no, because a person's id does not belong in a log of machines."""
        if is_from_api_key(identity):
            return True
        if error.code == "not_a_machine" or error._machine_auth_is_no_machine:
            return False
        if not self.rules.only_check_tells_machines:
            return True
        # Only `check` could tell, and it is not called just for a log.
        registry = self.trust.registry
        return registry is not None and registry.granted_to(identity.machine_id) is not None


def apply_custom_check(check: Callable[[MachineIdentity], bool], identity: MachineIdentity) -> None:
    """Run the `check` option. Its answer is never cached, and only True passes."""
    try:
        answer: object = check(identity)
    except AuthError as error:
        error._machine_auth_is_from_check = True
        raise
    if answer is not True:
        if inspect.iscoroutine(answer):
            answer.close()
        raise hints.failed_check(answer, identity)


def _revocation_error(
    revoked: RevocationList, identity: MachineIdentity, now: float
) -> InvalidTokenError | None:
    """Return None if the list names neither the token nor its machine."""
    if identity.machine_id in revoked.machines:
        return hints.revoked_machine(identity)
    if (token_id := identity.token_id) is not None:
        lapses_at = revoked.tokens.get(token_id)
        if lapses_at is not None and now < lapses_at:
            return hints.revoked_token(token_id)
    return None
