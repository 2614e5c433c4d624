"""Gets tokens from an OAuth token endpoint (RFC 6749 3.2), by any grant."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Mapping
from urllib.parse import quote_plus

from machine_auth._calls.connection import SyncClient
from machine_auth._calls.http import Fetcher, Post, Reply, SendRequest
from machine_auth._common import options, pasted, urls
from machine_auth._common.errors import ConfigurationError, InvalidTokenError, LoadError
from machine_auth._common.text import listed, quoted
from machine_auth._common.times import is_time
from machine_auth._core.parsing import unverified_claims
from machine_auth._keys.discovery import DiscoveredURL
from machine_auth.client._authentication import client_authentication
from machine_auth.client._endpoint import (
    CallContext,
    TokenEndpoint,
    age_of,
    fault_in_json,
    json_member,
    text_member,
    time_of,
)
from machine_auth.client._errors import TokenRequestError
from machine_auth.client._supplied import SuppliedToken
from machine_auth.client._token import (
    BoundToken,
    DPoPKey,
    GrantOnlyToken,
    IssuedToken,
    has_dpop_nonce,
)

logger = logging.getLogger("machine_auth")

TOKEN_EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
_ASSUMED_LIFETIME = 300  # seconds, if neither the reply nor the token states a lifetime
_BEARER_TYPES = ("bearer", "bearertoken")  # Apigee sends the second.
_DPOP_ADVICE = (
    ". The issuer wants to bind this client's tokens to a key: pass dpop=True, and give the "
    "service binding=DPoP(...). Or turn DPoP off for the client at the issuer"
)
# Which of these a request has depends on how the client authenticates.
_CLIENT_FIELDS = ("client_id", "client_secret", "client_assertion", "client_assertion_type")


class OAuthSource:
    """What the public sources share. `ClientCredentials` describes the options.

    grant_fields: the form fields that are particular to the grant.
    grant_token: the token that the grant trades, if it trades one.
    """

    def __init__(
        self,
        grant_fields: Mapping[str, str | tuple[str, ...]],
        grant_token: SuppliedToken | None,
        /,
        *,
        client_id: str | None,
        client_secret: str | Callable[[], str] | None = None,
        issuer: str | None = None,
        token_url: str | None = None,
        scope: str | Iterable[str] = (),
        audience: str | None = None,
        resource: str | Iterable[str] | None = None,
        private_key: str | bytes | dict[str, object] | None = None,
        key_id: str | None = None,
        certificate: str | bytes | None = None,
        client_assertion: Callable[[], str] | None = None,
        auth_method: str | None = None,
        dpop: bool = False,
        timeout: float = 10,
        client: SyncClient | None = None,
        allow_http: bool = False,
        extra_fields: Mapping[str, str] | None = None,
        assertion_typ: str | None = None,
        client_assertion_type: str | None = None,
    ) -> None:
        options.flag("allow_http", allow_http)
        issuer = None if issuer is None else pasted.unquoted("issuer", issuer)
        token_url = None if token_url is None else pasted.unquoted("token_url", token_url)
        if issuer is None and token_url is None:
            raise ConfigurationError("give issuer or token_url")
        name, given_url = ("issuer", issuer) if token_url is None else ("token_url", token_url)
        self.__given_url = urls.trusted_url(
            name, given_url, allow_http=allow_http, allowed_by="allow_http=True"
        )
        self.__issuer = str(issuer)
        self.__token_url = DiscoveredURL(
            "token_endpoint", None if token_url is None else self.__given_url, allow_http=allow_http
        )
        self.__grant_token = grant_token
        self.__authenticate = client_authentication(
            client_id,
            client_secret=client_secret,
            private_key=private_key,
            key_id=key_id,
            certificate=certificate,
            client_assertion=client_assertion,
            client_assertion_type=client_assertion_type,
            auth_method=auth_method,
            assertion_audience=issuer or str(token_url),
            assertion_typ=assertion_typ,
            # A grant that brings a token of its own need not say who the client is.
            is_required=grant_token is None,
        )
        self.__scopes = _scope_names(scope)
        self.__fields: dict[str, str | tuple[str, ...]] = dict(grant_fields)
        if self.__scopes:
            self.__fields["scope"] = " ".join(self.__scopes)
        if audience is not None:
            self.__fields["audience"] = pasted.unquoted("audience", audience)
        if resource is not None:
            self.__fields["resource"] = unquoted_names("resource", resource)
        if extra_fields is not None:
            ours = [*self.__fields, *_CLIENT_FIELDS]
            if grant_token is not None:
                ours.append(grant_token.name)
            self.__fields.update(_checked_extra_fields(extra_fields, ours))
        self.__endpoint = TokenEndpoint(Fetcher(timeout=timeout, headers=None, client=client))
        self.__has_warned_of_scopes = False
        self.__dpop_key = DPoPKey() if options.flag("dpop", dpop) else None

    def __call__(self) -> str:
        """Return a token from the issuer, or raise `TokenRequestError`.

        After the issuer has answered 429, this raises at once until it is time to try again.
        """
        call = CallContext(self.__given_url, secrets=[])
        reply = self.__endpoint.make(call, lambda send: self.__request_token(send, call))
        token = text_member(reply, "access_token")
        if reply.status not in (200, 201) or not token:
            raise self.__refusal(reply, call)
        token_type = json_member(reply, "token_type")
        is_grant_only = self.__is_for_another_grant(token_type)
        if not (is_grant_only or self.__is_usable_type(token_type)):
            shown = "absent" if token_type in (None, "") else token_type
            raise self.__refusal(reply, call, f", but one whose token_type is {shown}")
        self.__warn_of_dropped_scopes(text_member(reply, "scope"))
        lifetime = _lifetime(token, json_member(reply, "expires_in"), age_of(reply))
        if is_grant_only:
            return GrantOnlyToken(token, lifetime)
        if self.__dpop_key is not None:
            return BoundToken(token, lifetime, time_of(reply), self.__dpop_key)
        return IssuedToken(token, lifetime, time_of(reply))

    def __request_token(self, send: SendRequest, call: CallContext) -> Reply:
        """After a failure that suggests the endpoint has moved, discover it again next time."""
        try:
            call.url = self.__given_url  # A second try starts with discovery again.
            call.url = self.__token_url.resolve(self.__issuer, send)
            reply = self.__post(send, call)
            if self.__asks_for_dpop_nonce(reply):
                reply = self.__post(send, call)
        except LoadError:
            self.__token_url.invalidate()
            raise
        if reply.status not in (200, 201, 400, 401, 429):
            self.__token_url.invalidate()
        return reply

    def __post(self, send: SendRequest, call: CallContext) -> Reply:
        """Get a new token and assertion, because some issuers take each only once."""
        credentials, call.client_advice = self.__authenticate()
        call.secrets.extend(credentials.secrets)
        fields = self.__fields | credentials.fields
        if self.__grant_token is not None:
            token = self.__grant_token.get()
            call.secrets.extend((quote_plus(token), token))
            call.grant_advice = pasted.suspicion(self.__grant_token.name, token)
            fields[self.__grant_token.name] = token
        headers = dict(credentials.headers)
        if self.__dpop_key is not None:
            headers["DPoP"] = self.__dpop_key.proof("POST", str(call.url))
        reply = send(call.url, Post.of_form(fields, **headers))
        if self.__dpop_key is not None:
            self.__dpop_key.remember_nonce(str(call.url), reply.headers)
        return reply

    def __asks_for_dpop_nonce(self, reply: Reply) -> bool:
        return (
            self.__dpop_key is not None
            and has_dpop_nonce(reply.headers)
            and text_member(reply, "error") == "use_dpop_nonce"
        )

    def __is_for_another_grant(self, token_type: object) -> bool:
        """Only an exchange may issue a token that is not an access token (RFC 8693 2.2.1)."""
        is_exchange = self.__fields["grant_type"] == TOKEN_EXCHANGE
        return is_exchange and str(token_type).strip().upper() == "N_A"

    def __is_usable_type(self, token_type: object) -> bool:
        """A client must not use a token whose type it does not understand (RFC 6749 7.1)."""
        if not isinstance(token_type, str | None):
            return False
        name = (token_type or "").strip().lower() or "bearer"
        return name == "dpop" if self.__dpop_key else name in _BEARER_TYPES

    def __refusal(self, reply: Reply, call: CallContext, detail: str = "") -> TokenRequestError:
        # Some of Okta's errors have members of its own in place of the standard ones.
        code = text_member(reply, "error") or text_member(reply, "errorCode")
        description = text_member(reply, "error_description") or text_member(reply, "errorSummary")
        reason = ": ".join(part for part in (code, description) if part)
        if not reason:
            kind = "DPoP" if self.__dpop_key else "bearer"
            reason = fault_in_json(reply) or f"it sent no {kind} token{detail}"
        advice = ""
        # Issuers differ in their code for a missing proof, but each names DPoP somewhere.
        if self.__dpop_key is None and "dpop" in reason.lower():
            advice = _DPOP_ADVICE
        elif reply.status in (401, 403) or code in ("invalid_client", "unauthorized_client"):
            advice = call.client_advice or call.grant_advice
        elif reply.status == 400:
            advice = call.grant_advice
        return self.__endpoint.record_refusal(call, reply, reason, code, advice)

    def __warn_of_dropped_scopes(self, granted: str | None) -> None:
        # An issuer may leave `scope` out if it granted what was asked for (RFC 6749 5.1).
        if granted is None or self.__has_warned_of_scopes:
            return
        dropped = tuple(name for name in self.__scopes if name not in granted.split())
        if dropped:
            self.__has_warned_of_scopes = True
            logger.warning("the issuer did not grant the scopes %s", listed(dropped))


def unquoted_names(option: str, value: object, *, allow_empty: bool = False) -> tuple[str, ...]:
    """Require one name or several, and drop the quotes and invisible characters around each."""
    if isinstance(value, str):
        return (pasted.unquoted(option, value),)
    items = options.strings(option, value, allow_empty=allow_empty)
    return tuple(pasted.unquoted(option, item) for item in items)


def _scope_names(scope: object) -> list[str]:
    """Quotes may stand around a whole list of scopes, or around each of them."""
    items = unquoted_names("scope", scope, allow_empty=True)
    words = pasted.unquoted("scope", " ".join(items)).split() if items else []
    return [pasted.unquoted("scope", word) for word in words]


def _checked_extra_fields(extra_fields: object, ours: list[str]) -> dict[str, str]:
    if not isinstance(extra_fields, Mapping):
        raise ConfigurationError("extra_fields must be a dict of strings")
    for name, value in extra_fields.items():
        options.text("each name in extra_fields", name)
        options.text(f"extra_fields[{quoted(name)}]", value)
        if name in ours:
            raise ConfigurationError(
                f"extra_fields may not set {quoted(name)}, which the source sends itself"
            )
    return dict(extra_fields)


def _lifetime(token: str, expires_in: object, reply_age: float) -> float:
    """Return the most that the token can have left. `_lifetimes.py` works out a JWT's age."""
    claims = {}
    with contextlib.suppress(InvalidTokenError):
        claims = unverified_claims(token)
    limits = []
    # Entra's v1 endpoint sends the number as a string, and Salesforce sends none.
    with contextlib.suppress(ConfigurationError, ValueError):
        limits.append(
            _seconds_left(float(expires_in) if isinstance(expires_in, str) else expires_in)
        )
    if is_time(claims.get("exp")) and is_time(claims.get("iat")):
        with contextlib.suppress(ConfigurationError):
            limits.append(_seconds_left(claims["exp"] - claims["iat"]))
    if limits:
        return max(min(limits) - reply_age, 0)
    # This rests on the local clock, which is the last resort.
    with contextlib.suppress(ConfigurationError, KeyError, TypeError, OverflowError):
        return _seconds_left(claims["exp"] - time.time())
    return _ASSUMED_LIFETIME


def _seconds_left(value: object) -> float:
    """Return 0 for zero or less, and raise ConfigurationError if the value is not a duration."""
    if isinstance(value, int | float) and not isinstance(value, bool) and value <= 0:
        return 0
    return options.seconds("expires_in", value)
