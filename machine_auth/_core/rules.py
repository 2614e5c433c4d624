"""The rules that a token's claims must keep. No I/O and no clock: time is passed in."""

import copy
import math
import re
from collections.abc import Iterable
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import InvalidTokenError
from machine_auth._common.text import listed, quoted
from machine_auth._core import clerk
from machine_auth._core.identity import MachineIdentity, is_time
from machine_auth._core.parsing import Token
from machine_auth._core.permissions import PermissionRules, string_list

MAX_SKEW = 300  # the most seconds by which we expect an issuer's clock to differ from ours


def wrong_issuer(actual: object, trusted: tuple[str, ...]) -> InvalidTokenError:
    """Build the refusal, and point out a near miss."""
    hint = f"iss is {quoted(actual)}; expected {listed(trusted)}"
    for issuer in trusted if isinstance(actual, str) else ():
        if issuer.rstrip("/") == str(actual).rstrip("/"):
            hint += ": the issuer differs only by a final slash"
        elif issuer.lower().split("://")[-1] == str(actual).lower().split("://")[-1]:
            hint += ": the issuer differs only by its scheme or its case"
    return InvalidTokenError("wrong_issuer", hint)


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
        if self.verify_audience and (audience or self.audience):
            self._check_audience(audience)
        self._check_subject(subject, token.header.other_category)
        identity = MachineIdentity(claims, token.payload, audience, permissions)
        return identity, valid_from, valid_until

    def _check_times(self, claims: dict[str, Any], now: float) -> tuple[float, float]:
        expiry = claims["exp"]
        valid_until = expiry + self.leeway_at_end
        if not now < valid_until:
            raise InvalidTokenError(
                "expired",
                f"expired {now - expiry:.0f} s ago (leeway is {self.leeway_at_end:g} s): "
                "the caller must renew its token, or one of the clocks is off",
            )
        # An issuer sets nbf early to allow for skew, so iat counts only where nbf is absent.
        start = claims["nbf"] if "nbf" in claims else claims.get("iat", -math.inf)
        valid_from = start - self.leeway
        if now < valid_from:
            raise InvalidTokenError(
                "not_yet_valid",
                f"valid only in {start - now:.0f} s (leeway is {self.leeway:g} s): "
                "this clock is behind the issuer's",
            )
        if self.max_lifetime == math.inf:
            return valid_from, valid_until
        earliest_issue = expiry - self.max_lifetime
        # Held against the clock too, or an iat far ahead would hide a long life.
        earliest_use = earliest_issue - (MAX_SKEW if "iat" in claims else 0)
        issued_at = claims.get("iat", now)
        if issued_at < earliest_issue or now < earliest_use:
            raise InvalidTokenError(
                "lifetime_too_long",
                f"the token lives {expiry - min(issued_at, now):.0f} s; "
                f"max_lifetime is {self.max_lifetime:g} s",
            )
        return max(valid_from, earliest_use), valid_until

    def _check_audience(self, actual: tuple[str, ...]) -> None:
        if not self.audience:  # RFC 7519 4.1.3
            raise InvalidTokenError(
                "wrong_audience",
                f"aud is {listed(actual)}, but no audience is set: set the audience option "
                "(MACHINE_AUTH_AUDIENCE) to this service's own id",
            )
        if set(actual).isdisjoint(self.audience):
            raise InvalidTokenError(
                "wrong_audience", f"aud is {listed(actual)}; expected {listed(self.audience)}"
            )

    def _check_subject(self, subject: str, other_category: str | None) -> None:
        if not self._goes_on_after_prefix(subject):
            raise _not_a_machine(
                f"sub is {quoted(subject)}; expected an id after one of the subject_prefixes "
                f"{listed(self._prefixes)}"
            )
        if objection := clerk.objection_to(subject, other_category):
            raise _not_a_machine(objection)


def _check_types(claims: dict[str, Any]) -> None:
    if "exp" not in claims or "sub" not in claims:
        missing = "sub is missing: see subject_fallback" if "exp" in claims else "exp is missing"
        raise _invalid(missing)
    for name in ("exp", "nbf", "iat"):
        if not is_time(claims.get(name, 0)):
            raise _invalid(f"{name} is not a Unix time in seconds")
    if type(claims["sub"]) is not str:
        raise _invalid("sub is not a string")
    if type(claims.get("jti", "")) is not str:
        raise _invalid("jti is not a string")


def _fallback_subject(claims: dict[str, Any], name: str) -> str:
    subject = claims.get(name)
    if not subject or not isinstance(subject, str):
        raise _invalid(f"there is no sub, and the subject_fallback {quoted(name)} holds no id")
    return subject


def _audience_in(claims: dict[str, Any]) -> tuple[str, ...]:
    audience = claims.get("aud")
    if audience is None or isinstance(audience, str):
        return (audience,) if audience else ()
    return tuple(string_list("aud", audience))


def _invalid(hint: str) -> InvalidTokenError:
    return InvalidTokenError("invalid_claim", hint)


def _not_a_machine(hint: str) -> InvalidTokenError:
    return InvalidTokenError("not_a_machine", hint)
