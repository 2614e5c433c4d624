"""Refuses a DPoP proof that has been used before (RFC 9449 11.1), within one process."""

import heapq
import math
from typing import Protocol

from machine_auth._common.concurrency import ForkSafe
from machine_auth._common.errors import InvalidTokenError, UnavailableError
from machine_auth._refresh.waiting import Waiting
from machine_auth.binding._proof import Proof

MAX_PROOFS = 250_000


class ReplayStore(Protocol):
    """Remembers used proofs. When it is full it raises, and never evicts an unexpired proof."""

    def add(self, replay_id: bytes, expires_at: float, now: float) -> Waiting[bool]:
        """Record a proof and tell whether it is new, or raise UnavailableError."""


def record_use(proof: Proof, store: ReplayStore, max_age: float, now: float) -> Waiting[None]:
    """Record the proof for as long as it could pass, or raise if it has been used."""
    if not (yield from store.add(proof.replay_id, proof.issued_at + max_age, now)):
        raise InvalidTokenError("replayed_proof", "the DPoP proof has been used before")


class MemoryReplays(ForkSafe):
    """The default store. Proofs are grouped by the second in which they expire."""

    def __init__(self) -> None:
        super().__init__()
        self._used: set[bytes] = set()
        self._by_second: dict[int, list[bytes]] = {}
        self._seconds: list[int] = []  # The keys of `_by_second`, as a heap.
        self._forgotten_until = -math.inf

    def add(self, replay_id: bytes, expires_at: float, now: float) -> Waiting[bool]:
        """Record a proof, and tell whether it is new."""
        yield from ()  # This makes it a generator, though it never waits.
        second = math.ceil(expires_at)
        with self.lock:
            # A few expired proofs are kept. Users' tests move the clock both ways, and a new proof
            # from a second that we had forgotten would be refused below.
            keep = MAX_PROOFS // 100
            while len(self._used) > keep and self._seconds[0] < now:
                self._forgotten_until = heapq.heappop(self._seconds)
                self._used.difference_update(self._by_second.pop(self._forgotten_until, ()))
            # If the clock is set back, a proof that we have forgotten can become valid again. So
            # any proof from a second that we have forgotten counts as used.
            if replay_id in self._used or second <= self._forgotten_until:
                return False
            if len(self._used) >= MAX_PROOFS:
                raise unavailable(f"this process holds {MAX_PROOFS:,} live proofs: lower max_age")
            if second not in self._by_second:
                heapq.heappush(self._seconds, second)
            self._by_second.setdefault(second, []).append(replay_id)
            self._used.add(replay_id)
        return True


def unavailable(hint: str) -> UnavailableError:
    """Return the 503 for a proof that could not be recorded."""
    return UnavailableError("replays_unavailable", hint)
