"""The token cache, which is bounded both in entries and in memory."""

from collections import OrderedDict
from typing import Generic, Protocol, TypeVar

from machine_auth._common.concurrency import ForkSafe

_BYTES_PER_ENTRY = 3000  # the memory budget; a usual token takes less
_MIN_BUDGET = 1024 * 1024


class _Sized(Protocol):
    @property
    def size(self) -> int:
        """An upper estimate of the bytes that the entry keeps in memory."""


EntryT = TypeVar("EntryT", bound=_Sized)


class TokenCache(ForkSafe, Generic[EntryT]):
    """Maps a token's digest to what is known of it. It never holds the token itself.

    The oldest entry is dropped first, not the least recently used. Tokens are short-lived, so that
    loses little, and a lookup changes nothing and needs no lock.
    """

    def __init__(self, max_entries: int) -> None:
        super().__init__()
        self._max_entries = max_entries
        self._max_bytes = max(max_entries * _BYTES_PER_ENTRY, _MIN_BUDGET)
        self._bytes = 0
        self._entries: OrderedDict[bytes, EntryT] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, digest: bytes) -> EntryT | None:
        """Return the token's entry, if there is one."""
        return self._entries.get(digest)

    def add(self, digest: bytes, entry: EntryT) -> None:
        """Remember a token, and make room for it."""
        if self._max_entries == 0:
            return
        with self.lock:
            if digest in self._entries:
                self._bytes -= self._entries.pop(digest).size
            self._entries[digest] = entry
            self._bytes += entry.size
            while len(self._entries) > self._max_entries or self._bytes > self._max_bytes:
                _, oldest = self._entries.popitem(last=False)
                self._bytes -= oldest.size

    def drop(self, digest: bytes) -> None:
        """Forget a token, if it is there."""
        with self.lock:
            if entry := self._entries.pop(digest, None):
                self._bytes -= entry.size

    def after_fork(self) -> None:
        """Count the bytes again, because the fork may have come in the middle of `add`."""
        super().after_fork()
        self._bytes = sum(entry.size for entry in self._entries.values())
