"""Verifies Clerk's opaque machine tokens through its Backend API."""

import re
from collections.abc import Callable
from typing import Any

import httpx

from machine_auth._calls.connection import SyncClient
from machine_auth._calls.credentials import CLERK_API_URL, clerk_endpoint
from machine_auth._calls.http import Post, SendRequest
from machine_auth._common import options, pasted
from machine_auth._common.errors import ConfigurationError, InvalidTokenError
from machine_auth._common.times import LATEST_TIME
from machine_auth._common.variables import from_environment
from machine_auth._core.claims import ClaimRules
from machine_auth._core.identity import REGISTERED_CLAIMS
from machine_auth._core.opaque import Introspection
from machine_auth.introspection._cache import IntrospectionCache
from machine_auth.introspection._endpoint import (
    Endpoint,
    EndpointOptions,
    call_failure,
    inactive,
    json_body,
)

# Nothing else is sent. In particular, values with ak_ or sk_ are secrets or people's API keys.
_MACHINE_TOKEN = re.compile(rb"(?:mt|m2m)_[A-Za-z0-9_-]{8,256}")
_SECRET_KEY = re.compile(r"[as]k_[!-~]+(?<!\\[rn])")  # without an escaped line break
_REFUSED_STATES = ("revoked", "expired")  # These are also our error codes.


class ClerkIntrospection(Introspection):
    """Verifies Clerk's opaque machine tokens by asking Clerk's API.

    Pass this to a verifier as `introspection`. Durations are in seconds.

    secret_key: this service's machine secret (`ak_`), or the instance's secret (`sk_`). The default
        is the value of `CLERK_MACHINE_SECRET_KEY`, or else of `CLERK_SECRET_KEY`.
    api_url: where the secret is sent. `CLERK_API_URL` is not read, so pass its value to use it.
    ttl: how long an answer is cached, and so how long a revoked token may still be accepted.
    max_stale: how long after `ttl` an accepted token still works while the issuer cannot be asked.
    unknown_per_second: how many calls a second may be caused by new tokens that the issuer does not
        accept. Past that rate, new tokens get a 503 without a call to the issuer.
    timeout: the time limit for a whole call.
    client: your own `httpx.Client` or `httpx2.Client`, for example to trust a private CA.
    allow_http: whether to allow plain http to hosts other than loopback.

    It sends only values that start with `mt_` or `m2m_`, followed by 8 to 256 letters, digits, `_`
    or `-`.

    In Clerk's answer, `subject` becomes the `sub` claim, `id` becomes `jti`, and `scopes` becomes
    `aud`. If its `claims` are not a JSON object, the token has no custom claims.
    """

    def __init__(
        self,
        secret_key: str | None = None,
        *,
        api_url: str = CLERK_API_URL,
        ttl: float = 30,
        max_stale: float = 60,
        unknown_per_second: float = 5,
        timeout: float = 5,
        client: SyncClient | None = None,
        allow_http: bool = False,
    ) -> None:
        self.__endpoint = _ClerkEndpoint(
            _checked_secret(secret_key),
            clerk_endpoint(
                api_url,
                "m2m_tokens/verify",
                options.flag("allow_http", allow_http),
                allowed_by="introspection=ClerkIntrospection(..., allow_http=True)",
            ),
            EndpointOptions(
                ttl=ttl,
                max_stale=max_stale,
                unknown_per_second=unknown_per_second,
                timeout=timeout,
                client=client,
            ),
        )

    def _machine_auth_introspector(
        self, issuer: str, rules: ClaimRules, cache_size: int
    ) -> IntrospectionCache:
        return IntrospectionCache(self.__endpoint, issuer, rules, cache_size)


def named_by_environment(kind: str) -> ClerkIntrospection:
    """Return what `MACHINE_AUTH_INTROSPECTION` asks for."""
    if kind.lower() != "clerk":
        raise ConfigurationError("MACHINE_AUTH_INTROSPECTION must be clerk, or unset")
    return ClerkIntrospection(api_url=from_environment("CLERK_API_URL") or CLERK_API_URL)


class _ClerkEndpoint(Endpoint):
    def __init__(self, secret: str, url: httpx.URL, given: EndpointOptions) -> None:
        # Given a machine's secret, Clerk accepts only tokens that are scoped to that machine.
        is_machine_secret = secret.startswith("ak_")
        super().__init__(given, prefixes=(b"mt_", b"m2m_"), checks_audience=is_machine_secret)
        self._authorization = f"Bearer {secret}"
        self._url = url

    def issuer_has_keys(self, issuer: str, send: SendRequest) -> bool:
        return True  # Every Clerk instance publishes signing keys.

    def accepts(self, token: bytes) -> bool:
        return _MACHINE_TOKEN.fullmatch(token) is not None

    def introspect(self, token: str, issuer: str, may_retry: Callable[[], bool]) -> dict[str, Any]:
        post = Post.of_json({"token": token}, Authorization=self._authorization)
        reply = self.fetcher.exchange(lambda send: send(self._url, post), may_retry)
        body = json_body(reply)
        if reply.status in (400, 404) and (codes := _error_codes(body)):
            raise _refusal_for(codes, reply.status)
        if reply.status != 200 or not _is_token_record(body):
            raise call_failure(reply)
        for state in _REFUSED_STATES:
            if body[state]:
                raise _refused_as(state)
        return _as_jwt_claims(body, issuer)


def _is_token_record(body: dict[str, Any]) -> bool:
    """Tell whether each member that we read has the type that Clerk documents."""
    return (
        all(isinstance(body.get(name), str) for name in ("subject", "id"))
        and all(isinstance(body.get(name), bool) for name in _REFUSED_STATES)
        and all(_is_optional_time(body.get(name)) for name in ("expiration", "created_at"))
    )


def _is_optional_time(milliseconds: Any) -> bool:
    # JSON integers have no limit, and dividing a huge one would raise OverflowError.
    return milliseconds is None or (type(milliseconds) in (int, float) and abs(milliseconds) < 1e18)


def _as_jwt_claims(record: dict[str, Any], issuer: str) -> dict[str, Any]:
    """Return the claims that the same token would have as a JWT."""
    # `claims` may be any JSON value, but only an object gives its values names.
    custom = record["claims"] if isinstance(record.get("claims"), dict) else {}
    # Whoever mints a token chooses its custom claims, so they must not stand in for `sub` or `exp`.
    claims = {name: value for name, value in custom.items() if name not in REGISTERED_CLAIMS}
    expiration, created_at = record.get("expiration"), record.get("created_at")
    claims["iss"] = issuer
    claims["sub"] = record["subject"]
    claims["jti"] = record["id"]
    claims["aud"] = record.get("scopes")
    claims["exp"] = LATEST_TIME if expiration is None else expiration / 1000
    if created_at is not None:
        claims["iat"] = created_at / 1000
    return claims


def _error_codes(body: dict[str, Any]) -> str:
    """Join the codes in an error of Clerk's. Any other body, such as a proxy's 404, has none."""
    errors = body.get("errors")
    if not isinstance(errors, list):
        return ""
    return " ".join(str(error.get("code")) for error in errors if isinstance(error, dict))


def _refusal_for(error_codes: str, status: int) -> InvalidTokenError:
    for state in _REFUSED_STATES:
        if state in error_codes:
            return _refused_as(state)
    return inactive(
        f"Clerk does not accept the token (HTTP {status}): it is made up, another instance's, "
        "or not scoped to the machine whose secret we hold"
    )


def _refused_as(state: str) -> InvalidTokenError:
    return InvalidTokenError(state, f"Clerk says that the token is {state}")


def _checked_secret(given: object) -> str:
    if given is None:
        machine_secret = from_environment("CLERK_MACHINE_SECRET_KEY")
        given = machine_secret or from_environment("CLERK_SECRET_KEY")
    secret = pasted.token_in(given, _SECRET_KEY) if isinstance(given, str) else None
    if secret is None:
        raise ConfigurationError(
            "ClerkIntrospection needs a secret key that starts with ak_ or sk_: pass secret_key, "
            "or set CLERK_MACHINE_SECRET_KEY or CLERK_SECRET_KEY"
        )
    return secret
