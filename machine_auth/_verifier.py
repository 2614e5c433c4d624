"""The public `Verifier`. It checks its options, and `_core/engine.py` does the verifying."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from machine_auth import _environment
from machine_auth._common import options as checked
from machine_auth._common.clock import is_wall_clock, wall_time
from machine_auth._common.copying import Counts, Rebuilt
from machine_auth._common.errors import ConfigurationError
from machine_auth._core import clerk
from machine_auth._core.cache import TokenCache
from machine_auth._core.claims import ClaimRules, PermissionRules, PermissionsClaim
from machine_auth._core.engine import Engine, Trust
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.opaque import Introspection
from machine_auth._core.parsing import DEFAULT_MAX_TOKEN_SIZE, media_type
from machine_auth._core.provider import split_check
from machine_auth._core.registry import RegistryOption
from machine_auth._core.stats import VerifierStats
from machine_auth._keys.key_set import allowed_algorithms
from machine_auth._keys.remote import RemoteKeys, key_source
from machine_auth._keys.static import StaticKeys
from machine_auth._refresh.waiting import arun, run
from machine_auth.revocation._base import Revocations, revocation_source


class Verifier:
    """Verifies the machine tokens of one issuer.

    Make one verifier, give it to the middleware, and share it among all threads and tasks. The
    defaults suit Clerk. For another provider, start from `machine_auth.providers`.

    Making a verifier calls no server, and raises `ConfigurationError` if an option is unusable or
    unsafe. A verifier can be pickled, but the pickle holds any secrets in its options.

    issuer: the issuer's URL. The token's `iss` must equal it exactly.
    audience: this service's id, or several. The token's `aud` must hold one of them. If you set
        none, a token that has an `aud` is refused.
    verify_audience: if False, the token's `aud` is not compared with anything.
    subject_prefixes: what the token's `sub` must start with. None is allowed only with `check`.
    jwks_url: where the public keys are. The default is `/.well-known/jwks.json` below the issuer.
    keys: a `RemoteKeys` or a `StaticKeys`, in place of `jwks_url`.
    algorithms: the signature algorithms to accept. The default is every supported public-key
        algorithm. HMAC and "none" are never accepted.
    leeway: how many seconds the issuer's clock may differ from this server's.
    max_lifetime: the longest lifetime that a token may have, in seconds.
    permissions_claim: where the token lists its permissions. Pass a claim's name, a tuple of names
        for a nested claim, a function that gets all claims and returns the permissions, or None to
        take the permissions from `grants` or `registry` alone.
    grants: a mapping from each machine's id to the permissions that it may have. A machine then has
        only those that are both in its token and in this mapping.
    check: a synchronous function that gets the `MachineIdentity` on every request. The token is
        accepted only if the function returns True.
    revocations: a store of revoked tokens and machines, from `machine_auth.revocation`.
    token_cache_size: how many verified tokens to remember. Zero turns the cache off.
    max_token_size: the length of the longest token to accept, in characters.
    clock: a function that returns the current Unix time.
    subject_fallback: the claim that names the machine if `sub` is absent, null or empty.
    token_types: what the token's `typ` header must be. By default it may be "JWT", "JOSE", "at+jwt"
        or absent.
    introspection: how to ask the issuer about opaque tokens, from `machine_auth.introspection`.
        Without it, opaque tokens are refused.
    registry: a `MachineRegistry`, in place of `grants`. Only the machines in it are accepted, by
        their tokens or by their API keys.

    The supported algorithms are RS, PS and ES 256, 384 and 512, and EdDSA with Ed25519.
    `max_lifetime` counts from `iat`, or from now if there is none. The permissions claim may be a
    list, or one string of names separated by spaces. If a `permissions_claim` function raises, the
    token is refused, while an exception in `check` propagates. The token cache may use 3,000 bytes
    for each entry, or 1 MiB if that is more.

    A pickled or deep copy has the same options, and starts with no keys, cached tokens or counts.
    The secrets that it holds are those of `introspection`, the `headers` of `RemoteKeys`, and the
    passwords in Redis URLs. Your own objects are copied as they are at that moment. A verifier that
    holds an HTTP or Redis client of your own, or `MemoryRevocations`, cannot be copied: pass a
    Redis URL, or make the verifier in each process.
    """

    def __init__(
        self,
        issuer: str,
        *,
        audience: str | Iterable[str] | None = None,
        verify_audience: bool = True,
        subject_prefixes: str | Iterable[str] | None = (clerk.MACHINE_PREFIX,),
        jwks_url: str | None = None,
        keys: RemoteKeys | StaticKeys | None = None,
        algorithms: str | Iterable[str] | None = None,
        leeway: float = 5,
        max_lifetime: float | None = None,
        permissions_claim: PermissionsClaim = "permissions",
        grants: Mapping[str, str | Iterable[str]] | None = None,
        check: Callable[[MachineIdentity], bool] | None = None,
        revocations: Revocations | None = None,
        token_cache_size: int = 10_000,
        max_token_size: int = DEFAULT_MAX_TOKEN_SIZE,
        clock: Callable[[], float] = time.time,
        subject_fallback: str | None = None,
        token_types: str | Iterable[str] | None = None,
        introspection: Introspection | None = None,
        registry: RegistryOption | None = None,
    ) -> None:
        if subject_prefixes is None and check is None:
            raise ConfigurationError(
                "subject_prefixes=None would let people in too: add a check that spots machines"
            )
        issuer = checked.text("issuer", issuer)
        cache_size = checked.count("token_cache_size", token_cache_size, minimum=0)
        provider, users_check = split_check(check)
        rules = ClaimRules(
            audience=audience,
            verify_audience=verify_audience,
            subject_prefixes=subject_prefixes,
            subject_fallback=subject_fallback,
            leeway=leeway,
            max_lifetime=max_lifetime,
            permissions=PermissionRules(permissions_claim, grants),
            provider=provider,
        )
        if introspection is not None and not isinstance(introspection, Introspection):
            raise ConfigurationError(
                "introspection must be ClerkIntrospection(...) or OAuthIntrospection(...)"
            )
        if registry is not None and not isinstance(registry, RegistryOption):
            raise ConfigurationError('registry must be MachineRegistry("machines.toml")')
        self._machine_auth_engine: Engine = _ConfiguredEngine(
            issuer=issuer,
            token_types=_allowed_types(token_types),
            algorithms=allowed_algorithms(algorithms),
            rules=rules,
            check=None if users_check is None else checked.plain_function("check", users_check),
            clock=_checked_clock(clock),
            max_token_size=checked.count("max_token_size", max_token_size, minimum=1),
            cache_size=cache_size,
            jwks_url=jwks_url,
            keys=keys,
            revocations=revocations,
            introspection=introspection,
            registry=registry,
        )
        if registry is not None:  # last, so that a verifier with a bad option does not keep it
            registry._machine_auth_reserve(issuer, rules)
        # The adapters use these two, which a MultiIssuerVerifier has as well.
        self._machine_auth_engines = {issuer: self._machine_auth_engine}
        self._machine_auth_refusals: dict[str, int] = Counts()

    @classmethod
    def from_clerk(cls, publishable_key: str, **options: Any) -> Self:
        """Return a verifier for a Clerk instance.

        publishable_key: the instance's `pk_test_` or `pk_live_` key, which names the issuer.
        options: any other arguments of `Verifier`.
        """
        return cls(clerk.issuer_of(publishable_key), **options)

    @classmethod
    def from_env(cls, **options: Any) -> Self:
        """Return a verifier that is configured by environment variables.

        The issuer comes from `MACHINE_AUTH_ISSUER` or `CLERK_PUBLISHABLE_KEY`, and the audience
        from `MACHINE_AUTH_AUDIENCE`. The guide to configuration lists the other variables.

        options: any arguments of `Verifier`. They take precedence over the variables.

        Some `.env` loaders leave a byte order mark, spaces, quotes or a `# comment` in a variable.
        These are dropped, a comment with a warning. In `MACHINE_AUTH_REDIS_PREFIX` a comment stops
        the start, because revocations may have been stored under the whole text.

        When a middleware or a `MachineTokenVerifier` is made, a warning names each variable that is
        misspelt, or that neither its verifier nor an earlier one applies. An option that you pass
        here replaces its variable without a warning, unless it is a Redis store whose prefix is not
        `MACHINE_AUTH_REDIS_PREFIX`, or a registry that lacks `MACHINE_AUTH_REGISTRY_CLAIMS`.
        Tenants' verifiers are not examined.
        """
        return cls(**_environment.complete(options))

    def verify(self, token: str) -> MachineIdentity:
        """Verify a token, and return the identity of the machine that it stands for.

        Raises an `AuthError` if the token is refused, or if it cannot be checked at the moment.

        token: the token itself, without `Bearer` in front, or an API key that a registry lists.
        """
        return self._machine_auth_engine.verify(token)

    async def averify(self, token: str) -> MachineIdentity:
        """Verify a token as `verify` does, without blocking the asyncio or trio event loop.

        token: the token itself, without `Bearer` in front, or an API key that a registry lists.
        """
        return await self._machine_auth_engine.averify(token)

    def prefetch(self) -> None:
        """Load the keys, and any revocation list or registry, unless they are already cached.

        Call this at start-up or in a readiness check. Raises `UnavailableError` if they cannot be
        loaded.
        """
        run(self._machine_auth_engine.prefetch())

    async def aprefetch(self) -> None:
        """Do the same as `prefetch`, without blocking the event loop."""
        await arun(self._machine_auth_engine.prefetch())

    def stats(self) -> VerifierStats:
        """Return the verifier's counters and health in this process, without calling any server."""
        return self._machine_auth_engine.stats(self._machine_auth_refusals)


class _ConfiguredEngine(Rebuilt, Engine):
    """An engine that builds its own cache and sources.

    A copy rebuilds them from the options, so it has none that `fake_issuer` has swapped in.
    """

    def __init__(
        self,
        *,
        issuer: str,
        rules: ClaimRules,
        cache_size: int,
        jwks_url: str | None,
        keys: RemoteKeys | StaticKeys | None,
        revocations: Revocations | None,
        introspection: Introspection | None,
        registry: RegistryOption | None = None,  # Pickles of earlier versions have none.
        **settings: Any,
    ) -> None:
        introspector = revoked = machines = None
        if introspection is not None:
            introspector = introspection._machine_auth_introspector(issuer, rules, cache_size)
        if revocations is not None:
            revoked = revocation_source(revocations, rules.leeway)
        if registry is not None:
            machines = registry._machine_auth_registry(issuer, rules)
        issuer_has_keys = introspector.issuer_has_keys if introspector else None
        key_set = key_source(issuer, jwks_url, keys, issuer_has_keys)
        super().__init__(
            issuer=issuer,
            rules=rules,
            cache=TokenCache(cache_size),
            trust=Trust(key_set, introspector, revoked, machines),
            **settings,
        )


def _checked_clock(value: Callable[[], float]) -> Callable[[], float]:
    return wall_time if is_wall_clock(value) else checked.plain_function("clock", value)


_system_time = wall_time  # Pickles of version 0.3 know it by this name.


def _allowed_types(names: str | Iterable[str] | None) -> tuple[str | None, ...]:
    if names is None:
        return ("jwt", "jose", "at+jwt", None)
    return tuple(map(media_type, checked.strings("token_types", names)))
