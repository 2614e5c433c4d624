"""Mints tokens through Clerk's M2M API."""

import json
import math
import re
import time
from collections.abc import Mapping
from typing import Any, Self

from machine_auth._calls.connection import SyncClient
from machine_auth._calls.credentials import CLERK_API_URL, clerk_endpoint
from machine_auth._calls.http import Fetcher, Post, Reply
from machine_auth._common import options as checked
from machine_auth._common import pasted
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.times import LATEST_TIME
from machine_auth._common.variables import from_environment
from machine_auth.client._endpoint import (
    CallContext,
    TokenEndpoint,
    fault_in_json,
    json_member,
    text_member,
    time_of,
)
from machine_auth.client._errors import TokenRequestError
from machine_auth.client._token import Token

_MACHINE_SECRET = re.compile(r"ak_[!-~]+(?<!\\[rn])")  # without an escaped line break


class ClerkTokens:
    """A token source that mints machine tokens through Clerk's API.

    Each call mints one token, so wrap the source in `MachineTokenAuth`, which reuses tokens. Clerk
    bills each token, and with the default lifetime one busy process uses up the free plan's monthly
    tokens on its second day.

    machine_secret_key: the calling machine's `ak_` key. The default is the value of
        `CLERK_MACHINE_SECRET_KEY`.
    claims: custom claims for the token, such as `permissions`.
    expires_in_seconds: the token's lifetime. A longer one costs less, but a stolen token then works
        for longer.
    api_url: where the secret is sent. Only `from_env` reads `CLERK_API_URL`.
    timeout: the time limit for a whole call, in seconds.
    client: your own `httpx.Client` or `httpx2.Client`, for example to trust a private CA.
    token_format: "jwt", or "opaque" for a token that Clerk can revoke.
    min_remaining_ttl_seconds: lets processes share an opaque token. If this machine already has one
        with the same claims and at least this long to live, Clerk returns it and mints none.

    `min_remaining_ttl_seconds` must be above 0 and below `expires_in_seconds`. A shared token is
    renewed by the time that it has left, which is measured against both the local clock and the
    reply's `Date` header. The shorter result counts.
    """

    def __init__(
        self,
        machine_secret_key: str | None = None,
        claims: Mapping[str, Any] | None = None,
        expires_in_seconds: float = 60,
        api_url: str = CLERK_API_URL,
        *,
        timeout: float = 10,
        client: SyncClient | None = None,
        token_format: str = "jwt",
        min_remaining_ttl_seconds: float | None = None,
    ) -> None:
        self.__secret = _checked_secret(machine_secret_key)
        if token_format not in ("jwt", "opaque"):
            raise ConfigurationError('token_format must be "jwt" or "opaque"')
        self.__token_format = token_format
        self.__url = clerk_endpoint(api_url, "m2m_tokens")
        self.__lifetime = checked.seconds("expires_in_seconds", expires_in_seconds)
        body: dict[str, Any] = {
            "token_format": token_format,
            "seconds_until_expiration": self.__lifetime,
        }
        if claims is not None:
            body["claims"] = json.loads(checked.json_object("claims", claims))
        self.__min_remaining = _checked_min_remaining(
            min_remaining_ttl_seconds, token_format, self.__lifetime
        )
        if self.__min_remaining is not None:
            body["min_remaining_ttl_seconds"] = self.__min_remaining
        self.__post = Post.of_json(body)
        headers = {"Authorization": f"Bearer {self.__secret}"}
        fetcher = Fetcher(timeout=timeout, headers=headers, client=client)
        self.__endpoint = TokenEndpoint(fetcher)

    @classmethod
    def from_env(cls, **options: Any) -> Self:
        """Return a source that reads `CLERK_MACHINE_SECRET_KEY`, and `CLERK_API_URL` if it is set.

        options: any arguments of `ClerkTokens`. They take precedence over the variables.
        """
        options.setdefault("api_url", from_environment("CLERK_API_URL") or CLERK_API_URL)
        return cls(**options)

    def __call__(self) -> str:
        """Return a token from the issuer, or raise `TokenRequestError`.

        After the issuer has answered 429, this raises at once until it is time to try again.
        """
        call = CallContext(self.__url, secrets=[self.__secret])
        reply = self.__endpoint.make(call, lambda send: send(self.__url, self.__post))
        token = text_member(reply, "token")
        if reply.status not in (200, 201) or not token:
            raise self.__refusal(reply, call)
        if self.__token_format == "jwt":
            return token
        if self.__min_remaining is None:
            return Token(token, self.__lifetime)
        return Token(token, min(_seconds_left(reply, self.__min_remaining), self.__lifetime))

    def __refusal(self, reply: Reply, call: CallContext) -> TokenRequestError:
        reason = (
            text_member(reply, "errors", 0, "long_message")
            or text_member(reply, "errors", 0, "message")
            or fault_in_json(reply)
            or "it sent no token"
        )
        code = text_member(reply, "errors", 0, "code")
        return self.__endpoint.record_refusal(call, reply, reason, code)


def _seconds_left(reply: Reply, min_remaining: int) -> float:
    """Return the life of a token that Clerk may have minted earlier. If unsure, return less."""
    expiration_ms = json_member(reply, "expiration")
    if type(expiration_ms) not in (int, float) or not 0 <= expiration_ms <= LATEST_TIME * 1000:
        return min_remaining
    expires_at: float = expiration_ms / 1000
    # The local clock may be ahead of Clerk's, but Clerk has promised at least `min_remaining`.
    left = max(expires_at - time.time(), min_remaining)
    # It may also be behind. The Date header has Clerk's own time, rounded down to a second.
    clerks_time = time_of(reply)
    if clerks_time is not None:
        left = min(left, expires_at - (clerks_time + 1))
    return max(left, 0)


def _checked_min_remaining(given: object, token_format: str, lifetime: float) -> int | None:
    if given is None:
        return None
    if token_format != "opaque":
        raise ConfigurationError(
            'min_remaining_ttl_seconds needs token_format="opaque": Clerk does not reuse JWTs'
        )
    # Clerk takes whole seconds. Zero is refused, since a token might expire on its way to us.
    seconds = math.ceil(checked.seconds("min_remaining_ttl_seconds", given))
    if seconds >= lifetime:
        raise ConfigurationError(
            f"min_remaining_ttl_seconds must be less than expires_in_seconds, which is {lifetime}"
        )
    return seconds


def _checked_secret(given: str | None) -> str:
    text = from_environment("CLERK_MACHINE_SECRET_KEY") if given is None else given
    if not text:
        raise ConfigurationError(
            "the machine secret key is missing or empty: pass machine_secret_key, "
            "or set CLERK_MACHINE_SECRET_KEY"
        )
    secret = pasted.token_in(text, _MACHINE_SECRET) if isinstance(text, str) else None
    if secret is None:
        raise ConfigurationError(
            "the machine secret key must be the machine's own: it starts with ak_ and has no spaces"
        )
    return secret
