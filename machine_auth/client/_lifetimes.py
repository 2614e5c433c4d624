"""Works out how long a token has left, though it may not be new and the local clock may be wrong.

A `Token` states its remaining life, and a JWT has `iat` and `exp`, by the issuer's clock. A token
that is both ends at the sooner of the two, because a gateway may repeat an old `expires_in`, and
some issuers give it in milliseconds. If a JWT looks old, there are two explanations:

- It is old, as a token from a file or a cache often is. It must be dropped when `exp` says so.
- It is new, and the local clock is ahead of the issuer's. Going by `exp` would then make us mint
  far too often, or find every token expired.

We assume the first, which is safe. If that leaves tokens less than half of their life, we test for
the second by calling the source again. Two different tokens with the same apparent age can only
come from a source that mints on demand. They are new, and get their whole lifetime, less any age
on which the reply's `Date` and the local clock agree.

An issuer that keeps its tokens fails that test. There, the `Date` of its reply tells the time, or
else an `expires_in` that counts down.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from machine_auth._common import pasted
from machine_auth._common.errors import InvalidTokenError, LoadError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._common.times import is_time
from machine_auth._core.parsing import unverified_claims
from machine_auth._refresh.value import LoadResult
from machine_auth.client._token import BoundToken, IssuedToken, Token

_ROUNDING = 2  # seconds by which two ages may differ, because issuers round their times
_LONGEST_BACKOFF = 30  # seconds between a failed renewal and its retry
# A verifier's default leeway covers a token that is dated up to this many seconds in the future.
_TOLERATED_CLOCK_ROLLBACK = 5
# A token counts as expired a little early, so that it is still valid when it reaches the service.
# The margin is this many seconds, or this share of the token's life if that is less.
_MARGIN = 3
_MARGIN_SHARE = 0.1


@dataclass(frozen=True, slots=True, kw_only=True)
class _FetchedToken:
    """The result of one call of the source. All times are in seconds."""

    token: str
    fetched_at: float  # on the stopwatch, when the call began
    call_duration: float
    lifetime: float  # the most that the token can have left
    apparent_age: float  # negative if our clock is behind the issuer's
    least_age: float  # what both our clock and the reply's Date show, or 0 without a Date
    expires_in: float  # what a Token says, or else infinity
    is_jwt: bool
    is_dated_by_source: bool  # if so, the age is by the issuer's clock

    @property
    def margin(self) -> float:
        return min(_MARGIN, min(self.lifetime, self.expires_in) * _MARGIN_SHARE)

    @property
    def looks_old(self) -> bool:
        return self.apparent_age > self.lifetime / 2

    @property
    def looks_expired(self) -> bool:
        return self.expires_in == 0 or self.apparent_age >= self.lifetime - self.margin

    def is_other_token_of_same_age(self, earlier: "_FetchedToken") -> bool:
        tolerance = _ROUNDING + self.call_duration + earlier.call_duration
        is_same_age = abs(self.apparent_age - earlier.apparent_age) <= tolerance
        return is_same_age and self.token != earlier.token

    def repeats(self, earlier: "_FetchedToken") -> bool:
        # An issuer may extend an opaque token's life and send the same value again. So a new Token
        # object is trusted, whatever its value.
        return self.token == earlier.token if self.is_jwt else self.token is earlier.token


@dataclass(frozen=True, slots=True)
class _DatedToken:
    """A fetched token, with our conclusion about its age."""

    fetched: _FetchedToken
    is_clock_ahead: bool  # if so, the token has its least age, however old it looks

    @property
    def expires_at(self) -> float:
        """The end of its life, on the stopwatch."""
        age = self.fetched.least_age if self.is_clock_ahead else self.fetched.apparent_age
        return self.fetched.fetched_at + self.fetched.lifetime - max(age, 0)


@dataclass(frozen=True, slots=True)
class _StatedTime:
    """The time that came with a JWT: the reply's Date, or else `exp` less `expires_in`."""

    token: str
    time: float
    received_at: float  # on the stopwatch

    def keeps_pace_since(self, earlier: "_StatedTime") -> bool:
        moved = self.time - earlier.time
        return moved > 0 and abs(moved - (self.received_at - earlier.received_at)) <= _ROUNDING


class LifetimeTracker:
    """Gets tokens from a source, and dates them. Only one call of `load` may run at a time."""

    def __init__(self, call_source: Callable[[], str]) -> None:
        self._call_source = call_source
        self._stopwatch = Stopwatch()
        self._latest: _DatedToken | None = None
        self._last_stated: _StatedTime | None = None

    def load(self) -> LoadResult[str]:
        """Return a token, and the seconds that it had left when this call began."""
        fetched = self._fetch()
        started_at = fetched.fetched_at
        dated = self._latest
        # A source may return the same token again, as a file does. Its expiry then stays as it was.
        if dated is None or fetched.is_dated_by_source or not fetched.repeats(dated.fetched):
            dated = self._date(fetched, previous=dated)
            self._latest = dated
            fetched = dated.fetched
        if fetched.expires_in == 0:
            raise LoadError("the source returned a token that has expired: expires_in is 0 or less")
        expires_at = min(dated.expires_at, fetched.fetched_at + fetched.expires_in)
        if expires_at - fetched.margin <= self._stopwatch.now():
            raise LoadError("the source returned a token that has expired, or our clock is ahead")
        # A Token's `expires_in` would be out of date by the time a user read it, so users get a
        # plain string. A bound token has to keep its key.
        token = fetched.token
        value = token if isinstance(token, BoundToken) else str(token)
        return LoadResult(value, expires_at - started_at, fetched.margin)

    def _date(self, fetched: _FetchedToken, previous: _DatedToken | None) -> _DatedToken:
        """Decide whether the local clock is ahead. This may fetch a second token, and return it."""
        if previous and fetched.is_other_token_of_same_age(previous.fetched):
            # A source whose tokens have no `jti` returns the same one twice within a second, so a
            # second call at once proves nothing. The retry of the failed renewal serves instead.
            interval = fetched.fetched_at - previous.fetched.fetched_at
            is_retry = interval < min(fetched.lifetime / 4, _LONGEST_BACKOFF)
            if previous.is_clock_ahead or (fetched.looks_expired and is_retry):
                return _DatedToken(fetched, is_clock_ahead=True)
            if fetched.looks_old:
                return self._date_by_second_call(fetched)
        if fetched.looks_expired:
            return self._date_by_second_call(fetched)
        return _DatedToken(fetched, is_clock_ahead=False)

    def _date_by_second_call(self, first: _FetchedToken) -> _DatedToken:
        try:
            second = self._fetch()
        except LoadError:
            if first.looks_expired:
                raise
            return _DatedToken(first, is_clock_ahead=False)
        return _DatedToken(second, is_clock_ahead=second.is_other_token_of_same_age(first))

    def _fetch(self) -> _FetchedToken:
        fetched_at = self._stopwatch.now()
        wall_time = time.time()
        token = self._call_source()
        call_duration = self._stopwatch.now() - fetched_at
        expires_in = token.expires_in if isinstance(token, Token) else math.inf
        times = _times_in(token, wall_time)
        lifetime, age, least_age, is_dated_by_source = expires_in, 0.0, 0.0, False
        if times is not None:
            issued_at, expires_at = times
            now, is_dated_by_source = self._time_for(token, wall_time, times)
            lifetime, age = expires_at - issued_at, now - issued_at
            if (date := _date_of(token)) is not None:
                least_age = min(wall_time, date) - issued_at
        return _FetchedToken(
            token=token,
            fetched_at=fetched_at,
            call_duration=call_duration,
            lifetime=lifetime,
            apparent_age=age,
            least_age=least_age,
            expires_in=expires_in,
            is_jwt=times is not None,
            is_dated_by_source=is_dated_by_source,
        )

    def _time_for(
        self, token: str, wall_time: float, times: tuple[float, float]
    ) -> tuple[float, bool]:
        """Return the time to judge a JWT by, and whether the source has overruled the local clock.

        A gateway may repeat an old Date and `expires_in` with the token. So the source's time
        counts only once we have seen it move on. A Date also counts if it is later than our clock,
        or if a new token would be of no use otherwise.
        """
        if not isinstance(token, Token):
            return wall_time, False
        issued_at, expires_at = times
        date = _date_of(token)
        source_time = expires_at - token.expires_in if date is None else date
        stated = _StatedTime(token, source_time, self._stopwatch.now())
        previous, self._last_stated = self._last_stated, stated
        if previous is not None and previous.token == token:
            # A countdown from more than the JWT's whole life is wrong, as one in milliseconds is.
            is_possible = date is not None or source_time >= issued_at - _ROUNDING
            trusts_source = is_possible and stated.keeps_pace_since(previous)
        else:
            trusts_source = date is not None and wall_time >= expires_at
        if trusts_source:
            return source_time + 1, True  # It may have been rounded down.
        return (wall_time if date is None else max(wall_time, date)), False


def _date_of(token: str) -> float | None:
    return token.reply_time if isinstance(token, IssuedToken) else None


def _times_in(token: str, wall_time: float) -> tuple[float, float] | None:
    """Return a JWT's times of issue and expiry, or None for a Token that does not tell them."""
    is_token = isinstance(token, Token)
    if is_token and not pasted.VISIBLE_ASCII.fullmatch(token):
        raise LoadError(
            "the source returned a Token that no header can hold: it has a space, as after Bearer, "
            "or a character that is not visible ASCII, such as a byte order mark"
        )
    try:
        claims = unverified_claims(token)
    except InvalidTokenError as error:
        if is_token:
            return None
        raise LoadError(
            f"the source returned no JWT ({error.code}): return Token(value, expires_in)"
        ) from None
    if not is_time(claims.get("exp")):
        if is_token:
            return None
        raise LoadError("the source returned a token without exp")
    if is_time(claims.get("iat")):
        return claims["iat"], claims["exp"]
    return _assumed_issue_time(token, wall_time, claims["exp"]), claims["exp"]


def _assumed_issue_time(token: str, wall_time: float, expires_at: float) -> float:
    """Take a JWT without `iat` for new. If it would then have no life, the clock may be wrong."""
    date = _date_of(token)
    now = wall_time if date is None else date
    if isinstance(token, Token) and now >= expires_at:
        return expires_at - token.expires_in
    return now


class ClockMonitor:
    """Notices when the wall clock is set back, which the stopwatch ignores."""

    def __init__(self) -> None:
        self._latest_time = -math.inf

    def was_set_back(self) -> bool:
        """Tell whether the clock is well behind the latest time that it showed since `reset`."""
        latest_time = self._latest_time
        now = time.time()
        if now > latest_time:
            self._latest_time = now
        return now < latest_time - _TOLERATED_CLOCK_ROLLBACK

    def reset(self) -> None:
        """Accept the time that the clock shows now."""
        self._latest_time = time.time()
