"""Imported keys: which of them may have signed a token, and whether one did."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice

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
        self._keys = tuple(keys)
        self._by_kid: dict[str | None, list[PublicKey]] = {}
        for key in self._keys:
            self._by_kid.setdefault(key.kid, []).append(key)
        self.kids = tuple(kid for kid in self._by_kid if kid is not None)
        # Cached tokens point at this, so that they do not keep a replaced set in memory.
        self.edition = object()

    def candidates(self, kid: str | None, algorithm: str) -> list[PublicKey]:
        """Return the keys to try. A key without a kid matches any."""
        named: Iterable[PublicKey] = self._keys
        if kid is not None:
            named = chain(self._by_kid.get(kid, ()), self._by_kid.get(None, ()))
        return list(islice((key for key in named if algorithm in key.algorithms), _MAX_CANDIDATES))
