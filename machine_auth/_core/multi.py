"""Several issuers behind one verifier."""

from collections import defaultdict
from hashlib import sha256
from typing import TypeAlias

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._common.text import quoted
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.parsing import encode, parse
from machine_auth._core.rules import wrong_issuer
from machine_auth._core.stats import VerifierStats, combine
from machine_auth._core.verifier import Verifier
from machine_auth._refresh.waiting import Waiting, arun, run


class MultiIssuerVerifier:
    """Hands each token to the verifier of the issuer it names. Use it wherever a Verifier goes."""

    def __init__(self, *verifiers: "Verifier | MultiIssuerVerifier") -> None:
        self._by_issuer: dict[str, Verifier] = {}
        for member in (member for verifier in verifiers for member in members_of(verifier)):
            if member._issuer in self._by_issuer:
                raise ConfigurationError(
                    f"two verifiers have the issuer {quoted(member._issuer)}: merge them into one"
                )
            self._by_issuer[member._issuer] = member
        if not self._by_issuer:
            raise ConfigurationError("MultiIssuerVerifier needs at least one verifier")
        self._max_token_size = max(member._max_token_size for member in self._by_issuer.values())
        self._unrouted: defaultdict[str, int] = defaultdict(int)

    def verify(self, token: str) -> MachineIdentity:
        """Return the machine that the token stands for, or raise AuthError."""
        return self._route(token).verify(token)

    async def averify(self, token: str) -> MachineIdentity:
        """Like `verify`, but never blocks the event loop."""
        return await self._route(token).averify(token)

    def prefetch(self) -> None:
        """Prefetch for every issuer, then raise the first failure, if there was one."""
        run(self._load())

    async def aprefetch(self) -> None:
        """Like `prefetch`, but never blocks the event loop."""
        await arun(self._load())

    def stats(self) -> VerifierStats:
        """Return totals, with each issuer's own under `issuers`. Ready means all are."""
        issuers = {issuer: member.stats() for issuer, member in self._by_issuer.items()}
        return combine(issuers, dict(self._unrouted))

    def _load(self) -> Waiting[None]:
        failures = []
        for member in self._by_issuer.values():
            try:
                yield from member._load()
            except AuthError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _route(self, token: str) -> Verifier:
        try:
            encoded = encode(token, self._max_token_size)
            digest = sha256(encoded).digest()
            for member in self._by_issuer.values():
                if member._cache.get(digest):  # spares a token seen before the parsing
                    return member
            issuer = parse(encoded, {}).claims.get("iss")
            if not isinstance(issuer, str) or issuer not in self._by_issuer:
                raise wrong_issuer(issuer, tuple(self._by_issuer))
            return self._by_issuer[issuer]
        except AuthError as error:
            self._unrouted[error.code] += 1
            raise


AnyVerifier: TypeAlias = Verifier | MultiIssuerVerifier


def members_of(verifier: object) -> list[Verifier]:
    """Return the single-issuer verifiers behind either kind, or raise if it is neither."""
    if isinstance(verifier, Verifier):
        return [verifier]
    if isinstance(verifier, MultiIssuerVerifier):
        return list(verifier._by_issuer.values())
    raise ConfigurationError(
        f"verifier must be a Verifier or a MultiIssuerVerifier, not {type(verifier).__name__}"
    )
