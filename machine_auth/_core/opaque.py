"""The interface through which the engine verifies opaque tokens.

`machine_auth.introspection` implements it, and is imported only by those who use it.
"""

from abc import ABC, abstractmethod
from typing import Protocol

from machine_auth._calls.http import SendRequest
from machine_auth._core.claims import ClaimRules
from machine_auth._core.parsing import ParsedToken, RawToken
from machine_auth._refresh.value import SourceStats
from machine_auth._refresh.waiting import Waiting


class IntrospectionResult(Protocol):
    """The issuer's statement that a token is active."""

    def as_token(self) -> ParsedToken:
        """Return the claims in the form that the claim rules take."""

    def is_fresh(self) -> bool:
        """Tell whether this may still be used without asking the issuer again."""


class Introspector(Protocol):
    """Asks the issuer about opaque tokens, for one verifier."""

    prefixes: tuple[bytes, ...]
    rules: ClaimRules

    def accepts(self, token: bytes) -> bool:
        """Tell whether the token may be sent to the issuer. A signed JWT never may."""

    def introspect(self, token: RawToken, now: float) -> Waiting[IntrospectionResult]:
        """Return what the issuer says of an active token, or raise AuthError."""

    def issuer_has_keys(self, send: SendRequest) -> bool:
        """Tell whether the issuer has signing keys too. Raise LoadError if that is unknown."""

    def stats(self) -> SourceStats:
        """Report on the calls to the issuer."""


class Introspection(ABC):
    """What a verifier's `introspection` option takes."""

    @abstractmethod
    def _machine_auth_introspector(
        self, issuer: str, rules: ClaimRules, cache_size: int
    ) -> Introspector:
        """Make the introspector for one verifier."""
