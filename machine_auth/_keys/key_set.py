"""Imported keys: which of them may have signed a token, and whether one did."""

from collections.abc import Iterable
from dataclasses import dataclass

from joserfc.jwk import Key
from joserfc.jws import JWSRegistry

# Each candidate costs a signature check, and the sender chooses the kid.
_MAX_CANDIDATES = 5
_ALGORITHMS = JWSRegistry.algorithms


@dataclass(frozen=True, slots=True)
class PublicKey:
    """One usable key, with the algorithms that its type, curve and own `alg` allow."""

    kid: str | None
    algorithms: frozenset[str]
    material: Key
    signature_size: int | None  # for RSA; joserfc checks the size of the others


class KeySet:
    """The keys of one issuer at one time. It never changes: a new set replaces it."""

    def __init__(self, keys: Iterable[PublicKey]) -> None:
        every: dict[str, list[PublicKey]] = {}
        named: dict[tuple[str | None, str], list[PublicKey]] = {}
        for key in keys:
            for algorithm in key.algorithms:
                every.setdefault(algorithm, []).append(key)
                named.setdefault((key.kid, algorithm), []).append(key)
        # A key without a kid matches any token, and a token without one any key.
        self._unnamed = {name: named.get((None, name), [])[:_MAX_CANDIDATES] for name in every}
        self._matching = {
            (kid, name): (found + self._unnamed[name])[:_MAX_CANDIDATES]
            for (kid, name), found in named.items()
        } | {(None, name): found[:_MAX_CANDIDATES] for name, found in every.items()}
        self.kids = tuple(dict.fromkeys(kid for kid, _ in named if kid is not None))
        # Cached tokens point at this, so that they do not keep a replaced set in memory.
        self.edition = object()

    def candidates(self, kid: str | None, algorithm: str) -> list[PublicKey]:
        """Return the keys to try."""
        return self._matching.get((kid, algorithm)) or self._unnamed.get(algorithm, [])

    def signed(self, kid: str | None, algorithm: str, message: bytes, signature: bytes) -> bool:
        """Tell whether one of the matching keys verifies the signature."""
        for key in self.candidates(kid, algorithm):
            # OpenSSL takes a PSS signature with its leading zeros cut; RFC 8017 8.1.2 does not.
            is_whole = key.signature_size in (None, len(signature))
            if is_whole and _ALGORITHMS[algorithm].verify(message, signature, key.material):
                return True
        return False
