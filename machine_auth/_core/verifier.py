"""The verifier: runs a token through every rule, and remembers the ones that passed."""

import inspect
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from hashlib import sha256
from typing import Any, Self

from machine_auth._common import options as checked
from machine_auth._common.errors import AuthError, ConfigurationError, InvalidTokenError
from machine_auth._common.text import quoted
from machine_auth._core import clerk, environment
from machine_auth._core.cache import TokenCache
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.parsing import DEFAULT_MAX_TOKEN_SIZE, Header, encode, parse
from machine_auth._core.permissions import PermissionRules
from machine_auth._core.rules import ClaimRules, wrong_issuer
from machine_auth._core.signature import look_again, signed_by
from machine_auth._core.stats import ACCEPTED, VerifierStats
from machine_auth._keys.algorithms import allowed_algorithms
from machine_auth._keys.key_set import KeySet
from machine_auth._keys.remote import RemoteKeys
from machine_auth._keys.static import StaticKeys
from machine_auth._refresh.value import Source
from machine_auth._refresh.waiting import Waiting, arun, run
from machine_auth._revocation.base import MAX_LEEWAY, RevocationList, Revocations

JWKS_PATH = "/.well-known/jwks.json"
_MAX_KNOWN_HEADERS = 32


class Verifier:
    """Verifies the machine tokens of one issuer. Share one among all threads and tasks.

    Construction does no I/O. docs/configuration.md describes each option.

    issuer: compared with `iss` exactly.
    audience: this service's ids. Without it, a token that has an `aud` is refused.
    subject_prefixes: what `sub` must start with. None needs a `check`.
    jwks_url, keys: where the keys are; by default, at /.well-known/jwks.json below the issuer.
    leeway, max_lifetime: in seconds.
    permissions_claim: a name, a tuple for a nested claim, or None.
    grants: the most that each machine may hold, whatever its token says.
    check: your own rule, run for every request. Only True passes.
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
        permissions_claim: str | tuple[str, ...] | None = "permissions",
        grants: Mapping[str, str | Iterable[str]] | None = None,
        check: Callable[[MachineIdentity], bool] | None = None,
        revocations: Revocations | None = None,
        token_cache_size: int = 10_000,
        max_token_size: int = DEFAULT_MAX_TOKEN_SIZE,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._issuer = checked.text("issuer", issuer)
        self._algorithms = allowed_algorithms(algorithms)
        self._rules = ClaimRules(
            audience=audience,
            verify_audience=verify_audience,
            subject_prefixes=subject_prefixes,
            leeway=leeway,
            max_lifetime=max_lifetime,
            permissions=PermissionRules(permissions_claim, grants),
        )
        if subject_prefixes is None and check is None:
            raise ConfigurationError(
                "subject_prefixes=None would let people in too: add a check that spots machines"
            )
        self._check = None if check is None else checked.plain_function("check", check)
        self._clock = checked.plain_function("clock", clock)
        self._revocations = _revocation_source(revocations, leeway)
        self._cache = TokenCache(checked.count("token_cache_size", token_cache_size, minimum=0))
        self._max_token_size = checked.count("max_token_size", max_token_size, minimum=1)
        self._keys = _key_source(issuer, jwks_url, keys)
        self._known_headers: dict[bytes, Header] = {}
        # No lock: the GIL does not switch threads within `+= 1` on these.
        self._results: defaultdict[str, int] = defaultdict(int, {ACCEPTED: 0})

    @classmethod
    def from_clerk(cls, publishable_key: str, **options: Any) -> Self:
        """Trust the Clerk instance that a `pk_test_` or `pk_live_` key names."""
        return cls(clerk.issuer_of(publishable_key), **options)

    @classmethod
    def from_env(cls, **options: Any) -> Self:
        """Read the `MACHINE_AUTH_*` and `CLERK_*` variables. `options` win over them."""
        return cls(**environment.complete(options))

    def verify(self, token: str) -> MachineIdentity:
        """Return the machine that the token stands for, or raise AuthError."""
        try:
            encoded = encode(token, self._max_token_size)
            digest = sha256(encoded).digest()
            return self._admit(self._recall(digest) or run(self._examine(encoded, digest)))
        except AuthError as error:
            self._results[error.code] += 1
            raise

    async def averify(self, token: str) -> MachineIdentity:
        """Like `verify`, but never blocks the event loop. Works on asyncio and trio."""
        try:
            encoded = encode(token, self._max_token_size)
            digest = sha256(encoded).digest()
            return self._admit(self._recall(digest) or await arun(self._examine(encoded, digest)))
        except AuthError as error:
            self._results[error.code] += 1
            raise

    def prefetch(self) -> None:
        """Load the keys and revocations unless they are at hand, or raise UnavailableError."""
        run(self._load())

    async def aprefetch(self) -> None:
        """Like `prefetch`, but never blocks the event loop."""
        await arun(self._load())

    def stats(self) -> VerifierStats:
        """Return this process's counters and the health of its keys. Does no I/O."""
        keys = self._keys.stats()
        revocations = self._revocations.stats() if self._revocations else None
        return VerifierStats(
            ready=keys.ready and (revocations is None or revocations.ready),
            results=dict(self._results),
            cached_tokens=len(self._cache),
            keys=keys,
            revocations=revocations,
        )

    def _load(self) -> Waiting[None]:
        yield from self._keys.get()
        if self._revocations:
            yield from self._revocations.get()

    def _accept_if_seen(self, token: bytes) -> MachineIdentity | None:
        """Do what `verify` does for a cache hit, and never raise. None leaves it to `verify`."""
        if self._check is not None or len(token) > self._max_token_size:
            return None
        identity = self._recall(sha256(token).digest())
        return identity and self._admit(identity)

    def _recall(self, digest: bytes) -> MachineIdentity | None:
        """Accept a token seen before. In any doubt return None, so that `_examine` decides."""
        entry = self._cache.get(digest)
        if entry is None:
            return None
        identity, valid_from, valid_until, edition, _ = entry
        keys, now = self._keys.peek(), self._clock()
        if keys is None or keys.edition is not edition or not valid_from <= now < valid_until:
            return None
        if self._revocations is not None:
            revoked = self._revocations.peek()
            if revoked is None or _revoked_part(revoked, identity, now):
                return None
        return identity

    def _examine(self, encoded: bytes, digest: bytes) -> Waiting[MachineIdentity]:
        token = parse(encoded, self._known_headers)
        algorithm = token.header.algorithm
        if algorithm is None or algorithm not in self._algorithms:
            raise InvalidTokenError(
                "unsupported_algorithm",
                f"alg is {quoted(algorithm)}; expected one of {', '.join(self._algorithms)}",
            )
        # Before the keys, so that a foreign token causes no fetch.
        if token.claims.get("iss") != self._issuer:
            raise wrong_issuer(token.claims.get("iss"), (self._issuer,))
        keys = self._keys.peek() or (yield from self._keys.get())
        if not signed_by(keys, token, algorithm):
            keys = yield from look_again(token, algorithm, self._keys, keys)

        # An issuer repeats its header. Only a signed one is kept, so strangers cannot fill this.
        if len(self._known_headers) >= _MAX_KNOWN_HEADERS:
            self._known_headers.clear()
        self._known_headers[token.header_segment] = token.header

        identity, valid_from, valid_until = self._rules.apply(token, self._clock())
        if self._revocations is not None:
            revoked = yield from self._revocations.get()
            if part := _revoked_part(revoked, identity, self._clock()):
                raise InvalidTokenError("revoked", f"{part} is on the revocation list")
        self._cache.add(digest, identity, valid_from, valid_until, keys.edition)
        return identity

    def _admit(self, identity: MachineIdentity) -> MachineIdentity:
        if self._check is not None:
            answer: object = self._check(identity)
            if answer is not True:
                if inspect.iscoroutine(answer):
                    answer.close()
                said = "False" if answer is False else f"{quoted(answer)}, and only True passes,"
                raise InvalidTokenError(
                    "not_a_machine", f"check returned {said} for {quoted(identity.machine_id)}"
                )
        self._results[ACCEPTED] += 1
        return identity


def _revoked_part(revoked: RevocationList, identity: MachineIdentity, now: float) -> str | None:
    if identity.machine_id in revoked.machines:
        return f"the machine {quoted(identity.machine_id)}"
    if identity.token_id is not None:
        lapses_at = revoked.tokens.get(identity.token_id)
        if lapses_at is not None and now < lapses_at:
            return f"the token id {quoted(identity.token_id)}"
    return None


def _key_source(issuer: str, jwks_url: str | None, keys: object) -> Source[KeySet]:
    if keys is None:
        try:
            keys = RemoteKeys(issuer.rstrip("/") + JWKS_PATH if jwks_url is None else jwks_url)
        except ConfigurationError as error:
            raise ConfigurationError(f"{'jwks_url' if jwks_url else 'issuer'}: {error}") from None
    elif jwks_url is not None:
        raise ConfigurationError("jwks_url and keys are both given: drop one")
    if isinstance(keys, RemoteKeys):
        keys._reserve_for(issuer)
    elif not isinstance(keys, StaticKeys):
        raise ConfigurationError("keys must be RemoteKeys(...) or StaticKeys(...)")
    return keys._source


def _revocation_source(revocations: object, leeway: float) -> Source[RevocationList] | None:
    if revocations is None:
        return None
    if not isinstance(revocations, Revocations) or not hasattr(revocations, "_source"):
        raise ConfigurationError(
            "revocations must be a MemoryRevocations, a RedisRevocations, or a subclass of "
            "Revocations that calls super().__init__()"
        )
    if leeway > MAX_LEEWAY:
        raise ConfigurationError(
            f"with revocations, leeway must be at most {MAX_LEEWAY}, "
            "or a token could outlive its revocation"
        )
    return revocations._source
