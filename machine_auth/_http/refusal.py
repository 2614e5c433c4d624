"""The responses that we write or change: a refusal (RFC 6750 3), its log line, and `Vary`."""

import json
import logging
import string
import time
from collections import Counter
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
from machine_auth._common.text import quoted
from machine_auth._core import hints
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._core.permission_hints import reasons_for_lacking
from machine_auth._keys.key_set import KEY_KINDS

logger = logging.getLogger("machine_auth")

_LINES_PER_SHARE = 10
_SHARES_PER_ISSUER = 25
_SHARES_PER_WINDOW = 100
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
    """One minute of one error code. Each machine has a share of it, and all others share one."""

    started_at: float
    unlogged: int = 0
    lines_by_share: Counter[int | None] = field(default_factory=Counter)
    machines_by_issuer: Counter[str] = field(default_factory=Counter)

    def take_line(self, machine: MachineIdentity | None) -> bool:
        """Count a refusal, and tell whether it may be logged."""
        share = None if machine is None else self._share_of(machine)
        if self.lines_by_share[share] >= _LINES_PER_SHARE:
            self.unlogged += 1
            return False
        self.lines_by_share[share] += 1
        return True

    def _share_of(self, machine: MachineIdentity) -> int | None:
        issuer = str(getattr(machine, "issuer", ""))  # A user's `verify` may return a stand-in.
        share = hash((issuer, str(getattr(machine, "machine_id", ""))))  # An id can be long.
        if share in self.lines_by_share:
            return share
        # A tenant's issuer can make up any number of machines, so it cannot have all the shares.
        is_issuer_full = self.machines_by_issuer[issuer] >= _SHARES_PER_ISSUER
        if is_issuer_full or len(self.lines_by_share) >= _SHARES_PER_WINDOW:
            return None
        self.machines_by_issuer[issuer] += 1
        return share


class RefusalLog(Rebuilt):
    """Logs hints, a few for each code, machine and minute, so that a flood hides no other cause."""

    def __init__(self) -> None:
        self._windows: dict[str, _Window] = {}

    def record(
        self, error: AuthError, machine: MachineIdentity | None, method: str = "", path: str = ""
    ) -> None:
        """Log the hint, or count it for the first line of the next window.

        machine: the one that has sent the request, if that is known.
        method, path: those of the request, if there is one to see.
        """
        now = time.monotonic()
        window = self._windows.get(error.code)
        unlogged = 0
        # A test's frozen clock may have opened the window in what is now the future.
        if window is None or not 0 <= now - window.started_at < _WINDOW:
            unlogged = 0 if window is None else window.unlogged
            window = self._windows[error.code] = _Window(now)
        if not window.take_line(machine):
            return
        about = [quoted(f"{method} {path}")] if method else []
        if machine is not None and (sender := hints.machine(machine)) not in str(error.hint):
            about.append(f"from {sender}")
        notes = f" [{' '.join(about)}]" if about else ""
        if unlogged:
            notes += f" ({unlogged} earlier ones were not logged)"
        # Requests without a token are the background noise of any public address.
        level = logging.INFO if isinstance(error, MissingTokenError) else logging.WARNING
        logger.log(level, "refused a request: %s: %s%s", error.code, error.hint, notes)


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
        """Add to the hint why the machine lacks the permissions, if those are the cause."""
        engine = self.issuers.engine_for(identity.issuer) if error.permissions else None
        if engine and (reasons := reasons_for_lacking(engine, identity, error.permissions)):
            error.hint += f": {reasons}"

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
