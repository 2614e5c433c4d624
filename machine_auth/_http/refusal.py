"""The response to a refused request (RFC 6750 3), and the log line that explains it."""

import json
import logging
import string
import time
from dataclasses import dataclass, field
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


class Refusal(NamedTuple):
    """A response that holds nothing from the token or the hint."""

    status: int
    headers: dict[str, str]
    body: bytes


@dataclass(slots=True)
class Offers:
    """The schemes that challenges offer, and what each says in every challenge."""

    schemes: list[str] = field(default_factory=lambda: ["Bearer"])
    parameters: dict[str, list[str]] = field(default_factory=lambda: {"Bearer": [], "DPoP": []})


def refusal_for(error: AuthError, scheme: str, offers: Offers, *, blames_token: bool) -> Refusal:
    """Decide the status, headers and body. `scheme` is the one that the request used."""
    headers = {"Content-Type": "application/json", "Cache-Control": "no-store"}
    if isinstance(error, UnavailableError):
        headers["Retry-After"] = str(error.retry_after)
    else:
        first = offers.schemes[0] if isinstance(error, MissingTokenError) else scheme
        challenges = {first: _parameters(error, blames_token)}
        challenges |= {other: [] for other in offers.schemes if other != first}
        # In one header, the scheme in use first: some clients and proxies read no further.
        headers["WWW-Authenticate"] = ", ".join(
            f"{name} {', '.join([*own, *offers.parameters[name]])}".strip()
            for name, own in challenges.items()
        )
    body = json.dumps({"code": error.code, "message": error.description})
    return Refusal(error.status, headers, body.encode())


def _parameters(error: AuthError, blames_token: bool) -> list[str]:
    if isinstance(error, InvalidRequestError):
        return ['error="invalid_request"']
    if isinstance(error, ForbiddenError):
        scope = " ".join(quote(name, safe=_SCOPE_PUNCTUATION) for name in error.permissions)
        return ['error="insufficient_scope"', *([f'scope="{scope}"'] if scope else [])]
    if isinstance(error, MissingTokenError) or not blames_token:
        return []
    is_about_proof = error.code in ("invalid_proof", "replayed_proof")
    return ['error="invalid_dpop_proof"' if is_about_proof else 'error="invalid_token"']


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
