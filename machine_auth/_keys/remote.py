"""The JWKS client: fetches the issuer's keys, and keeps them fresh."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Self

from machine_auth._calls.connection import SyncClient
from machine_auth._calls.http import (
    Fetcher,
    Reply,
    SendRequest,
    checked_headers,
    forbid_copies_of_client,
)
from machine_auth._common import options as checked
from machine_auth._common import urls
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import ConfigurationError, LoadError, UnavailableError
from machine_auth._common.text import quoted
from machine_auth._keys.discovery import NOT_THERE, DiscoveredURL
from machine_auth._keys.jwk import import_key_set, parse_document, refuse_map_of_pems
from machine_auth._keys.key_set import KeySet
from machine_auth._keys.pem import UnusableKeyError
from machine_auth._keys.static import StaticKeys
from machine_auth._refresh.policy import Policy
from machine_auth._refresh.value import LoadResult, RefreshedValue, Source

# Kubernetes sends its metadata only as the first type, and its key set only as the second.
ACCEPT = "application/json, application/jwk-set+json"
_MAX_AGE = re.compile(r'(?:^|[\s,])max-age="?([0-9]+)', re.IGNORECASE)
_NO_KEYS = KeySet(())
# A verifier or a preset may have made the RemoteKeys, and neither has this option itself.
_ALLOW_HTTP = "keys=RemoteKeys(<the key set's URL>, allow_http=True)"
JWKS_PATH = "/.well-known/jwks.json"
_DISCOVERY_ADVICE = (
    ". That URL is only the default: if the issuer has its keys elsewhere, use discovery with "
    "keys=RemoteKeys.discover(issuer), or set jwks_url"
)


class RemoteKeys:
    """An issuer's public keys, which are fetched from a URL on first use and then cached.

    Pass this to a verifier as `keys`, and make a separate one for each issuer. Durations are in
    seconds.

    url: the URL of the issuer's key set (JWKS).
    ttl: how long the keys are cached. The reply's `max-age` can shorten this, down to `cooldown`.
    cooldown: the shortest time between fetches that are caused by an unknown key or a bad
        signature.
    max_stale: how long after `ttl` the last good keys are still used while fetches fail.
    timeout: the time limit for a whole fetch.
    headers: headers to send with each fetch, for a key set that needs credentials.
    client: your own `httpx.Client` or `httpx2.Client`, for a private CA or mTLS.
    allow_http: whether to allow plain http to hosts other than loopback.

    Pass a synchronous client even in an async app. Keep secrets out of the URL, because httpx logs
    it. An entry of the key set that cannot be used, such as an RSA key under 2048 bits, is skipped
    with a warning.

    The age of the keys includes any time for which the computer slept or was kept as a snapshot.
    Setting the system clock back does not make the keys last longer. Setting it forward makes them
    older.

    The delay between retries grows from 0.5 to 30 seconds, or follows `Retry-After` for up to 5
    minutes. A fetch that overruns `timeout` by more than a second, as in a frozen process, is not
    taken for an outage. In a real outage, such a process waits for up to `timeout` at every other
    retry. So does a gevent worker whose concurrent views together block it for over a second.

    A request waits for a fetch only if there are no fresh keys, or if its token has an unknown key
    or a bad signature. If the keys expire in an outage, only the request that starts a retry waits
    for it, for a second at most, and then goes on with the last keys. A quiet process may learn of
    the outage only after its keys have expired, and its requests then wait for that first fetch,
    for up to `timeout`.

    To trust a private CA, give your client `verify=ssl.create_default_context(cafile=path)`.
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
        client: SyncClient | None = None,
        allow_http: bool = False,
    ) -> None:
        self._machine_auth_client = JWKSClient(
            url,
            timeout=timeout,
            headers=checked_headers(headers),
            client=client,
            max_stale=checked.seconds("max_stale", max_stale, allow_zero=True),
            cooldown=checked.seconds("cooldown", cooldown, allow_zero=True),
            ttl=checked.seconds("ttl", ttl),
            allow_http=checked.flag("allow_http", allow_http),
        )

    @classmethod
    def discover(cls, issuer: str, **options: Any) -> Self:
        """Return keys whose URL is found in the issuer's metadata on first use.

        issuer: the URL of an issuer that has OpenID Connect or OAuth (RFC 8414) metadata.
        options: any arguments of `RemoteKeys` other than `url`.

        The metadata's `issuer` must match yours, and its `jwks_uri` is remembered until a fetch
        fails. Your `headers` go to both URLs. Both well-known names are tried, after and before the
        issuer's path.
        """
        urls.trusted_url("issuer", issuer, allow_http=True)  # so that an error names this argument
        keys = cls(issuer, **options)
        keys._machine_auth_client = keys._machine_auth_client.discovering(issuer)
        return keys


class JWKSClient(Rebuilt):
    """Fetches one issuer's key set, and says how long it may be cached.

    fallback: asked for the key set when a fetch has failed. It returns None if it has none.
    """

    def __init__(
        self,
        url: str,
        *,
        timeout: float,
        headers: Mapping[str, str],
        client: SyncClient | None,
        max_stale: float,
        cooldown: float,
        ttl: float,
        allow_http: bool,
        discover: bool = False,
        fallback: Callable[[], Reply | None] | None = None,
    ) -> None:
        self._fetcher = Fetcher(timeout=timeout, headers=headers, client=client, accept=ACCEPT)
        forbid_copies_of_client(self, "RemoteKeys", client)
        self._allow_http = allow_http
        given = urls.trusted_url("the key URL", url, allow_http=allow_http, allowed_by=_ALLOW_HTTP)
        self._url = DiscoveredURL(
            "jwks_uri", None if discover else given, allow_http=allow_http, allowed_by=_ALLOW_HTTP
        )
        self._fallback = fallback
        self._ttl = ttl
        self._cooldown = cooldown
        self._issuer = url if discover else None
        self._is_default_url = False
        self._last_entries: object = None
        self._last_key_set: KeySet | None = None
        # None if the issuer must have keys: because of our options, or since it has shown some.
        self._issuer_has_keys: Callable[[SendRequest], bool] | None = None
        self._source = RefreshedValue(
            f"the keys of {urls.shown(url)}",
            self._load,
            Policy(max_stale=max_stale, cooldown=cooldown),
            lambda hint, wait, _: UnavailableError("keys_unavailable", hint, retry_after=wait),
            time_limit=timeout,
        )

    def discovering(
        self, issuer: str, fallback: Callable[[], Reply | None] | None = None
    ) -> "JWKSClient":
        """Return a client like this one, which takes the URL from this issuer's metadata."""
        _, options = self._arguments
        return JWKSClient(issuer, discover=True, fallback=fallback, **options)

    def note_default_url(self) -> None:
        """Record that the user has not chosen the URL, so the keys may well be elsewhere."""
        self._is_default_url = True

    def allow_no_keys(self, issuer_has_keys: Callable[[SendRequest], bool]) -> None:
        """Serve an empty set if the URL has no keys, and this function knows of none either."""
        self._issuer_has_keys = issuer_has_keys

    def source_for(self, issuer: str) -> RefreshedValue[KeySet]:
        """Return the keys, kept fresh, and refuse any other issuer from now on."""
        if self._issuer not in (None, issuer):
            raise ConfigurationError(
                f"keys belongs to the issuer {quoted(self._issuer)}, not to {quoted(issuer)}: "
                "spell the issuer alike in both places, and give each issuer its own RemoteKeys"
            )
        self._issuer = issuer
        return self._source

    def _load(self) -> LoadResult[KeySet]:
        try:
            reply = self._fetcher.exchange(self._request)
            if reply is None:
                return LoadResult(_NO_KEYS, self._ttl)
            return LoadResult(self._key_set_in(reply), self._lifetime_of(reply))
        except LoadError as error:
            self._url.note_failure(error)
            if self._fallback is None:
                raise
            self._source.restart_time_limit()
            if (reply := self._fallback()) is None:
                raise
        return LoadResult(self._key_set_in(reply), self._lifetime_of(reply))

    def _request(self, send: SendRequest) -> Reply | None:
        """Return the reply, or None for an issuer that has no keys and needs none."""
        reply = send(self._url.resolve(str(self._issuer), send), None)
        if self._issuer_has_keys is None:
            return reply
        entries = _entries_in(reply)
        if entries is None:  # a failure shows nothing either way
            return reply
        if entries or self._issuer_has_keys(send):
            self._issuer_has_keys = None  # if these keys vanish later, that is an outage
            return reply
        return None

    def _key_set_in(self, reply: Reply) -> KeySet:
        if reply.status != 200:
            raise LoadError(
                reply.describe() + self._advice_on(reply), retry_after=reply.retry_after
            )
        try:
            document = parse_document(reply.body)
            refuse_map_of_pems(document)
            entries = document.get("keys")
            # An unchanged set stays the same object, which keeps its cached tokens valid.
            if self._last_key_set is None or self._last_entries != entries:
                self._last_key_set = import_key_set(entries)
                self._last_entries = entries
        except UnusableKeyError as reason:
            advice = self._advice_on(reply)
            raise LoadError(f"the reply is not a usable key set: {reason}{advice}") from None
        return self._last_key_set

    def _advice_on(self, reply: Reply) -> str:
        """Suggest discovery, unless this looks like an outage or the URL has had keys."""
        is_outage = reply.status == 429 or reply.status >= 500 or self._last_key_set is not None
        return _DISCOVERY_ADVICE if self._is_default_url and not is_outage else ""

    def _lifetime_of(self, reply: Reply) -> float:
        max_age = _MAX_AGE.search(reply.headers.get("Cache-Control", ""))
        if max_age is None:
            return self._ttl
        return min(self._ttl, max(float(max_age[1]), self._cooldown))


def _entries_in(reply: Reply) -> list[object] | None:
    """Return the keys that the reply lists, usable or not, or None if it does not say."""
    if reply.status in NOT_THERE:
        return []
    try:
        entries = parse_document(reply.body).get("keys") if reply.status == 200 else None
    except UnusableKeyError:
        return None
    return entries if isinstance(entries, list) else None


def key_source(
    issuer: str,
    jwks_url: str | None,
    keys: object,
    issuer_has_keys: Callable[[SendRequest], bool] | None,
) -> Source[KeySet]:
    """Turn a verifier's `keys` and `jwks_url` options into its source of keys.

    With neither option, the keys are at their usual path below the issuer. A verifier that can
    work without keys passes `issuer_has_keys`, which is asked if that path has none.
    """
    if keys is None:
        try:
            keys = RemoteKeys(issuer.rstrip("/") + JWKS_PATH if jwks_url is None else jwks_url)
        except ConfigurationError as error:
            option = "issuer" if jwks_url is None else "jwks_url"
            raise ConfigurationError(f"{option}: {error}") from None
        if jwks_url is None:
            keys._machine_auth_client.note_default_url()
            if issuer_has_keys is not None:
                keys._machine_auth_client.allow_no_keys(issuer_has_keys)
    elif jwks_url is not None:
        raise ConfigurationError("jwks_url and keys are both given: drop one")
    if isinstance(keys, RemoteKeys):
        return keys._machine_auth_client.source_for(issuer)
    if isinstance(keys, StaticKeys):
        return keys._machine_auth_source
    raise ConfigurationError("keys must be RemoteKeys(...) or StaticKeys(...)")
