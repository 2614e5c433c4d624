"""Tokens that have been verified, by digest. Bounded in entries and in memory."""

from collections import OrderedDict
from typing import NamedTuple

from machine_auth._common.fork import ForkSafe
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.rules import Accepted

_BYTES_PER_ENTRY = 2500  # the memory budget; a usual token takes about this much
_MIN_BUDGET = 1024 * 1024


class Entry(NamedTuple):
    """What was proved of a token, and under which edition of the keys."""

    identity: MachineIdentity
    valid_from: float
    valid_until: float
    edition: object
    weight: int


class TokenCache(ForkSafe):
    """Drops the oldest entry first: tokens are short-lived, and so a hit needs no lock."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self._budget = max(size * _BYTES_PER_ENTRY, _MIN_BUDGET)
        self._weight = 0
        self._entries: OrderedDict[bytes, Entry] = OrderedDict()
        self.get = self._entries.get

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, digest: bytes, accepted: Accepted, edition: object) -> None:
        """Remember a token, and make room for it."""
        if self._size == 0:
            return
        entry = Entry(*accepted, edition, _weigh(accepted.identity))
        with self._lock:
            if replaced := self._entries.pop(digest, None):
                self._weight -= replaced.weight
            self._entries[digest] = entry
            self._weight += entry.weight
            while len(self._entries) > self._size or self._weight > self._budget:
                self._weight -= self._entries.popitem(last=False)[1].weight

    def _after_fork(self) -> None:
        super()._after_fork()
        # The fork may have come in the middle of `add`.
        self._weight = sum(entry.weight for entry in self._entries.values())


def _weigh(identity: MachineIdentity) -> int:
    """Estimate an entry's bytes, from above. A string can take four bytes a character."""
    strings = (
        identity.machine_id,
        identity.token_id or "",
        *identity.permissions,
        *identity.audience,
    )
    return 900 + len(identity._payload) + 160 * len(strings) + 4 * sum(map(len, strings))
