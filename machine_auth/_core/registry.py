"""The interface through which the engine consults a service's own list of machines.

`_registry/` implements it. None of it runs for a verifier that has no `registry`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from machine_auth._core.claims import ClaimRules, ValidClaims
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.parsing import RawToken
from machine_auth._refresh.value import SourceStats
from machine_auth._refresh.waiting import Waiting


class PresentedKey(str):
    """A credential that may pass only as an API key, and so is never sent to an issuer.

    That cannot be an argument, because users override `verify(token)`.
    """

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


@dataclass(frozen=True, slots=True)
class RegistryResult:
    """What the list makes of a credential.

    claims: with the entry's name, permissions and claims. An unlisted machine has none of those.
    generation: that of the list, which changes whenever its content does.
    """

    claims: ValidClaims
    generation: object
    is_listed: bool = True


@dataclass(frozen=True, slots=True)
class ListedMachine:
    """A machine with all of its entry, and when its last API key expires, if it has one."""

    identity: MachineIdentity
    keys_expire_at: float | None


class Registry(Protocol):
    """One verifier's view of the list. A method that needs the list raises if it is unusable."""

    @property
    def owned_claims(self) -> frozenset[str]:
        """The claims that come from a machine's entry, and never from its token."""

    @property
    def has_keys(self) -> bool:
        """Whether the last good list has any API key."""

    def is_current(self, generation: object) -> bool:
        """Tell whether a result still holds. If that would take a wait, return False."""

    def lists_key(self, digest: bytes, *, may_wait: bool) -> Waiting[bool]:
        """Tell whether the last good list has this key, however old the list or the key is.

        may_wait: whether to load a list that is due first, and to raise if none has ever loaded.
        """

    def validate_key(
        self, token: RawToken, clock: Callable[[], float]
    ) -> Waiting[RegistryResult | None]:
        """Return a listed key's machine, or None for what may be a token, or raise AuthError."""

    def apply(self, claims: ValidClaims) -> Waiting[RegistryResult]:
        """Look up the machine of a token that has passed the claim rules."""

    def apply_to_refused(self, identity: MachineIdentity) -> MachineIdentity:
        """Look up the machine of a token that has not, in the last good list if there is one."""

    def listed_machines(self) -> Waiting[list[ListedMachine]]:
        """Return every machine in the list, for a report."""

    def granted_to(self, machine_id: str) -> frozenset[str] | None:
        """Return a machine's permissions in the last good list, or None if it is not in that."""

    def prefetch(self) -> Waiting[object]:
        """Load the list, unless it is at hand."""

    def stats(self) -> SourceStats:
        """Report without loading anything."""


class RegistryOption(ABC):
    """What a verifier's `registry` option takes."""

    @abstractmethod
    def _machine_auth_reserve(self, issuer: str, rules: ClaimRules) -> None:
        """Raise ConfigurationError unless a new verifier with these settings may use this."""

    @abstractmethod
    def _machine_auth_registry(self, issuer: str, rules: ClaimRules) -> Registry:
        """Make one verifier's view. While a pickle loads, `self` may still be unfinished."""
