"""The responses that we write or change: a refusal (RFC 6750 3), its log line, and `Vary`."""

import json
import logging
import math
import string
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import quote

from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import (
    AuthError,
    ForbiddenError,
    InvalidRequestError,
    MissingTokenError,
    UnavailableError,
)
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._keys.key_set import KEY_KINDS

logger = logging.getLogger("machine_auth")

_LINES_PER_WINDOW = 10
_WINDOW = 60
_SCOPE_PUNCTUATION = string.punctuation.replace('"', "").replace("\\", "")


@dataclass(frozen=True, slots=True)
class PreparedResponse:
    """A response of our own, which an adapter renders. It holds nothing from a token or a hint."""

    status: int
    headers: dict[str, str]
    body: bytes


@dataclass(slots=True)
class _Window:
    started_at: float = -math.inf
    refusals: int = 0


class RefusalLog(Rebuilt):
    """Logs hints, a few for each code and minute, so that one flood cannot hide another cause."""

    def __init__(self) -> None:
        self._windows: dict[str, _Window] = {}

    def record(self, error: AuthError) -> None:
        """Log the hint, or count it for the first line of the next window."""
        now = time.monotonic()
        window = self._windows.get(error.code) or _Window()
        unlogged = 0
        # A test's frozen clock may have opened the window in what is now the future.
        if not 0 <= now - window.started_at < _WINDOW:
            unlogged = window.refusals - _LINES_PER_WINDOW
            window = self._windows[error.code] = _Window(now)
        window.refusals += 1
        if window.refusals <= _LINES_PER_WINDOW:
            # Requests without a token are the background noise of any public address.
            level = logging.INFO if isinstance(error, MissingTokenError) else logging.WARNING
            note = f" ({unlogged} earlier ones were not logged)" if unlogged > 0 else ""
            logger.log(level, "refused a request: %s: %s%s", error.code, error.hint, note)


@dataclass(frozen=True, slots=True, kw_only=True, repr=False)
class Responder:
    """How one middleware answers and records its refusals. All its requests share it."""

    # Pickles hold these fields by their position, so add any new one at the end.
    issuers: Issuers
    vary: str  # the headers that may hold a credential, which every response lists in Vary
    schemes: tuple[str, ...]  # those that a challenge offers: Bearer, DPoP or both
    metadata_url: str | None
    on_error: Callable[..., object] | None
    counts: dict[str, int]  # by error code, for `stats().refusals`
    log: RefusalLog = field(default_factory=RefusalLog)

    def response_for(
        self, error: AuthError, failure: AuthError | None, scheme: str
    ) -> PreparedResponse:
        """Decide the status, headers and body of a refusal.

        `failure` is what was wrong with the request's own token, and `scheme` is how it was sent.
        """
        headers = {"Content-Type": "application/json", "Cache-Control": "no-store"}
        if isinstance(error, UnavailableError):
            headers["Retry-After"] = str(error.retry_after)
        else:
            headers["WWW-Authenticate"] = self._challenges(error, failure, scheme)
        body = json.dumps({"code": error.code, "message": error.description})
        return PreparedResponse(error.status, headers, body.encode())

    def add_advice(self, error: ForbiddenError, identity: MachineIdentity) -> None:
        """Add to the hint if the verifier may be looking for permissions in the wrong place."""
        if error.permissions and (engine := self.issuers.engine_for(identity.issuer)):
            error.hint += engine.rules.permissions.advice_for(identity)

    def _challenges(self, error: AuthError, failure: AuthError | None, used: str) -> str:
        # The scheme that the request used comes first, since some clients read no further.
        first = self.schemes[0] if isinstance(error, MissingTokenError) else used
        challenges = []
        for scheme in dict.fromkeys((first, *self.schemes)):
            parameters = _error_parameters(error, failure) if scheme == first else []
            if scheme == "DPoP":
                parameters.append(f'algs="{" ".join(KEY_KINDS)}"')
            if self.metadata_url:
                parameters.append(f'resource_metadata="{self.metadata_url}"')
            challenges.append(f"{scheme} {', '.join(parameters)}".strip())
        return ", ".join(challenges)


def _error_parameters(error: AuthError, failure: AuthError | None) -> list[str]:
    if isinstance(error, InvalidRequestError):
        return ['error="invalid_request"']
    if isinstance(error, ForbiddenError):
        parameters = ['error="insufficient_scope"']
        if scope := " ".join(quote(name, safe=_SCOPE_PUNCTUATION) for name in error.permissions):
            parameters.append(f'scope="{scope}"')
        return parameters
    if isinstance(error, MissingTokenError):
        return []
    # A view may raise about some other token. If we told the caller that its own was invalid, it
    # would get a new one and send the request again.
    if failure is None or isinstance(failure, UnavailableError):
        return []
    if error.code in ("invalid_proof", "replayed_proof"):
        return ['error="invalid_dpop_proof"']
    return ['error="invalid_token"']


def vary_header(ours: str, *present: str) -> str:
    """Return the value of Vary, given our own and those that the app has set.

    Every response depends on the token, so no cache may give it to a request with another token.
    The result is one value, because some caches read only one Vary header.
    """
    if not present:
        return ours
    names = [name for value in present for name in map(str.strip, value.split(",")) if name]
    for name in ours.split(", "):
        if {"*", name.lower()}.isdisjoint(map(str.lower, names)):
            names.append(name)
    return ", ".join(names)
