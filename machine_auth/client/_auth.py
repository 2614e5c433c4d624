"""Puts a token on each request, and renews it in time."""

import asyncio
import inspect
import re
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator

import httpx

from machine_auth._calls.deadline import Deadline
from machine_auth._common.errors import ConfigurationError, InvalidTokenError, LoadError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._core.identity import is_time
from machine_auth._core.reading import unverified_claims
from machine_auth._core.rules import MAX_SKEW
from machine_auth._refresh.policy import Policy
from machine_auth._refresh.value import Fresh
from machine_auth._refresh.waiting import Waiting, arun, run
from machine_auth.client._errors import TokenRequestError
from machine_auth.client._token import Token

_SOURCE_TIMEOUT = 30
# A service that refuses every token gets a new one this often, not once per request.
_REFUSAL_COOLDOWN = 30
_INVALID_TOKEN = re.compile(r'\berror\s*=\s*"?invalid_token\b', re.IGNORECASE)
_SENDABLE = re.compile(r"[!-~]+")
_ORIGIN = "machine_auth.origin"


class MachineTokenAuth(httpx.Auth):
    """Authenticates sync and async httpx clients. Share one among all threads and tasks.

    `source` is any callable that returns a JWT or a `Token`, such as ClerkTokens. It runs on a
    thread of its own, about once in 80% of a token's life.
    """

    def __init__(self, source: Callable[[], str | Awaitable[str]]) -> None:
        if not callable(source):
            raise ConfigurationError("source must be a callable that returns a JWT")
        self._source = source
        self._deadline = Deadline(_SOURCE_TIMEOUT)
        self._last: tuple[str, float] | None = None
        self.__now = Stopwatch().now
        self._tokens = Fresh(
            "a machine token", self._load, Policy(max_stale=0, cooldown=_REFUSAL_COOLDOWN), _error
        )

    def token(self) -> str:
        """Return a valid token, for any other client, or raise TokenRequestError."""
        return self._tokens.peek() or run(self._tokens.get())

    async def atoken(self) -> str:
        """Like `token`, but never blocks the event loop."""
        return self._tokens.peek() or await arun(self._tokens.get())

    def sync_auth_flow(
        self, request: httpx.Request
    ) -> Generator[httpx.Request, httpx.Response, None]:
        """Send the request, and once more with a new token if the service refused the old."""
        if _was_redirected_away(request):
            yield request
            return
        token, can_resend = self.token(), _can_resend(request)
        response = yield _with_token(request, token)
        if (renewed := run(self._renew_after(response, token))) and can_resend:
            yield _with_token(response.request, renewed)

    async def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        """Like `sync_auth_flow`, but never blocks the event loop."""
        if _was_redirected_away(request):
            yield request
            return
        token, can_resend = await self.atoken(), _can_resend(request)
        response = yield _with_token(request, token)
        if (renewed := await arun(self._renew_after(response, token))) and can_resend:
            yield _with_token(response.request, renewed)

    def _renew_after(self, response: httpx.Response, token: str) -> Waiting[str | None]:
        if (
            response.status_code != 401
            or not _INVALID_TOKEN.search(response.headers.get("WWW-Authenticate", ""))
            # httpx drops the header on a redirect to another origin, which must not get a retry.
            or response.request.headers.get("Authorization") != f"Bearer {token}"
        ):
            return None
        renewed = yield from self._tokens.get_other(token)
        return None if renewed == token else renewed

    def _load(self) -> tuple[str, float]:
        started_at = self.__now()
        try:
            token = self._deadline.run(self._call_source)
        except TokenRequestError as error:
            raise LoadError(str(error), retry_after=error.retry_after) from error
        if self._last is None or self._last[0] != token:
            self._last = (str(token), started_at + _lifetime_of(token))
        # A source may repeat itself, as a file does. That makes the token no younger.
        token, ends_at = self._last
        if ends_at <= started_at:
            raise LoadError("the source returned a token that has expired")
        return token, ends_at - started_at

    def _call_source(self) -> str:
        token = self._source()
        if inspect.iscoroutine(token):
            token = asyncio.run(token)
        if not isinstance(token, str):
            raise LoadError(f"the source returned a {type(token).__name__}, not a JWT in a str")
        return token if isinstance(token, Token) else token.strip()


def _lifetime_of(token: str) -> float:
    if isinstance(token, Token):
        if not _SENDABLE.fullmatch(token):
            raise LoadError("the source returned a Token that no header can hold")
        return token.expires_in
    try:
        claims = unverified_claims(token)
    except InvalidTokenError as error:
        raise LoadError(
            f"the source returned no JWT ({error.code}): return Token(value, expires_in)"
        ) from None
    if not is_time(claims.get("exp")):
        raise LoadError("the source returned a token without exp")
    # From the token's own two times where it has them, so that our clock does not matter.
    now, issued_at = time.time(), claims.get("iat", "absent")
    if not is_time(issued_at) or issued_at + MAX_SKEW < now < claims["exp"]:
        issued_at = now  # more than skew explains: the source held it for a while, as a file does
    return float(claims["exp"] - issued_at)


def _error(message: str, retry_after: int, failure: LoadError) -> TokenRequestError:
    error = TokenRequestError(message, retry_after=retry_after)
    cause = error.__cause__ = failure.__cause__
    if isinstance(cause, TokenRequestError):
        error.status, error.code = cause.status, cause.code
    return error


def _can_resend(request: httpx.Request) -> bool:
    return isinstance(request.stream, httpx.ByteStream)


def _origin_of(request: httpx.Request) -> tuple[str, bytes]:
    return request.url.scheme, request.url.netloc


def _was_redirected_away(request: httpx.Request) -> bool:
    """Spot a `response.next_request` for another origin: it inherits the mark set below."""
    return bool(request.extensions.get(_ORIGIN, _origin_of(request)) != _origin_of(request))


def _with_token(request: httpx.Request, token: str) -> httpx.Request:
    request.headers["Authorization"] = f"Bearer {token}"
    request.extensions = {**request.extensions, _ORIGIN: _origin_of(request)}
    return request
