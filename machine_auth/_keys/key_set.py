"""Imported keys: which of them may have signed a token, and whether one did."""

from collections.abc import Iterable
from dataclasses import dataclass

from joserfc.jwk import Key
from joserfc.jws import JWSRegistry

# Each candidate costs a signature check, and the sender chooses the kid.
_MAX_CANDIDATES = 5


@dataclass(frozen=True, slots=True)
class PublicKey:
    """One usable key, with the algorithms that its type, curve and own `alg` allow."""

    kid: str | None
    algorithms: frozenset[str]
    material: Key
    signature_size: int | None  # for RSA; joserfc checks the size of the others

    def signed(self, algorithm: str, message: bytes, signature: bytes) -> bool:
        """Check a signature."""
        # OpenSSL takes a PSS signature with its leading zeros cut; RFC 8017 8.1.2 does not.
        if self.signature_size not in (None, len(signature)):
            return False
        return JWSRegistry.algorithms[algorithm].verify(message, signature, self.material)


class KeySet:
    """The keys of one issuer at one time. It never changes: a new set replaces it."""

    def __init__(self, keys: Iterable[PublicKey]) -> None:
        self._any_kid: dict[str, list[PublicKey]] = {}
        self._by_kid: dict[tuple[str | None, str], list[PublicKey]] = {}
        for key in keys:
            for algorithm in key.algorithms:
                self._any_kid.setdefault(algorithm, []).append(key)
                self._by_kid.setdefault((key.kid, algorithm), []).append(key)
        self.kids = tuple(dict.fromkeys(kid for kid, _ in self._by_kid if kid is not None))
        # Cached tokens point at this, so that they do not keep a replaced set in memory.
        self.edition = object()

    def candidates(self, kid: str | None, algorithm: str) -> list[PublicKey]:
        """Return the keys to try. A key without a kid matches any."""
        if kid is None:
            return self._any_kid.get(algorithm, [])[:_MAX_CANDIDATES]
        named = self._by_kid.get((kid, algorithm), []) + self._by_kid.get((None, algorithm), [])
        return named[:_MAX_CANDIDATES]
