"""What stands behind a `Verifier`: one issuer's settings and state, and a token's way through."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from machine_auth._core import hints
from machine_auth._core.cache import TokenCache, weigh
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.opaque import Lease, OpaqueTokens
from machine_auth._core.parsing import Token
from machine_auth._core.reading import DIGEST_SIZE, parsed
from machine_auth._core.revoked import refusal_by, refuse_if_revoked
from machine_auth._core.rules import ClaimRules
from machine_auth._core.signature import look_again
from machine_auth._keys.key_set import KeySet
from machine_auth._refresh.value import Source
from machine_auth._refresh.waiting import Waiting
from machine_auth.revocation import RevocationList

# The identity, the clock readings from and until which it holds, an opaque token's lease, the
# edition of that or of the keys, and the weight.
_Entry: TypeAlias = tuple[MachineIdentity, float, float, Lease | None, object, int]


@dataclass(slots=True, kw_only=True, eq=False, repr=False)
class Engine:
    """A token goes to `recall`, to `examine` if that returns None, then to `apply_check`."""

    issuer: str
    token_types: tuple[str | None, ...]
    algorithms: tuple[str, ...]
    rules: ClaimRules
    check: Callable[[MachineIdentity], bool] | None
    clock: Callable[[], float]
    revocations: Source[RevocationList] | None
    cache: TokenCache[_Entry]
    max_token_size: int
    keys: Source[KeySet]
    opaque: OpaqueTokens | None = None
    # No lock: the GIL does not switch threads within `+= 1` on these.
    accepted: int = 0
    refused: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    answered: dict[str, int] = field(default_factory=lambda: defaultdict(int))  # a guard's refusals

    def recall(self, digest: bytes) -> MachineIdentity | None:
        """Accept a token seen before. In any doubt return None, so that `examine` decides."""
        entry = self.cache.get(digest)
        if entry is None:
            return None
        identity, valid_from, valid_until, lease, edition, _ = entry
        source = self.keys if lease is None or self.opaque is None else lease
        witness, now = source.peek(), self.clock()
        if witness is None or witness.edition is not edition or not valid_from <= now < valid_until:
            return None
        if self.revocations is not None:
            revoked = self.revocations.peek()
            if revoked is None or refusal_by(revoked, identity, now):
                return None
        return identity

    def examine(self, digest: bytes, given: bytes | Token) -> Waiting[MachineIdentity]:
        """Apply every rule but `check`, and remember the token if it passes."""
        if self.opaque is not None and isinstance(given, bytes) and self.opaque.takes(given):
            token, lease = yield from self.opaque.answer_for(digest, given, self.clock())
            rules, edition = self.opaque.rules, lease.edition
        else:
            rules, token, lease = self.rules, parsed(given), None
            algorithm = self._check_heading(token)
            keys = self.keys.peek() or (yield from self.keys.get())
            if not keys.signed(token.header.kid, algorithm, token.signed_part, token.signature):
                keys = yield from look_again(token, algorithm, self.keys, keys)
            edition = keys.edition
        identity, valid_from, valid_until = rules.apply(token, self.clock())
        if "cnf" in token.claims and len(digest) == DIGEST_SIZE:  # see binding/_promise.py
            raise hints.unproven()
        if self.revocations is not None:
            yield from refuse_if_revoked(self.revocations, identity, self.clock)
        weight = weigh(token.payload, identity)
        self.cache.add(digest, (identity, valid_from, valid_until, lease, edition, weight))
        return identity

    def _check_heading(self, token: Token) -> str:
        """Return the algorithm. This comes before the keys, so a foreign token causes no fetch."""
        kind, algorithm, _, _ = token.header
        if kind not in self.token_types:
            raise hints.wrong_type(kind, self.token_types)
        if algorithm is None or algorithm not in self.algorithms:
            raise hints.wrong_algorithm(algorithm, self.algorithms)
        if token.claims.get("iss") != self.issuer:
            raise hints.wrong_issuer(token.claims.get("iss"), (self.issuer,))
        return algorithm

    def apply_check(self, identity: MachineIdentity) -> None:
        """Run the user's `check`, which no cache may stand in for."""
        answer: object = self.check is None or self.check(identity)
        if answer is not True:
            if inspect.iscoroutine(answer):
                answer.close()
            raise hints.failed_check(answer, identity.machine_id)

    def load(self) -> Waiting[None]:
        """Get the keys and revocations, unless they are at hand."""
        yield from self.keys.get()
        if self.revocations:
            yield from self.revocations.get()
