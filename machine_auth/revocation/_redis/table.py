"""Revoked tokens in shards. A new table shares most of them with the old, which never changes."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

_SHARDS = 1024
_NOTHING: tuple[dict[str, float], ...] = ({},) * _SHARDS


class TokenTable(Mapping[str, float]):
    """From each token id to the Unix time at which its entry lapses."""

    def __init__(self, shards: tuple[dict[str, float], ...] = _NOTHING) -> None:
        self.shards = shards

    def get(self, token_id: str, default: Any = None) -> Any:
        """Look a token up, without the exception that the inherited method costs."""
        return self.shards[hash(token_id) % _SHARDS].get(token_id, default)

    def __getitem__(self, token_id: str) -> float:
        return self.shards[hash(token_id) % _SHARDS][token_id]

    def __len__(self) -> int:
        return sum(map(len, self.shards))

    def __iter__(self) -> Iterator[str]:
        """Go in Redis's order: by lapse time, then by id."""
        entries = sorted((at, name) for shard in self.shards for name, at in shard.items())
        return (name for _, name in entries)

    def copy(self) -> dict[str, float]:
        """Return a plain dict."""
        return dict(self)

    def __or__(self, other: Mapping[str, float]) -> dict[str, float]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, float]) -> dict[str, float]:
        return {**other, **self}

    def __repr__(self) -> str:
        return repr(self.copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.copy(),)  # another process hashes differently


class Draft:
    """The next table. It copies a shard when it first changes it."""

    def __init__(self, table: TokenTable) -> None:
        self._before = table.shards
        self._shards = list(table.shards)

    def table(self) -> TokenTable:
        """Finish."""
        return TokenTable(tuple(self._shards))

    def put(self, entries: Iterable[tuple[str, float]]) -> None:
        """Add tokens, or keep them for longer."""
        shards = self._shards
        for token_id, lapses_at in entries:
            index = hash(token_id) % _SHARDS
            if shards[index].get(token_id, -math.inf) < lapses_at:
                self._own(index)[token_id] = lapses_at

    def drop(self, token_ids: Iterable[str]) -> None:
        """Remove those of the tokens that are there."""
        shards = self._shards
        for token_id in token_ids:
            index = hash(token_id) % _SHARDS
            if token_id in shards[index]:
                del self._own(index)[token_id]

    def sweep(self, now: float, start: int, effort: int) -> int:
        """Look at about `effort` entries, drop the lapsed, and return where to start next time."""
        for index in itertools.chain(range(start, _SHARDS), range(start)):
            if effort <= 0:
                return index
            shard = self._shards[index]
            effort -= len(shard)
            if shard and min(shard.values()) <= now:
                self._shards[index] = {name: at for name, at in shard.items() if at > now}
        return start

    def _own(self, index: int) -> dict[str, float]:
        if self._shards[index] is self._before[index]:
            self._shards[index] = self._before[index].copy()
        return self._shards[index]
