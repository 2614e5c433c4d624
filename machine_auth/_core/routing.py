"""Which of several verifiers a token belongs to. A wrong answer here could only refuse it."""

import itertools
from collections import OrderedDict, defaultdict

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._common.fork import ForkSafe
from machine_auth._common.text import quoted
from machine_auth._core.hints import wrong_issuer
from machine_auth._core.opaque import OpaqueTokens
from machine_auth._core.parsing import Token
from machine_auth._core.reading import Routed, parsed, read
from machine_auth._core.verifier import Verifier, engine_of


class Router(ForkSafe):
    """Goes by `iss` or an opaque token's prefix. For a token seen before, its digest will do."""

    def __init__(self, members: list[Verifier]) -> None:
        super().__init__()
        if not members:
            raise ConfigurationError("MultiIssuerVerifier needs at least one verifier")
        self.members: dict[str, Verifier] = {}
        for member in members:
            issuer = engine_of(member).issuer
            if issuer in self.members:
                raise ConfigurationError(
                    f"two verifiers have the issuer {quoted(issuer)}: merge them into one"
                )
            self.members[issuer] = member
        self._opaque = _takers_of_opaque_tokens(members)
        self.unrouted: defaultdict[str, int] = defaultdict(int)
        self.answered: defaultdict[str, int] = defaultdict(int)
        self._max_token_size = max(engine_of(member).max_token_size for member in members)
        self._routes: OrderedDict[bytes, Verifier] = OrderedDict()

    def route(self, token: str) -> tuple[Verifier, Routed]:
        """Return the verifier, and the token with what has been read of it. Or raise."""
        try:
            digest, given = read(token, self._max_token_size)
            if (member := self._routes.get(digest)) is None:
                member, given = self._find(given)
                self._remember(digest, member)
        except AuthError as error:
            self.unrouted[error.code] += 1
            raise
        routed = Routed(token)
        routed.reading = digest, given
        return member, routed

    def _find(self, given: bytes | Token) -> tuple[Verifier, bytes | Token]:
        for opaque, member in self._opaque:
            if isinstance(given, bytes) and opaque.takes(given):
                return member, given
        whole = parsed(given)
        issuer = whole.claims.get("iss")
        if not isinstance(issuer, str) or issuer not in self.members:
            raise wrong_issuer(issuer, tuple(self.members))
        return self.members[issuer], whole

    def _remember(self, digest: bytes, member: Verifier) -> None:
        """Look at two old routes for each new one, so that about half lead to cached tokens."""
        routes = self._routes
        with self.lock:
            for _ in range(min(len(routes), 2)):
                oldest, owner = next(iter(routes.items()))
                if engine_of(owner).cache.get(oldest):
                    routes.move_to_end(oldest)
                else:
                    del routes[oldest]
            routes[digest] = member


def _takers_of_opaque_tokens(members: list[Verifier]) -> list[tuple[OpaqueTokens, Verifier]]:
    """A token is a secret, so it must never be tried at an issuer that it may not belong to."""
    takers = [(opaque, member) for member in members if (opaque := engine_of(member).opaque)]
    for (one, member), (other, rival) in itertools.permutations(takers, 2):
        if any(prefix.startswith(other.prefixes) for prefix in one.prefixes):
            raise ConfigurationError(
                f"an opaque token could belong to {quoted(engine_of(member).issuer)} or to "
                f"{quoted(engine_of(rival).issuer)}: give each token_prefixes of its own"
            )
    return takers
