"""The base class of every revocation store, and the cached list that requests are checked against.

A token's entry in the list *lapses* some time after the token itself expires. It can then be
dropped, since no verifier would accept the token anyway.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Set
from dataclasses import dataclass
from datetime import datetime

from machine_auth._common import options
from machine_auth._common.clock import real_monotonic
from machine_auth._common.concurrency import Deadline
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import (
    ConfigurationError,
    LoadError,
    MachineAuthError,
    UnavailableError,
)
from machine_auth._common.times import LATEST_TIME
from machine_auth._refresh.policy import Policy
from machine_auth._refresh.value import LoadResult, RefreshedValue, Source

# A revoked token stays listed for this many seconds past its expiry. Half of that covers the
# verifier's leeway, and the other half covers clocks that disagree.
MARGIN = 3600
MAX_LEEWAY = MARGIN // 2
MAX_CLOCK_SKEW = MARGIN - MAX_LEEWAY

# A read fails after this many seconds without progress.
READ_TIMEOUT = 2
# A refresh falls due at 80% of the lifetime, which makes it once a second.
_CACHE_LIFETIME = 1.25
# A request that could use the cached list waits about this long for a read of many pages.
_MAX_WAIT_FOR_LONG_READ = 0.1


class RevocationStoreError(MachineAuthError):
    """The revocation store did not confirm a read or a write. It is safe to repeat a write."""


@dataclass(frozen=True, slots=True)
class RevocationList:
    """The tokens and machines that are revoked, as a store's `read` returns them.

    tokens: a mapping from each revoked token's id to the Unix time at which its entry can be
        dropped.
    machines: the ids of the revoked machines.
    """

    tokens: Mapping[str, float]
    machines: Set[str]


class Revocations(ABC):
    """The base class of revocation stores. Subclass it and write four methods to add your own.

    Verifiers check requests against a cached list. While requests come in, `read` is called about
    once a second on a background thread to refresh that list.

    max_stale: for how many seconds the last list is still used while `read` fails.

    A subclass calls `super().__init__(max_stale=...)`. It keeps a token's id until an hour past
    `expires_at`, and a machine's until it is restored. `read` is called on a new thread each time,
    times out after 2 s without progress, and its result must not change afterwards. If the store
    holds a lock or a connection and is to be pickled, give it `__getstate__` and `__setstate__`.

    So that no token outlives its entry, a verifier with revocations allows a `leeway` of at most
    1,800 seconds.
    """

    def __init__(self, *, max_stale: float = 60) -> None:
        self._machine_auth_poller = Poller(self, max_stale)

    @property
    def _machine_auth_source(self) -> Source[RevocationList]:
        return self._machine_auth_poller.source

    @abstractmethod
    def revoke_token(self, token_id: str, *, expires_at: datetime | float) -> None:
        """Revoke one token.

        token_id: the token's `jti` claim.
        expires_at: when the token expires, as a Unix time or a timezone-aware datetime. The store
            drops the entry an hour after that.
        """

    @abstractmethod
    def revoke_machine(self, machine_id: str) -> None:
        """Refuse every token of a machine until the machine is restored.

        machine_id: the id of the machine.
        """

    @abstractmethod
    def restore_machine(self, machine_id: str) -> bool:
        """Accept a machine's tokens again, and return whether the machine had been revoked.

        machine_id: the id of the machine.
        """

    @abstractmethod
    def read(self) -> RevocationList:
        """Return what is revoked now, read from the store itself.

        Raises `RevocationStoreError` if the store cannot be read.
        """


class Poller(Rebuilt):
    """Caches a store's list in `source`, and reads it again about once a second under traffic."""

    def __init__(self, store: Revocations, max_stale: float) -> None:
        self._store = store
        self._deadline = Deadline(READ_TIMEOUT)
        self._read_started_at = 0.0
        policy = Policy(
            max_stale=options.seconds("max_stale", max_stale, allow_zero=True),
            max_backoff=1,  # Revoking must work again as soon as the store is back.
        )
        self.source = RefreshedValue(
            "the revocation list", self._load, policy, _unavailable, time_limit=READ_TIMEOUT
        )

    def report_progress(self) -> None:
        """Keep a long read from timing out or holding up requests. Call this between its pages."""
        self._deadline.extend()
        self.source.restart_time_limit()
        if real_monotonic() - self._read_started_at > _MAX_WAIT_FOR_LONG_READ:
            self.source.release_waiters()

    def _load(self) -> LoadResult[RevocationList]:
        self._read_started_at = real_monotonic()
        try:
            return LoadResult(self._deadline.run(self._store.read), _CACHE_LIFETIME)
        except RevocationStoreError as error:
            raise LoadError(str(error)) from None


def _unavailable(hint: str, retry_after: int, _failure: LoadError) -> UnavailableError:
    return UnavailableError("revocations_unavailable", hint, retry_after=retry_after)


def revocation_source(store: object, leeway: float) -> Source[RevocationList]:
    """Check a verifier's `revocations` option, and return the source of its current list."""
    if not isinstance(store, Revocations) or not hasattr(store, "_machine_auth_source"):
        raise ConfigurationError(
            "revocations must be a MemoryRevocations, a RedisRevocations, or a subclass of "
            "Revocations that calls super().__init__()"
        )
    if leeway > MAX_LEEWAY:
        raise ConfigurationError(
            f"with revocations, leeway must be at most {MAX_LEEWAY}, "
            "or a token could outlive its revocation"
        )
    return store._machine_auth_source


def checked_id(name: str, value: object) -> str:
    """Accept any string but an empty one, because whatever a token carries must be revocable."""
    if not isinstance(value, str) or not value:
        raise ConfigurationError(f"{name} must be a non-empty string")
    return value


def lapse_time(expires_at: object) -> float:
    """Return the Unix time until which a token that expires then must stay listed."""
    if isinstance(expires_at, datetime):
        if expires_at.utcoffset() is None:
            raise ConfigurationError("expires_at has no time zone: give an aware datetime")
        expires_at = expires_at.timestamp()
    if (
        isinstance(expires_at, bool)
        or not isinstance(expires_at, int | float)
        or not 0 <= expires_at <= LATEST_TIME
    ):
        raise ConfigurationError(
            "expires_at must be a datetime or a Unix time in seconds, from 1970 to 9999"
        )
    return min(expires_at + MARGIN, LATEST_TIME)
