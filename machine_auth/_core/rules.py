"""The rules that a token's claims must keep. No I/O and no clock: time is passed in."""

import copy
import math
import re
from collections.abc import Iterable
from typing import Any

from machine_auth._common import options
from machine_auth._common.times import is_time
from machine_auth._core import clerk, hints
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.parsing import Token
from machine_auth._core.permissions import PermissionRules, string_list

_MAX_SKEW = 300  # the most seconds by which we expect an issuer's clock to differ from ours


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
        permissions: PermissionRules,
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

    def for_answers(self, *, issuer_checks_audience: bool) -> "ClaimRules":
        """Return these rules for an issuer's answers, which we never trust past their expiry."""
        rules = copy.copy(self)
        rules.leeway_at_end = 0
        if issuer_checks_audience and not self.audience:
            rules.verify_audience = False
        return rules

    def apply(self, token: Token, now: float) -> tuple[MachineIdentity, float, float]:
        """Return the identity, and the clock readings from and until which these rules hold."""
        claims = token.claims
        if self._fallback and claims.get("sub") in (None, ""):
            claims = claims | {"sub": _fallback_subject(claims, self._fallback)}
        _check_types(claims)
        subject, audience = claims["sub"], _audience_in(claims)
        permissions = self.permissions.held_by(subject, token.claims)
        valid_from, valid_until = self._check_times(claims, now)
        # RFC 7519 4.1.3: a token with an aud is not for a service that has no audience.
        is_addressed = self.verify_audience and (audience or self.audience)
        if is_addressed and set(audience).isdisjoint(self.audience):
            raise hints.wrong_audience(audience, self.audience)
        if not self._goes_on_after_prefix(subject):
            raise hints.wrong_prefix(subject, self._prefixes)
        if objection := clerk.objection_to(subject, token.header.other_category):
            raise hints.not_a_machine(objection)
        identity = MachineIdentity(claims, token.payload, audience, permissions)
        return identity, valid_from, valid_until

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
    if "sub" not in claims:
        raise hints.invalid_claim("sub is missing: see subject_fallback")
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
    return tuple(string_list("aud", audience))


def _fallback_subject(claims: dict[str, Any], name: str) -> str:
    subject = claims.get(name)
    if not subject or not isinstance(subject, str):
        raise hints.no_fallback(name)
    return subject


def _earliest_use(claims: dict[str, Any], max_lifetime: float, now: float) -> float:
    """Return the time from which the token keeps within `max_lifetime`, or raise."""
    earliest_issue, issued_at = claims["exp"] - max_lifetime, claims.get("iat", now)
    # Held against the clock too, or an iat far ahead would hide a long life.
    earliest_use: float = earliest_issue - (_MAX_SKEW if "iat" in claims else 0)
    if issued_at < earliest_issue or now < earliest_use:
        raise hints.lives_too_long(claims["exp"] - min(issued_at, now), max_lifetime)
    return earliest_use
