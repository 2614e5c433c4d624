"""The OAuth token sources. They differ only in their grant, and `_oauth.py` does the rest."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from machine_auth._calls.connection import SyncClient
from machine_auth._common.errors import ConfigurationError
from machine_auth.client._authentication import URI
from machine_auth.client._oauth import TOKEN_EXCHANGE, OAuthSource, unquoted_names
from machine_auth.client._supplied import SuppliedToken

_JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
_TOKEN_TYPE = "urn:ietf:params:oauth:token-type:"
_TOKEN_TYPE_NAMES = ("jwt", "access_token", "id_token", "refresh_token", "saml1", "saml2")
_JWT_TYPES = (_TOKEN_TYPE + "jwt", _TOKEN_TYPE + "id_token")


class ClientCredentials(OAuthSource):
    """A token source that uses the OAuth client credentials grant.

    Each call gets one token, so wrap the source in `MachineTokenAuth`, which reuses tokens. Give
    `issuer`, `token_url` or both, and one of `client_secret`, `private_key` and `client_assertion`.

    client_id: the caller's client id at the issuer. With `client_assertion` it may be None, for an
        issuer that finds the client by the assertion, as Keycloak does.
    client_secret: the caller's client secret, or a function that returns it, such as
        `Path(...).read_text`. It is called for each request to the issuer, so the file may rotate.
    issuer: the issuer's URL. Without `token_url`, the token endpoint is found in its metadata.
    token_url: the URL of the token endpoint.
    scope: the scope or scopes to ask for.
    audience: the API that the token is for, at issuers that take an `audience`, such as Auth0.
    resource: the API or APIs that the token is for, at issuers that take a `resource` (RFC 8707).
    private_key: a private key, as PEM or a JWK, that signs a client assertion for each call. The
        assertion's `aud` is `issuer` if you gave that, and otherwise `token_url`.
    key_id: the `kid` under which the issuer knows `private_key`.
    certificate: the PEM certificate of `private_key`, for an issuer that knows the key by its
        certificate, as Entra does.
    client_assertion: a function that returns a JWT which the issuer trusts, such as a Kubernetes
        token. It is called for each request to the issuer.
    auth_method: how a secret is sent, either "client_secret_basic" (the default) or
        "client_secret_post". Without a secret, the method is "private_key_jwt".
    dpop: whether to bind the tokens to a new key. `MachineTokenAuth` then signs a DPoP proof for
        each request.
    timeout: the time limit for a whole call, in seconds. A connection that fails before any reply
        is tried once more within it.
    client: your own `httpx.Client` or `httpx2.Client`, for example to trust a private CA.
    allow_http: whether to allow plain http to hosts other than loopback.
    extra_fields: more form fields for each request, such as Auth0's `organization`. They may not
        replace a field that the source sends itself.
    assertion_typ: the `typ` header of the assertions that `private_key` signs. The default is
        "JWT".
    client_assertion_type: the URI that says what `client_assertion` returns. The default is
        "urn:ietf:params:oauth:client-assertion-type:jwt-bearer".

    With `certificate`, each assertion has the certificate's SHA-256 thumbprint in its `x5t#S256`
    header, and an `nbf` claim. An RSA key signs with PS256, unless it is a JWK that names another
    `alg`. This is the form that Entra documents. Leave `certificate` out for an issuer that
    refuses PS256.

    A function for `client_assertion` or `client_secret` must not be async. It runs on a thread of
    its own, and its time counts toward `timeout`. If it raises, the error names only the type of
    the exception, because the message might hold a secret.

    Quotes and a byte order mark are dropped from a client id, a scope, a URL, a key and a token. A
    key or a JWT may be in base64, and a token may have `Bearer` in front. A secret might really
    hold any of these, so it is sent as it is, without the white space around a function's result.
    If the issuer refuses it, the error says what looks wrong.

    `MachineTokenAuth` uses a token until `expires_in` or a JWT's own `exp`, whichever is sooner. A
    token with neither is kept for 5 minutes. A token that has already expired, or has an unknown
    `token_type`, is never sent.
    """

    def __init__(
        self,
        client_id: str | None = None,
        client_secret: str | Callable[[], str] | None = None,
        *,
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
        super().__init__(
            {"grant_type": "client_credentials"},
            None,
            client_id=client_id,
            client_secret=client_secret,
            issuer=issuer,
            token_url=token_url,
            scope=scope,
            audience=audience,
            resource=resource,
            private_key=private_key,
            key_id=key_id,
            certificate=certificate,
            client_assertion=client_assertion,
            auth_method=auth_method,
            dpop=dpop,
            timeout=timeout,
            client=client,
            allow_http=allow_http,
            extra_fields=extra_fields,
            assertion_typ=assertion_typ,
            client_assertion_type=client_assertion_type,
        )


class TokenExchange(OAuthSource):
    """A token source that trades a token which the workload already has for another (RFC 8693).

    Each call gets one token, so wrap the source in `MachineTokenAuth`, which reuses tokens.

    subject_token: a function that returns the workload's token, such as `Path(...).read_text` or
        another token source. It is called for each request to the issuer, and must not be async.
    subject_token_type: what that token is. Give a short name from RFC 8693, such as "jwt",
        "access_token" or "id_token", or any URI.
    requested_token_type: the type of token to ask for, in the same form.
    audience: the service that the token is for, or several.
    client_id: the caller's client id, if the issuer wants one.
    options: any other arguments of `ClientCredentials`. Give `issuer`, `token_url` or both. A
        secret, a key or a client assertion is optional.

    This source gets the workload's own token, and does not act on a person's behalf.

    If the result is not an access token, the issuer gives it the `token_type` N_A. Such a token is
    only for another grant, as in `JWTBearer(TokenExchange(...), ...)`, and `MachineTokenAuth`
    refuses to send it to a service.
    """

    def __init__(
        self,
        subject_token: Callable[[], str],
        *,
        subject_token_type: str = "jwt",
        requested_token_type: str | None = None,
        audience: str | Iterable[str] | None = None,
        client_id: str | None = None,
        **options: Any,
    ) -> None:
        subject_type = _token_type("subject_token_type", subject_token_type)
        fields: dict[str, str | tuple[str, ...]] = {
            "grant_type": TOKEN_EXCHANGE,
            "subject_token_type": subject_type,
        }
        if audience is not None:
            fields["audience"] = unquoted_names("audience", audience)
        if requested_token_type is not None:
            fields["requested_token_type"] = _token_type(
                "requested_token_type", requested_token_type
            )
        token = SuppliedToken("subject_token", subject_token, is_jwt=subject_type in _JWT_TYPES)
        super().__init__(fields, token, client_id=client_id, **options)


class JWTBearer(OAuthSource):
    """A token source that trades a JWT which the issuer trusts for a token (RFC 7523 2.1).

    Each call gets one token, so wrap the source in `MachineTokenAuth`, which reuses tokens.

    assertion: a function that returns the JWT, such as `Path(...).read_text` or another token
        source. It is called for each request to the issuer, and must not be async.
    client_id: the caller's client id, if the issuer wants one.
    options: any other arguments of `ClientCredentials`. Give `issuer`, `token_url` or both. A
        secret, a key or a client assertion is optional.
    """

    def __init__(
        self, assertion: Callable[[], str], *, client_id: str | None = None, **options: Any
    ) -> None:
        fields = {"grant_type": _JWT_BEARER}
        token = SuppliedToken("assertion", assertion, is_jwt=True)
        super().__init__(fields, token, client_id=client_id, **options)


def _token_type(name: str, value: object) -> str:
    """Return the URI of a token type (RFC 8693 3)."""
    if value in _TOKEN_TYPE_NAMES:
        return f"{_TOKEN_TYPE}{value}"
    if not isinstance(value, str) or not URI.fullmatch(value):
        raise ConfigurationError(f"{name} must be a URI, or one of {', '.join(_TOKEN_TYPE_NAMES)}")
    return value
