"""Keys fetched from the issuer and kept fresh."""

import re
from collections.abc import Mapping
from typing import Any, Self

import httpx

from machine_auth._common import options as checked
from machine_auth._common import urls
from machine_auth._common.errors import ConfigurationError, UnavailableError
from machine_auth._common.text import quoted
from machine_auth._keys.discovery import find_jwks_url
from machine_auth._keys.jwk import import_key_set, parse_document
from machine_auth._keys.key_set import KeySet
from machine_auth._keys.pem import UnusableKeyError
from machine_auth._refresh.deadline import LoadError
from machine_auth._refresh.fetch import Fetcher, Reply, Send
from machine_auth._refresh.policy import Policy
from machine_auth._refresh.value import Fresh

_MAX_AGE = re.compile(r'(?:^|[\s,])max-age="?([0-9]+)', re.IGNORECASE)


class RemoteKeys:
    """The JWKS at `url`, fetched on first use and cached. Durations are in seconds.

    ttl: how long keys live; the reply's `max-age` can shorten it, down to `cooldown`.
    cooldown: the least time between fetches that an unknown key or a bad signature sets off.
    max_stale: how long past `ttl` the last good keys serve while fetches fail.
    timeout: the limit for a whole fetch.
    headers: sent with each request, for a JWKS that needs credentials.
    client: your own `httpx.Client`, for a private CA or mTLS.
    allow_http: permit plain http off loopback.
    """

    def __init__(
        self,
        url: str,
        *,
        ttl: float = 300,
        cooldown: float = 5,
        max_stale: float = 3600,
        timeout: float = 5,
        headers: Mapping[str, str] | None = None,
        client: httpx.Client | None = None,
        allow_http: bool = False,
    ) -> None:
        self._allow_http = checked.flag("allow_http", allow_http)
        self._url: httpx.URL | None = urls.trusted_url("the key URL", url, allow_http=allow_http)
        self._ttl = checked.seconds("ttl", ttl)
        self._cooldown = checked.seconds("cooldown", cooldown, allow_zero=True)
        self._fetcher = Fetcher(timeout=timeout, headers=headers, client=client)
        self._issuer: str | None = None
        self._discover_at: str | None = None
        self._last: tuple[object, KeySet] | None = None
        self._source = Fresh(
            f"the keys of {urls.shown(url)}",
            self._load,
            Policy(
                max_stale=checked.seconds("max_stale", max_stale, allow_zero=True),
                cooldown=cooldown,
            ),
            lambda hint, wait, _: UnavailableError("keys_unavailable", hint, retry_after=wait),
        )

    @classmethod
    def discover(cls, issuer: str, **options: Any) -> Self:
        """Take the key URL from the issuer's OIDC or RFC 8414 metadata, on first use."""
        keys = cls(issuer, **options)
        keys._issuer = keys._discover_at = issuer
        keys._url = None
        return keys

    def _reserve_for(self, issuer: str) -> None:
        if self._issuer not in (None, issuer):
            raise ConfigurationError(
                f"keys belongs to the issuer {quoted(self._issuer)}, not to {quoted(issuer)}: "
                "spell the issuer alike in both places, and give each issuer its own RemoteKeys"
            )
        self._issuer = issuer

    def _load(self) -> tuple[KeySet, float]:
        try:
            self._url, reply = self._fetcher.exchange(self._request)
            return self._key_set_in(reply), self._lifetime_of(reply)
        except LoadError:
            if self._discover_at:
                self._url = None  # the keys may have moved
            raise

    def _request(self, send: Send) -> tuple[httpx.URL, Reply]:
        url = self._url or find_jwks_url(str(self._discover_at), send, allow_http=self._allow_http)
        return url, send(url, None)

    def _key_set_in(self, reply: Reply) -> KeySet:
        if reply.status != 200:
            raise LoadError(reply.describe(), retry_after=reply.retry_after)
        try:
            entries = parse_document(reply.body).get("keys")
            # An unchanged set stays the same object, which keeps its cached tokens valid.
            if self._last is None or self._last[0] != entries:
                self._last = (entries, import_key_set(entries))
        except UnusableKeyError as reason:
            raise LoadError(f"the reply is not a usable key set: {reason}") from None
        return self._last[1]

    def _lifetime_of(self, reply: Reply) -> float:
        max_age = _MAX_AGE.search(reply.headers.get("Cache-Control", ""))
        if max_age is None:
            return self._ttl
        return min(self._ttl, max(float(max_age[1]), self._cooldown))
