"""How a preset of `machine_auth.providers` tells a verifier which tokens are machines'."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from machine_auth._common.text import quoted
from machine_auth._core.identity import MachineIdentity

Check: TypeAlias = Callable[[MachineIdentity], bool]


class Provider(ABC):
    """One provider's test for a machine. It reads only the claims, so it runs once per token."""

    expected: ClassVar[str]  # what passes the test, in words for a refusal's hint
    # What to do about a token that lacks one of these claims.
    advice_without_sub: ClassVar[str] = "a preset accepts no token without one"
    advice_without_aud: ClassVar[str] = "the caller must ask for a token with that audience"

    @abstractmethod
    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        """Tell whether these are the claims of an accepted machine."""

    @abstractmethod
    def markers(self, machine_id: str) -> dict[str, Any]:
        """Return the claims that `fake_issuer` needs to make this machine's token pass."""

    def any_machine_id(self, suggested: str) -> str:
        """Return an id that can pass, for a test that names no machine."""
        return suggested

    def rejection_reason(self, claims: dict[str, Any]) -> str | None:
        """Say why these claims are not an accepted machine's, or return None if they are."""
        # The token's own sub counts. A `subject_fallback` could make a person look like a client.
        subject = claims.get("sub")
        if not subject:
            return f"sub is missing: {self.advice_without_sub}"
        if isinstance(subject, str) and self.is_machine(subject, claims):
            return None
        return f"sub is {quoted(subject)}; expected {self.expected}"


@dataclass(frozen=True)
class PresetCheck:
    """What a preset passes as a verifier's `check`, so that no public option is needed for it."""

    provider: Provider
    users_check: Check | None


def split_check(check: Check | PresetCheck | None) -> tuple[Provider | None, Check | None]:
    """Return the test to run once for each token, and the one to run for each request."""
    if isinstance(check, PresetCheck):
        return check.provider, check.users_check
    return None, check
