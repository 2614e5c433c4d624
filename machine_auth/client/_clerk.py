"""Mints tokens through Clerk's M2M API."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import httpx

from machine_auth._calls.clerk_api import API_URL, endpoint_at
from machine_auth._calls.http import Fetcher, Post, Reply
from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._common.text import one_line
from machine_auth._refresh.policy import MAX_RETRY_AFTER
from machine_auth.client._errors import TokenRequestError
from machine_auth.client._token import Token


class ClerkTokens:
    """Each call mints one token, which Clerk bills. Wrap it in MachineTokenAuth to reuse them.

    machine_secret_key: the machine's `ak_` key; by default, `CLERK_MACHINE_SECRET_KEY`.
    timeout: the limit for a whole call, in seconds.
    client: your own `httpx.Client`, for a private CA.
    token_format: "jwt", or "opaque" for a token that Clerk can revoke.
    """

    def __init__(
        self,
        machine_secret_key: str | None = None,
        claims: Mapping[str, Any] | None = None,
        expires_in_seconds: float = 60,
        api_url: str = API_URL,
        *,
        timeout: float = 10,
        client: httpx.Client | None = None,
        token_format: str = "jwt",
    ) -> None:
        self._secret = _checked_secret(machine_secret_key)
        if token_format not in ("jwt", "opaque"):
            raise ConfigurationError('token_format must be "jwt" or "opaque"')
        self._url = endpoint_at(api_url, "m2m_tokens")
        self._body: dict[str, Any] = {
            "token_format": token_format,
            "seconds_until_expiration": options.seconds("expires_in_seconds", expires_in_seconds),
        }
        if claims is not None:
            self._body["claims"] = json.loads(options.json_object("claims", claims))
        headers = {"Authorization": f"Bearer {self._secret}"}
        self._fetcher = Fetcher(timeout=timeout, headers=headers, client=client)
        self.__now = Stopwatch().now
        self._held_off: tuple[float, Reply] | None = None

    def __call__(self) -> str:
        """Return a new token, or raise TokenRequestError. While rate-limited, raise at once."""
        if self._held_off and (wait := self._held_off[0] - self.__now()) > 0:
            raise self._error(self._held_off[1], wait)
        try:
            reply = self._fetcher.exchange(lambda send: send(self._url, Post.of_json(self._body)))
        except LoadError as error:
            raise TokenRequestError(self._safe(f"{urls.shown(self._url)}: {error}")) from None
        token = _member(reply, "token")
        if reply.status in (200, 201) and token and token.strip():
            is_jwt = self._body["token_format"] == "jwt"
            return token if is_jwt else Token(token.strip(), self._body["seconds_until_expiration"])
        wait = min(reply.retry_after or (1 if reply.status == 429 else 0), MAX_RETRY_AFTER)
        self._held_off = (self.__now() + wait, reply)
        raise self._error(reply, wait)

    def _error(self, reply: Reply, wait: float) -> TokenRequestError:
        said = _member(reply, "errors", 0, "long_message") or _member(reply, "errors", 0, "message")
        code = _member(reply, "errors", 0, "code")
        return TokenRequestError(
            self._safe(f"Clerk answered {reply.describe()}: {said or 'it sent no token'}"),
            status=reply.status,
            code=code and self._safe(code),
            retry_after=math.ceil(wait),
        )

    def _safe(self, text: str) -> str:
        return one_line(text.replace(self._secret, "***"))


def _checked_secret(given: str | None) -> str:
    secret = options.from_environment("CLERK_MACHINE_SECRET_KEY") if given is None else given
    if not secret:
        raise ConfigurationError("pass machine_secret_key, or set CLERK_MACHINE_SECRET_KEY")
    if not isinstance(secret, str) or not re.fullmatch(r"ak_[!-~]+", secret.strip()):
        raise ConfigurationError(
            "the machine secret key must be the machine's own: it starts with ak_ and has no spaces"
        )
    return secret.strip()


def _member(reply: Reply, *path: str | int) -> str | None:
    try:
        value = json.loads(reply.body)
        for step in path:
            value = value[step]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return value if isinstance(value, str) else None
