"""Calls a token endpoint, Clerk's or an OAuth issuer's, and turns its failures into safe errors."""

import email.utils
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC
from typing import Any

import httpx

from machine_auth._calls.http import Fetcher, Reply, SendRequest
from machine_auth._common import urls
from machine_auth._common.errors import LoadError
from machine_auth._common.pasted import json_fault
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._common.text import one_line
from machine_auth._refresh.policy import MAX_RETRY_AFTER
from machine_auth.client._errors import TokenRequestError


@dataclass(slots=True, repr=False)
class CallContext:
    """What an error has to know of one call. Whoever sends its requests keeps this up to date.

    url: the endpoint, or the issuer while the endpoint is yet to be discovered.
    secrets: whatever has been sent that no error may show.
    client_advice: what to add if the issuer refuses the client's credentials.
    grant_advice: what to add if it refuses the token that was to be traded.
    """

    url: httpx.URL
    secrets: list[str]
    client_advice: str = ""
    grant_advice: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class _Refusal:
    """The issuer's latest refusal. Until `retry_at`, calls repeat it and send nothing."""

    message: str
    status: int
    code: str | None
    retry_at: float  # on the stopwatch

    def as_error(self, wait: float) -> TokenRequestError:
        return TokenRequestError(
            self.message, status=self.status, code=self.code, retry_after=math.ceil(wait)
        )


class TokenEndpoint:
    """Honours the issuer's rate limit, and keeps secrets out of error messages."""

    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher = fetcher
        self._stopwatch = Stopwatch()
        self._refusal: _Refusal | None = None

    def make(self, call: CallContext, send_requests: Callable[[SendRequest], Reply]) -> Reply:
        """Return the reply, whatever its status, or raise TokenRequestError."""
        if refusal := self._refusal:
            wait = refusal.retry_at - self._stopwatch.now()
            if wait > 0:
                raise refusal.as_error(wait)
        try:
            return self._fetcher.exchange(send_requests)
        except LoadError as error:
            message = _redacted(f"{urls.shown(call.url)}: {error}", call.secrets)
            wait = min(error.retry_after, MAX_RETRY_AFTER)
        # Raised outside the except block, so that a traceback cannot show the unredacted error.
        raise TokenRequestError(message, retry_after=math.ceil(wait))

    def record_refusal(
        self, call: CallContext, reply: Reply, reason: str, code: str | None, advice: str = ""
    ) -> TokenRequestError:
        """Note any Retry-After in a reply that holds no token, and return the error to raise.

        `reason` quotes the issuer, so it is redacted and shortened. `advice` is our own text.
        """
        wait = min(reply.retry_after or (1 if reply.status == 429 else 0), MAX_RETRY_AFTER)
        message = f"{urls.shown(call.url)} answered {reply.describe()}: {reason}"
        refusal = _Refusal(
            message=_redacted(message, call.secrets) + advice,
            status=reply.status,
            code=code and _redacted(code, call.secrets),
            retry_at=self._stopwatch.now() + wait,
        )
        self._refusal = refusal
        return refusal.as_error(wait)


def json_member(reply: Reply, *path: str | int) -> Any:
    """Return the value at this path in the reply's JSON, or None if there is none."""
    try:
        value = json.loads(reply.body)
        for step in path:
            value = value[step]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return value


def text_member(reply: Reply, *path: str | int) -> str | None:
    """Like `json_member`, but return only a string, without white space around it."""
    value = json_member(reply, *path)
    return value.strip() if isinstance(value, str) else None


def fault_in_json(reply: Reply) -> str | None:
    """Say where a reply of success stops being JSON. An error's page often is not meant to be."""
    if reply.status in (200, 201):
        try:
            json.loads(reply.body)
        except (ValueError, RecursionError) as error:
            return f"it sent no token, and its reply is not JSON ({json_fault(error)})"
    return None


def time_of(reply: Reply) -> float | None:
    """Return the time by the server's clock, rounded down to a second, if the reply tells it."""
    try:
        date = email.utils.parsedate_to_datetime(reply.headers.get("Date", ""))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def age_of(reply: Reply) -> float:
    """Return the seconds for which a cache says that it has held the reply (RFC 9111 5.1)."""
    age = reply.headers.get("Age", "")
    return float(age) if age.isdecimal() else 0


def _redacted(text: str, secrets: Sequence[str]) -> str:
    """An issuer may echo the request in its error, or send characters that drive a terminal."""
    # The longest come first, because hiding a part of one would leave the rest in view.
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return one_line(text)
