"""Claim validation: times, audience, subject and permissions.

Nothing here does I/O or reads a clock. The time is passed in.
"""

import copy
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError, InvalidTokenError
from machine_auth._common.text import quoted
from machine_auth._common.times import is_time
from machine_auth._core import clerk, hints
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.parsing import ParsedToken
from machine_auth._core.provider import Provider

_MAX_SKEW = 300  # the most seconds by which we expect an issuer's clock to differ from ours


PermissionsClaim: TypeAlias = (
    str | tuple[str, ...] | Callable[[dict[str, Any]], Iterable[str] | None] | None
)
_ONLY_STRINGS = frozenset({str})


@dataclass(slots=True)
class ValidClaims:
    """An identity, and the period in which its token keeps the rules. Times are Unix times."""

    identity: MachineIdentity
    valid_from: float
    valid_until: float


class ClaimRules:
    """Turns the claims of a token with a good signature into an identity, or refuses them."""

    def __init__(
        self,
        *,
        audience: str | Iterable[str] | None,
        verify_audience: bool,
        subject_prefixes: str | Iterable[str] | None,
        subject_fallback: str | None,
        leeway: float,
        max_lifetime: float | None,
        permissions: "PermissionRules",
        provider: Provider | None,
    ) -> None:
        self.audience = () if audience is None else options.strings("audience", audience)
        self.verify_audience = options.flag("verify_audience", verify_audience)
        self._prefixes = (
            ("",)
            if subject_prefixes is None
            else options.strings("subject_prefixes", subject_prefixes)
        )
        any_prefix = "|".join(map(re.escape, self._prefixes))
        self._goes_on_after_prefix = re.compile(f"(?:{any_prefix}).", re.DOTALL).match
        self._fallback = (
            None if subject_fallback is None else options.text("subject_fallback", subject_fallback)
        )
        self.leeway = options.seconds("leeway", leeway, allow_zero=True)
        self.leeway_at_end = self.leeway
        self.max_lifetime = (
            math.inf if max_lifetime is None else options.seconds("max_lifetime", max_lifetime)
        )
        self.permissions = permissions
        self.provider = provider
        self.only_check_tells_machines = subject_prefixes is None and provider is None

    @property
    def subject_prefixes(self) -> tuple[str, ...]:
        """What a subject may start with. If any subject will do, this holds the empty string."""
        return self._prefixes

    @property
    def subject_fallback(self) -> str | None:
        """The claim that names the machine if `sub` does not."""
        return self._fallback

    def for_introspection(self, *, issuer_checks_audience: bool) -> "ClaimRules":
        """Return these rules for an introspected token, which gets no leeway after its expiry."""
        rules = copy.copy(self)
        rules.leeway_at_end = 0
        if issuer_checks_audience and not self.audience:
            rules.verify_audience = False
        return rules

    def apply(self, token: ParsedToken, now: float) -> ValidClaims:
        """Build the token's identity, or raise InvalidTokenError for the first rule it breaks."""
        identity = None
        try:
            identity = self._identity_in(token)
            valid_from, valid_until = self._check_times(token.claims, now)
            self._check_audience(identity.audience)
        except InvalidTokenError as error:
            error._machine_auth_identity = identity
            # A token with no subject may be a machine's.
            if subject := self._subject_in(token.claims):
                error._machine_auth_subject = subject
                error._machine_auth_is_no_machine = bool(self._not_a_machine_error(subject, token))
            raise
        if refusal := self._not_a_machine_error(identity.machine_id, token):
            raise refusal
        return ValidClaims(identity, valid_from, valid_until)

    def _identity_in(self, token: ParsedToken) -> MachineIdentity:
        claims = token.claims
        if self._fallback and claims.get("sub") in (None, ""):
            claims = claims | {"sub": _fallback_subject(claims, self._fallback)}
        if "sub" not in claims:
            # A preset's test reads the token's own sub, so no fallback would help there.
            provider = self.provider
            raise hints.no_subject(
                "see subject_fallback" if provider is None else provider.advice_without_sub
            )
        _check_types(claims)
        audience = _audience_in(claims)
        permissions = self.permissions.held_by(claims["sub"], token.claims)
        return MachineIdentity(claims, token.payload, audience, permissions)

    def _check_audience(self, audience: tuple[str, ...]) -> None:
        # RFC 7519 4.1.3: a token with an aud is not for a service that has no audience.
        is_addressed = self.verify_audience and (audience or self.audience)
        if is_addressed and set(audience).isdisjoint(self.audience):
            if not audience and self.provider is not None:
                raise hints.no_audience(self.audience, self.provider.advice_without_aud)
            raise hints.wrong_audience(audience, self.audience)

    def _not_a_machine_error(self, subject: str, token: ParsedToken) -> InvalidTokenError | None:
        """Return None for a token that passes every test for a machine but the user's `check`."""
        if not self._goes_on_after_prefix(subject):
            return hints.wrong_prefix(subject, self._prefixes)
        if self.provider is not None:
            reason = self.provider.rejection_reason(token.claims)
        else:
            reason = clerk.rejection_reason(subject, token.header.other_category)
        return None if reason is None else hints.not_a_machine(reason)

    def _subject_in(self, claims: dict[str, Any]) -> str | None:
        """Return the subject of a refused token, however malformed its other claims are."""
        subject = claims.get("sub")
        if self._fallback and subject in (None, ""):
            subject = claims.get(self._fallback)
        return subject if isinstance(subject, str) else None

    def _check_times(self, claims: dict[str, Any], now: float) -> tuple[float, float]:
        # An issuer sets nbf early to allow for skew, so iat counts only where nbf is absent.
        start = claims["nbf"] if "nbf" in claims else claims.get("iat", -math.inf)
        valid_from, valid_until = start - self.leeway, claims["exp"] + self.leeway_at_end
        if not now < valid_until:
            raise hints.expired(now - claims["exp"], self.leeway_at_end)
        if now < valid_from:
            raise hints.not_yet_valid(start - now, self.leeway)
        if self.max_lifetime != math.inf:
            valid_from = max(valid_from, _earliest_use(claims, self.max_lifetime, now))
        return valid_from, valid_until


def _check_types(claims: dict[str, Any]) -> None:
    if "exp" not in claims:
        raise hints.invalid_claim("exp is missing")
    for name in ("exp", "nbf", "iat"):
        if not is_time(claims.get(name, 0)):
            raise hints.invalid_claim(f"{name} is not a Unix time in seconds")
    if type(claims["sub"]) is not str:
        raise hints.invalid_claim("sub is not a string")
    if type(claims.get("jti", "")) is not str:
        raise hints.invalid_claim("jti is not a string")


def _audience_in(claims: dict[str, Any]) -> tuple[str, ...]:
    audience = claims.get("aud")
    if audience is None or isinstance(audience, str):
        return (audience,) if audience else ()
    return tuple(_string_list("aud", audience))


def _fallback_subject(claims: dict[str, Any], name: str) -> str:
    subject = claims.get(name)
    if not subject or not isinstance(subject, str):
        raise hints.no_fallback(name)
    return subject


def _earliest_use(claims: dict[str, Any], max_lifetime: float, now: float) -> float:
    """Return the time from which the token keeps within `max_lifetime`, or raise."""
    earliest_issue, issued_at = claims["exp"] - max_lifetime, claims.get("iat", now)
    # Compared with the clock too, or an iat far ahead would hide a long life.
    earliest_use: float = earliest_issue - (_MAX_SKEW if "iat" in claims else 0)
    if issued_at < earliest_issue or now < earliest_use:
        raise hints.lifetime_too_long(claims["exp"] - min(issued_at, now), max_lifetime)
    return earliest_use


def _string_list(name: str, value: object) -> list[str]:
    """Require a claim that is not a string to be a list of strings."""
    if not isinstance(value, list) or not _ONLY_STRINGS.issuperset(map(type, value)):
        raise hints.invalid_claim(f"{name} is not a string or a list of strings")
    return value


class PermissionRules:
    """Which permissions a machine holds: those that its token claims, within any `grants`."""

    def __init__(
        self, claim: PermissionsClaim, grants: Mapping[str, str | Iterable[str]] | None
    ) -> None:
        self.path: tuple[str, ...] | None = None
        self._claimed: Callable[[dict[str, Any]], frozenset[str]] | None = None
        if callable(claim):
            self._claimed = partial(_computed, options.plain_function("permissions_claim", claim))
        elif claim is not None:
            self.path = options.strings("permissions_claim", claim)
            self._claimed = partial(_found_at, self.path)
        self._grants = None if grants is None else _checked_grants(grants)

    @property
    def reads_token(self) -> bool:
        """Whether a machine holds only what its token claims."""
        return self._claimed is not None

    @property
    def grants(self) -> Mapping[str, frozenset[str]]:
        """The permissions of each machine that `grants` names."""
        return self._grants or {}

    @property
    def has_grants(self) -> bool:
        """Whether `grants` limit what a machine holds."""
        return self._grants is not None

    def held_by(self, machine_id: str, claims: dict[str, Any]) -> frozenset[str]:
        """Return the machine's permissions, or raise if the claim has the wrong type."""
        claimed = frozenset() if self._claimed is None else self._claimed(claims)
        if self._grants is None:
            return claimed
        return self.within(self._grants.get(machine_id, frozenset()), claimed)

    def within(self, granted: frozenset[str], claimed: frozenset[str]) -> frozenset[str]:
        """Return the granted permissions that the token claims too, or all if no claim is read."""
        return granted & claimed if self.reads_token else granted

    def granted_to(self, machine_id: str) -> frozenset[str] | None:
        """Return what `grants` has for a machine, or None if it has no entry for it."""
        return None if self._grants is None else self._grants.get(machine_id)


def permissions_at(path: tuple[str, ...], claims: dict[str, Any]) -> frozenset[str] | None:
    """Return the names in a claim, or None if there is no such claim. Raise if it is malformed."""
    value: object = claims
    for name in path:
        if not isinstance(value, dict):
            raise hints.invalid_claim(f"what should hold {name} is not an object")
        if (value := value.get(name)) is None:
            return None
    return _names_in(path[-1], value)


def _found_at(path: tuple[str, ...], claims: dict[str, Any]) -> frozenset[str]:
    return permissions_at(path, claims) or frozenset()


def _computed(function: Callable[[dict[str, Any]], Any], claims: dict[str, Any]) -> frozenset[str]:
    try:
        result = function(copy.deepcopy(claims))  # the other rules have yet to read them
        value = result if isinstance(result, str) else [] if result is None else list(result)
    except Exception as error:  # a token of an unforeseen shape is the likely cause
        raised = type(error).__name__
    else:
        return _names_in("the result of permissions_claim", value)
    raise hints.invalid_claim(f"permissions_claim raised {raised} on these claims")


def _names_in(name: str, value: object) -> frozenset[str]:
    if isinstance(value, str):
        return frozenset(filter(None, value.split(" ")))
    return frozenset(_string_list(name, value))


def _checked_grants(grants: object) -> dict[str, frozenset[str]]:
    if not isinstance(grants, Mapping):
        raise ConfigurationError("grants must map each machine id to its permissions")
    return {
        options.text("each machine id in grants", machine_id): frozenset(
            options.strings(f"grants[{quoted(machine_id)}]", permissions, allow_empty=True)
        )
        for machine_id, permissions in grants.items()
    }
