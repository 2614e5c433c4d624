"""Verifies opaque tokens at an OAuth 2.0 introspection endpoint (RFC 7662)."""

import base64
import re
from collections.abc import Callable, Iterable
from typing import Any

import httpx

from machine_auth._calls.connection import SyncClient
from machine_auth._calls.credentials import SECRET_METHODS, Credentials, secret_credentials
from machine_auth._calls.http import Post, Reply, SendRequest
from machine_auth._common import options, pasted, urls
from machine_auth._common.errors import ConfigurationError, InvalidTokenError, LoadError
from machine_auth._common.text import quoted
from machine_auth._common.times import LATEST_TIME
from machine_auth._core.claims import ClaimRules
from machine_auth._core.hints import invalid_claim, wrong_issuer
from machine_auth._core.opaque import Introspection
from machine_auth._core.parsing import header_members
from machine_auth._keys.discovery import DiscoveredURL, metadata_names_keys
from machine_auth.introspection._cache import IntrospectionCache
from machine_auth.introspection._endpoint import (
    Endpoint,
    EndpointOptions,
    call_failure,
    inactive,
    json_body,
)

# Real tokens hold characters that RFC 6750 2.1 does not allow, such as "|" and "!".
_VISIBLE_ASCII = re.compile(rb"[!-~]{1,8192}")
# Base64 with two more parts after it, at the token's start or after punctuation such as a quote.
# Fewer than eight characters cannot hold the start of a JSON object in whole base64 groups.
_POSSIBLE_HEADER = re.compile(rb"(?<![\w.~+/-])([\w+/-]{8,})=*(?=\.[^.]*\.)")
_MAX_POSSIBLE_HEADERS = 32
_JSON_OBJECT_START = re.compile(rb'\s*\{\s*"[^"]*"\s*:')
# Values of `error` that are about the caller's token, and those that are about our own credentials.
_TOKEN_ERRORS = ("invalid_token", "unsupported_token_type")
_CLIENT_ERRORS = ("invalid_client", "unauthorized_client")


class OAuthIntrospection(Introspection):
    """Verifies opaque tokens by asking the issuer's introspection endpoint (RFC 7662).

    Pass this to a verifier as `introspection`. Durations are in seconds.

    client_id: this service's own client id at the issuer.
    client_secret: this service's own client secret.
    url: the introspection endpoint. By default, it is found in the issuer's metadata.
    auth_method: how the secret is sent, either "client_secret_basic" or "client_secret_post".
    token_prefixes: only tokens that start with one of these are sent to the issuer. By default,
        every token that is not a signed JWT is sent.
    ttl: how long an answer is cached, and so how long a revoked token may still be accepted.
    max_stale: how long after `ttl` an accepted token still works while the issuer cannot be asked.
    unknown_per_second: how many calls a second may be caused by new tokens that the issuer does not
        accept. Past that rate, new tokens get a 503 without a call to the issuer.
    timeout: the time limit for a whole call.
    client: your own `httpx.Client` or `httpx2.Client`, for example to trust a private CA.
    allow_http: whether to allow plain http to hosts other than loopback.

    A token may have up to 8,192 visible ASCII characters, and may be encrypted. A value that
    contains a signed JWT is never sent.

    A token is refused if `token_type`, `token_use` or `typ` marks it as a refresh token or an ID
    token. oidc-provider marks its refresh tokens only by leaving `token_type` out. With that
    issuer, have `check` require `"token_type" in machine.claims`.

    A claim whose value is the token itself is dropped. If that claim is the `jti`, revoke the token
    at its issuer.

    An issuer may publish no signing keys. If you set neither `keys` nor `jwks_url`, the verifier
    finds that out, and `prefetch()` passes. With `url`, a proxy that answers 404 to everything
    looks the same, so set `jwks_url` if your issuer does sign JWTs.
    """

    def __init__(
        self,
        client_id: str,
        client_secret: str,
        *,
        url: str | None = None,
        auth_method: str = "client_secret_basic",
        token_prefixes: str | Iterable[str] | None = None,
        ttl: float = 30,
        max_stale: float = 60,
        unknown_per_second: float = 5,
        timeout: float = 5,
        client: SyncClient | None = None,
        allow_http: bool = False,
    ) -> None:
        if auth_method not in SECRET_METHODS:
            raise ConfigurationError(f"auth_method must be {' or '.join(SECRET_METHODS)}")
        self.__endpoint = _OAuthEndpoint(
            secret_credentials(pasted.unquoted("client_id", client_id), client_secret, auth_method),
            EndpointOptions(
                ttl=ttl,
                max_stale=max_stale,
                unknown_per_second=unknown_per_second,
                timeout=timeout,
                client=client,
            ),
            url=url,
            prefixes=_checked_prefixes(token_prefixes),
            allow_http=options.flag("allow_http", allow_http),
            suspicion=pasted.suspicion("client_secret", client_secret),
        )

    def _machine_auth_introspector(
        self, issuer: str, rules: ClaimRules, cache_size: int
    ) -> IntrospectionCache:
        return IntrospectionCache(self.__endpoint, issuer, rules, cache_size)


class _OAuthEndpoint(Endpoint):
    def __init__(
        self,
        credentials: Credentials,
        given: EndpointOptions,
        *,
        url: str | None,
        prefixes: tuple[bytes, ...],
        allow_http: bool,
        suspicion: str = "",  # Older pickles have none.
    ) -> None:
        super().__init__(given, prefixes=prefixes, checks_audience=False)
        self._allow_http = allow_http
        given_url = None if url is None else self._trusted_url("url", url)
        self._url = DiscoveredURL("introspection_endpoint", given_url, allow_http=allow_http)
        self._uses_discovery = given_url is None
        self._credentials = credentials
        self._suspicion = suspicion

    def reserve_for(self, issuer: str) -> None:
        if self._uses_discovery:
            # The issuer's metadata will say where our secret is sent.
            self._trusted_url("without url, the issuer", issuer)
        super().reserve_for(issuer)

    def issuer_has_keys(self, issuer: str, send: SendRequest) -> bool:
        # With discovery, missing metadata is an outage, since no token can be verified without it.
        return metadata_names_keys(issuer, send, must_have_metadata=self._uses_discovery)

    def accepts(self, token: bytes) -> bool:
        # A signed JWT may be another issuer's credential, which this issuer must never see.
        return (
            token.startswith(self.prefixes)
            and _VISIBLE_ASCII.fullmatch(token) is not None
            and (_is_encrypted(token) or not _may_hold_jwt(token))
        )

    def introspect(self, token: str, issuer: str, may_retry: Callable[[], bool]) -> dict[str, Any]:
        fields = {"token": token, "token_type_hint": "access_token", **self._credentials.fields}
        post = Post.of_form(fields, **self._credentials.headers)
        try:
            reply = self.fetcher.exchange(
                lambda send: send(self._url.resolve(issuer, send), post), may_retry
            )
            claims = _claims_in(reply, issuer, self._suspicion)
        except LoadError as error:
            self._url.note_failure(error)  # The endpoint may have moved, so discover it again.
            raise
        # An identity never holds the token, which some issuers also use as its jti.
        return {name: value for name, value in claims.items() if value != token}

    def _trusted_url(self, name: str, url: str) -> httpx.URL:
        return urls.trusted_url(
            name, url, allow_http=self._allow_http, allowed_by="allow_http=True"
        )


def _checked_prefixes(token_prefixes: str | Iterable[str] | None) -> tuple[bytes, ...]:
    if token_prefixes is None:
        return (b"",)  # Every token starts with this.
    return tuple(prefix.encode() for prefix in options.strings("token_prefixes", token_prefixes))


def _claims_in(reply: Reply, issuer: str, suspicion: str) -> dict[str, Any]:
    """Return the claims of an active access token, or raise InvalidTokenError or LoadError."""
    # Some issuers write every member that they know of, with null for those that do not apply.
    body = {name: value for name, value in json_body(reply).items() if value is not None}
    _require_active(reply, body.pop("active", None), body.get("error"), suspicion)
    if body.get("iss") not in (None, issuer):
        raise wrong_issuer(body["iss"], (issuer,))
    # Refresh and ID tokens are active too, and issuers mark them in different members.
    for name in ("token_type", "token_use", "typ"):
        kind = str(body.get(name)).lower()
        if "refresh" in kind or kind in ("offline", "id", "id_token"):
            raise inactive(f"{name} is {quoted(kind)}, so it is not an access token")
    if str(body.get("token_type")).lower() == "dpop" and "cnf" not in body:  # RFC 9449 6.2
        raise invalid_claim("token_type is DPoP, but there is no cnf to name the token's key")
    # RFC 7662 makes `exp` and `iss` optional, and the claim rules need both.
    return {"exp": LATEST_TIME} | body | {"iss": issuer}


def _require_active(reply: Reply, active: object, error: object, suspicion: str) -> None:
    """Raise InvalidTokenError for an inactive token, and LoadError if the reply does not say.

    suspicion: what looks wrong with our secret, to be added if the issuer refuses that.
    """
    if error in _CLIENT_ERRORS:
        raise _with_advice(call_failure(reply, credentials_refused=True), suspicion)
    if reply.status == 400 and error in _TOKEN_ERRORS:
        raise inactive(f"the issuer answered {error}")
    # RFC 7662 asks for a 200, but some issuers report an inactive token with an error status.
    if active is False and reply.status in (200, 400, 401):
        raise inactive(
            f"the issuer says that the token is not active (HTTP {reply.status}): "
            "expired, revoked or made up"
        )
    if active is not True or reply.status != 200:
        raise _with_advice(call_failure(reply), suspicion if reply.status in (401, 403) else "")


def _with_advice(failure: LoadError, advice: str) -> LoadError:
    failure.args = (f"{failure}{advice}",)
    return failure


def _is_encrypted(token: bytes) -> bool:
    """Recognise a JWE (RFC 7516 9), which only its issuer can read."""
    parts = token.split(b".")
    try:
        return len(parts) == 5 and "enc" in header_members(parts[0])
    except InvalidTokenError:
        return False


def _may_hold_jwt(token: bytes) -> bool:
    """Recognise a JWT by the start of its header, even if it is damaged or stands in quotes."""
    for count, match in enumerate(_POSSIBLE_HEADER.finditer(token), start=1):
        if count > _MAX_POSSIBLE_HEADERS:
            # Anyone can send hundreds of these to make us work. Stop, and assume the worst.
            return True
        header = match[1]
        whole_groups = header[: len(header) // 4 * 4]
        if _JSON_OBJECT_START.match(base64.urlsafe_b64decode(whole_groups)):
            return True
    return False
