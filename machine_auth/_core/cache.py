"""Tokens that have been verified, by digest. Bounded in entries and in memory."""

from collections import OrderedDict
from typing import TypeAlias

from machine_auth._common.fork import ForkSafe
from machine_auth._core.identity import MachineIdentity

_BYTES_PER_ENTRY = 3000  # the memory budget; a usual token weighs less
_MIN_BUDGET = 1024 * 1024


# The identity, the clock readings from and until which it holds, the keys' edition, the weight.
Entry: TypeAlias = tuple[MachineIdentity, float, float, object, int]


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

    def add(
        self,
        digest: bytes,
        identity: MachineIdentity,
        valid_from: float,
        valid_until: float,
        edition: object,
    ) -> None:
        """Remember a token, and make room for it."""
        if self._size == 0:
            return
        weight = _weigh(identity)
        with self._lock:
            if replaced := self._entries.pop(digest, None):
                self._weight -= replaced[-1]
            self._entries[digest] = (identity, valid_from, valid_until, edition, weight)
            self._weight += weight
            while len(self._entries) > self._size or self._weight > self._budget:
                _, oldest = self._entries.popitem(last=False)
                self._weight -= oldest[-1]

    def _after_fork(self) -> None:
        super()._after_fork()
        # The fork may have come in the middle of `add`.
        self._weight = sum(entry[-1] for entry in self._entries.values())


def _weigh(identity: MachineIdentity) -> int:
    """Estimate an entry's bytes, from above: a string cut from the payload may take four a byte."""
    strings = len(identity.permissions) + len(identity.audience)
    return 800 + 5 * len(identity._payload) + 200 * strings
