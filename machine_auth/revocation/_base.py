"""What every revocation store offers, and what they all share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Set
from dataclasses import dataclass
from datetime import datetime

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.times import LATEST_TIME
from machine_auth._refresh.value import Source
from machine_auth.revocation._polling import Poller

# A revoked token stays listed this long past its expiry. Half covers the verifier's leeway, and
# half covers clocks that disagree.
MARGIN = 3600
MAX_LEEWAY = MARGIN // 2


@dataclass(frozen=True, slots=True)
class RevocationList:
    """Revoked `machines`, and revoked `tokens`: each id with the Unix time its entry lapses."""

    tokens: Mapping[str, float]
    machines: Set[str]


class Revocations(ABC):
    """The protocol of a revocation store. To add one, subclass this and fill in four methods.

    Verifiers answer from a local copy, for which `read` is called about once a second under
    traffic, on a background thread. While it fails, the last copy serves for `max_stale` seconds.
    """

    def __init__(self, *, max_stale: float = 60) -> None:
        self._machine_auth_poller = Poller(lambda: self.read(), max_stale)
        self._source: Source[RevocationList] = self._machine_auth_poller.source

    @abstractmethod
    def revoke_token(self, token_id: str, *, expires_at: datetime | float) -> None:
        """Refuse the token with this `jti`. The entry lapses an hour after `expires_at`."""

    @abstractmethod
    def revoke_machine(self, machine_id: str) -> None:
        """Refuse every token of this machine until it is restored."""

    @abstractmethod
    def restore_machine(self, machine_id: str) -> bool:
        """Accept this machine again. Return whether it had been revoked."""

    @abstractmethod
    def read(self) -> RevocationList:
        """Return what is revoked now, from the store itself, or raise RevocationStoreError."""


def revocation_source(store: object, leeway: float) -> Source[RevocationList]:
    """Check a verifier's `revocations` option, and return what its requests look at."""
    if not isinstance(store, Revocations) or not hasattr(store, "_source"):
        raise ConfigurationError(
            "revocations must be a MemoryRevocations, a RedisRevocations, or a subclass of "
            "Revocations that calls super().__init__()"
        )
    if leeway > MAX_LEEWAY:
        raise ConfigurationError(
            f"with revocations, leeway must be at most {MAX_LEEWAY}, "
            "or a token could outlive its revocation"
        )
    return store._source  # noqa: SLF001 - a named accessor


def checked_id(name: str, value: object) -> str:
    """Require an id. Any string that a token can carry must be revocable."""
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
