"""What Clerk's endpoint and an RFC 7662 endpoint share: options, and the reading of a reply."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from machine_auth._calls.connection import SyncClient
from machine_auth._calls.http import Fetcher, Reply, SendRequest, forbid_copies_of_client
from machine_auth._common import options
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import ConfigurationError, InvalidTokenError, LoadError
from machine_auth._common.text import quoted
from machine_auth._core.parsing import json_object
from machine_auth.introspection._scheduler import CallScheduler, RejectedRequestError


@dataclass(frozen=True, slots=True, kw_only=True)
class EndpointOptions:
    """The options of both public classes, as the user gave them. See `ClerkIntrospection`."""

    ttl: float
    max_stale: float
    unknown_per_second: float
    timeout: float
    client: SyncClient | None


class Endpoint(Rebuilt, ABC):
    """An issuer's introspection endpoint. Each instance of a public class has one.

    Verifiers that share an endpoint also share its rate limit and its back-off.

    prefixes: every token that `accepts` takes starts with one of these.
    checks_audience: whether the issuer itself refuses tokens that are not meant for this service.
    """

    def __init__(
        self, given: EndpointOptions, *, prefixes: tuple[bytes, ...], checks_audience: bool
    ) -> None:
        self.prefixes = prefixes
        self.checks_audience = checks_audience
        self.ttl = options.seconds("ttl", given.ttl)
        self.max_stale = options.seconds("max_stale", given.max_stale, allow_zero=True)
        self.fetcher = Fetcher(
            timeout=given.timeout, headers=None, client=given.client, keep_alive=True
        )
        forbid_copies_of_client(self, "introspection", given.client)
        self.scheduler = CallScheduler(
            self._send_test_token,
            unknown_per_second=options.rate("unknown_per_second", given.unknown_per_second),
            timeout=given.timeout,
        )
        self._reserved_for: str | None = None

    def reserve_for(self, issuer: str) -> None:
        """Tie the endpoint to the issuer of the first verifier that uses it.

        A reply need not name its issuer. If verifiers of two issuers shared an endpoint, the
        tokens of one would pass as those of the other.
        """
        if self._reserved_for not in (None, issuer):
            raise ConfigurationError(
                f"introspection belongs to the issuer {quoted(self._reserved_for)}, "
                f"not to {quoted(issuer)}: give each issuer its own"
            )
        self._reserved_for = issuer

    @abstractmethod
    def issuer_has_keys(self, issuer: str, send: SendRequest) -> bool:
        """Tell whether the issuer has signing keys too. Raise LoadError if that is unknown."""

    @abstractmethod
    def accepts(self, token: bytes) -> bool:
        """Tell whether the token may be sent to the issuer."""

    @abstractmethod
    def introspect(self, token: str, issuer: str, may_retry: Callable[[], bool]) -> dict[str, Any]:
        """Call the endpoint, and return the claims of an active token.

        Raise InvalidTokenError if the issuer refuses the token, and LoadError if there is no
        answer either way. `may_retry` is asked before a dropped call is sent again.
        """

    def _send_test_token(self, may_retry: Callable[[], bool]) -> dict[str, Any]:
        token = self.prefixes[0].decode() + secrets.token_hex(16).upper()
        return self.introspect(token, str(self._reserved_for), may_retry)


def json_body(reply: Reply) -> dict[str, Any]:
    """Return the reply's JSON object, or an empty one if the body is anything else."""
    try:
        return json_object("reply", reply.body)
    except InvalidTokenError:
        return {}


def call_failure(reply: Reply, *, credentials_refused: bool = False) -> LoadError:
    """Explain a reply that neither accepts nor refuses the token.

    The body is never quoted, because it may echo the token or our secret.
    """
    status = reply.status
    kind = LoadError
    if credentials_refused or status == 401:
        reason = "the issuer refused our own credentials"
    elif status == 429:
        reason = "the issuer is rate-limiting us"
    elif status >= 500:
        reason = "the issuer is failing"
    elif status == 403:
        kind = RejectedRequestError
        reason = "the issuer refused our own credentials, or its firewall refused this token"
    elif status >= 400:
        kind = RejectedRequestError
        reason = "the reply is not an answer about the token; if all tokens get it, check the URL"
    else:
        reason = "the reply is not an answer about a token, so check the URL"
    return kind(f"{reason} ({reply.describe()})", retry_after=reply.retry_after)


def inactive(hint: str) -> InvalidTokenError:
    """Return the error for a token that the issuer does not accept."""
    return InvalidTokenError("inactive_token", hint)
