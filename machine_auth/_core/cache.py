"""Tokens that have been verified, by digest. Bounded in entries and in memory."""

from collections import OrderedDict
from typing import Any, Generic, TypeVar

from machine_auth._common.fork import ForkSafe
from machine_auth._core.identity import MachineIdentity

_BYTES_PER_ENTRY = 3000  # the memory budget; a usual token weighs less
_MIN_BUDGET = 1024 * 1024

Entry = TypeVar("Entry", bound=tuple[Any, ...])  # its last item is its weight


def weigh(payload: bytes, identity: MachineIdentity) -> int:
    """Estimate an entry's bytes, from above: a string cut from the payload may take four a byte."""
    return 800 + 5 * len(payload) + 200 * (len(identity.permissions) + len(identity.audience))


class TokenCache(ForkSafe, Generic[Entry]):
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

    def add(self, digest: bytes, entry: Entry) -> None:
        """Remember a token, and make room for it."""
        if self._size == 0:
            return
        entries = self._entries
        with self.lock:
            if digest in entries:
                self._weight -= entries.pop(digest)[-1]
            entries[digest] = entry
            self._weight += entry[-1]
            while len(entries) > self._size or self._weight > self._budget:
                _, oldest = entries.popitem(last=False)
                self._weight -= oldest[-1]

    def drop(self, digest: bytes) -> None:
        """Forget a token, if it is there."""
        with self.lock:
            if entry := self._entries.pop(digest, None):
                self._weight -= entry[-1]

    def after_fork(self) -> None:
        """Count again, for the fork may have come in the middle of `add`."""
        super().after_fork()
        self._weight = sum(entry[-1] for entry in self._entries.values())
