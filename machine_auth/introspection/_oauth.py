"""Asks an OAuth issuer about a token, by RFC 7662."""

import base64
import contextlib
import re
from collections.abc import Iterable
from typing import Any

from machine_auth._calls.client_secret import SECRET_METHODS, Credentials, secret_credentials
from machine_auth._calls.http import Post, Reply, Send
from machine_auth._calls.libraries import SyncClient
from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.text import quoted
from machine_auth._common.times import LATEST_TIME
from machine_auth._core.hints import invalid_claim, wrong_issuer
from machine_auth._core.opaque import Introspection
from machine_auth._core.rules import ClaimRules
from machine_auth._keys.discovery import Address
from machine_auth.introspection._answers import Answers
from machine_auth.introspection._endpoint import Endpoint, body_of, failure_in, inactive

_BEARER_TOKEN = re.compile(rb"[A-Za-z0-9._~+/-]{1,4096}=*")  # RFC 6750 2.1
_ABOUT_THE_TOKEN = ("invalid_token", "unsupported_token_type")
_ABOUT_US = ("invalid_client", "unauthorized_client")


class OAuthIntrospection(Introspection):
    """Verifies opaque tokens at the issuer's introspection endpoint.

    client_id, client_secret: this service's own credentials at the issuer.
    url: the endpoint; by default, the one that the issuer's metadata names.
    auth_method: "client_secret_basic" or "client_secret_post".
    token_prefixes: send only tokens that start with one of these; by default, all but JWTs.

    The other options are those of `ClerkIntrospection`.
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
        self.__endpoint = _Rfc7662(
            secret_credentials(options.text("client_id", client_id), client_secret, auth_method),
            url=url,
            prefixes=token_prefixes,
            allow_http=options.flag("allow_http", allow_http),
            ttl=ttl,
            max_stale=max_stale,
            unknown_per_second=unknown_per_second,
            timeout=timeout,
            client=client,
        )

    def _machine_auth_open(self, issuer: str, rules: ClaimRules, cache_size: int) -> Answers:
        return Answers(self.__endpoint, issuer, rules, cache_size)


class _Rfc7662(Endpoint):
    def __init__(
        self,
        credentials: Credentials,
        *,
        url: str | None,
        prefixes: str | Iterable[str] | None,
        allow_http: bool,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        names = ("",) if prefixes is None else options.strings("token_prefixes", prefixes)
        self.prefixes = tuple(name.encode() for name in names)
        self._allow_http = allow_http
        self._given_url = (
            None if url is None else urls.trusted_url("url", url, allow_http=allow_http)
        )
        self._address = Address("introspection_endpoint", self._given_url, allow_http=allow_http)
        self._credentials = credentials

    def reserve_for(self, issuer: str) -> None:
        if self._given_url is None:
            urls.trusted_url("without url, the issuer", issuer, allow_http=self._allow_http)
        super().reserve_for(issuer)

    def takes(self, token: bytes) -> bool:
        return (
            token.startswith(self.prefixes)
            and _BEARER_TOKEN.fullmatch(token) is not None
            and not _is_jose(token)
        )

    def ask(self, token: str) -> dict[str, Any]:
        fields = {"token": token, "token_type_hint": "access_token", **self._credentials.fields}
        post = Post.of_form(fields, **self._credentials.headers)
        try:
            claims = self._claims_in(self.fetcher.exchange(lambda send: self._request(send, post)))
        except LoadError:
            self._address.doubt()
            raise
        # An identity never holds the token, which some issuers also use as its jti.
        return {name: value for name, value in claims.items() if value != token}

    def _request(self, send: Send, post: Post) -> Reply:
        return send(self._address.at(self.issuer, send), post)

    def _claims_in(self, reply: Reply) -> dict[str, Any]:
        body = body_of(reply)
        if reply.status == 400 and body.get("error") in _ABOUT_THE_TOKEN:
            raise inactive(f"the issuer answered {body['error']}")
        is_active = body.pop("active", None)
        if reply.status != 200 or not isinstance(is_active, bool):
            is_our_secret = reply.status in (401, 403) or body.get("error") in _ABOUT_US
            raise failure_in(reply, is_our_secret=is_our_secret)
        if not is_active:
            raise inactive(
                "the issuer says that the token is not active: expired, revoked or made up"
            )
        if body.get("iss") not in (None, self.issuer):
            raise wrong_issuer(body["iss"], (self.issuer,))
        for name in ("token_type", "token_use", "typ"):
            kind = str(body.get(name)).lower()
            if "refresh" in kind or kind in ("offline", "id", "id_token"):
                raise inactive(f"{name} is {quoted(kind)}, so it is no access token")
        if str(body.get("token_type")).lower() == "dpop" and "cnf" not in body:  # RFC 9449 6.2
            raise invalid_claim("token_type is DPoP, but there is no cnf to name the token's key")
        return {"exp": LATEST_TIME} | body | {"iss": self.issuer}


def _is_jose(token: bytes) -> bool:
    """Some opaque tokens have dots too, but only a JWT starts with a JSON object."""
    if token.count(b".") < 2:
        return False
    start = token.partition(b".")[0]
    with contextlib.suppress(ValueError):
        return base64.urlsafe_b64decode(start[: len(start) // 4 * 4]).lstrip().startswith(b"{")
    return False
