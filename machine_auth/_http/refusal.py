"""The response to a refused request (RFC 6750 3), and the log line that explains it."""

import json
import logging
import string
import time
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from machine_auth._common.errors import (
    AuthError,
    ForbiddenError,
    InvalidRequestError,
    MissingTokenError,
    UnavailableError,
)
from machine_auth._common.log import logger

_LINES_PER_WINDOW = 10
_WINDOW = 60
_SCOPE_PUNCTUATION = string.punctuation.replace('"', "").replace("\\", "")


class Reply(NamedTuple):
    """A response of our own. It holds nothing from the token or the hint."""

    status: int
    headers: dict[str, str]
    body: bytes


def refusal_for(error: AuthError, challenges: str) -> Reply:
    """Decide the status, headers and body."""
    headers = {"Content-Type": "application/json", "Cache-Control": "no-store"}
    if isinstance(error, UnavailableError):
        headers["Retry-After"] = str(error.retry_after)
    else:
        headers["WWW-Authenticate"] = challenges
    body = json.dumps({"code": error.code, "message": error.description})
    return Reply(error.status, headers, body.encode())


def parameters_for(error: AuthError, failure: AuthError | None) -> list[str]:
    """Say what a challenge tells of the error. `failure` is that of the request's own token."""
    if isinstance(error, InvalidRequestError):
        return ['error="invalid_request"']
    if isinstance(error, ForbiddenError):
        scope = " ".join(quote(name, safe=_SCOPE_PUNCTUATION) for name in error.permissions)
        return ['error="insufficient_scope"', *([f'scope="{scope}"'] if scope else [])]
    # A view may raise about some other token. A caller told to renew its own would send again.
    is_blameless = failure is None or isinstance(failure, UnavailableError)
    return [] if is_blameless or isinstance(error, MissingTokenError) else ['error="invalid_token"']


def challenge(scheme: str, *parameters: str) -> str:
    """Spell one challenge."""
    return f"{scheme} {', '.join(parameters)}".strip()


@dataclass(slots=True)
class _Window:
    ends_at: float = 0
    refusals: int = 0


class RefusalLog:
    """Logs hints, a few for each code and minute, so that one flood cannot hide another cause."""

    def __init__(self) -> None:
        self._windows: dict[str, _Window] = {}

    def record(self, error: AuthError) -> None:
        """Log the hint, or count it for the first line of the next window."""
        now = time.monotonic()
        window = self._windows.get(error.code) or _Window()
        unlogged = 0
        if now >= window.ends_at:
            unlogged = window.refusals - _LINES_PER_WINDOW
            window = self._windows[error.code] = _Window(now + _WINDOW)
        window.refusals += 1
        if window.refusals <= _LINES_PER_WINDOW:
            # Requests without a token are the background noise of any public address.
            level = logging.INFO if isinstance(error, MissingTokenError) else logging.WARNING
            note = f" ({unlogged} earlier ones were not logged)" if unlogged > 0 else ""
            logger.log(level, "refused a request: %s: %s%s", error.code, error.hint, note)
