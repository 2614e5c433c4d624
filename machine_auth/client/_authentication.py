"""How an OAuth client proves who it is: by a secret, a key or a token from its platform."""

import re
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote_plus

from machine_auth._calls.credentials import SECRET_METHODS, Credentials, secret_credentials
from machine_auth._common import options, pasted
from machine_auth._common.errors import ConfigurationError
from machine_auth.client._assertion import JWT_ASSERTION, SignedAssertions, assertion_credentials
from machine_auth.client._supplied import SuppliedText, SuppliedToken

URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:[!-~]+")
_BASIC_ADVICE = (
    ". Some issuers misread a client id or secret with characters such as +, / or = in the Basic "
    'header: if yours are right, try auth_method="client_secret_post"'
)


class Authentication(NamedTuple):
    """The credentials for one request, and what to add to the error if the issuer refuses them."""

    credentials: Credentials
    advice: str = ""


def client_authentication(
    client_id: object,
    *,
    client_secret: object,
    private_key: object,
    key_id: object,
    certificate: object,
    client_assertion: object,
    client_assertion_type: object,
    auth_method: str | None,
    assertion_audience: str,
    assertion_typ: object,
    is_required: bool,
) -> Callable[[], Authentication]:
    """Check the options, and return the function that authenticates each request."""
    ways = {
        "client_assertion": client_assertion,
        "client_secret": client_secret,
        "private_key": private_key,
    }
    given = [name for name, value in ways.items() if value is not None]
    if len(given) > 1 or (is_required and not given):
        raise ConfigurationError(
            "give exactly one of client_assertion, client_secret or private_key, and None (not an "
            "empty string) for the others"
        )
    for name, value, needed in (
        ("key_id", key_id, "private_key"),
        ("certificate", certificate, "private_key"),
        ("assertion_typ", assertion_typ, "private_key"),
        ("client_assertion_type", client_assertion_type, "client_assertion"),
    ):
        if value is not None and needed not in given:
            raise ConfigurationError(f"{name} can only be used with {needed}")
    methods = ("private_key_jwt",) if client_secret is None else SECRET_METHODS
    if auth_method is not None and not (given and auth_method in methods):
        raise ConfigurationError(
            f"auth_method must be {' or '.join(SECRET_METHODS)} with client_secret, "
            "or private_key_jwt with private_key or client_assertion"
        )

    client_id = None if client_id is None else pasted.unquoted("client_id", client_id)
    if client_assertion is not None:
        return _by_supplied_assertion(client_id, client_assertion, client_assertion_type)
    if not given:
        fields = {} if client_id is None else {"client_id": client_id}
        return lambda: Authentication(Credentials(fields, headers={}, secrets=()))
    if client_id is None:
        raise ConfigurationError(f"client_id must be given with {given[0]}")
    if client_secret is not None:
        return _by_secret(client_id, client_secret, auth_method or "client_secret_basic")
    assertions = SignedAssertions(
        client_id,
        audience=assertion_audience,
        private_key=private_key,
        key_id=key_id,
        certificate=certificate,
        typ=assertion_typ,
    )
    return lambda: Authentication(assertions.credentials())


def _by_supplied_assertion(
    client_id: str | None, function: object, given_type: object
) -> Callable[[], Authentication]:
    kind = JWT_ASSERTION if given_type is None else given_type
    if not isinstance(kind, str) or not URI.fullmatch(kind):
        raise ConfigurationError(f"client_assertion_type must be a URI, such as {JWT_ASSERTION}")
    # Another type may be a JWT too, as SPIFFE's is, but need not be, as SAML's is not.
    assertion = SuppliedToken("client_assertion", function, is_jwt="jwt" in kind.lower())
    return lambda: Authentication(assertion_credentials(client_id, kind, assertion.get()))


def _by_secret(client_id: str, given: object, method: str) -> Callable[[], Authentication]:
    if callable(given):
        supplied = SuppliedText("client_secret", given, "secret")
        return lambda: _with_secret(client_id, supplied.get(), method)
    authentication = _with_secret(client_id, options.text("client_secret", given), method)
    return lambda: authentication


def _with_secret(client_id: str, secret: str, method: str) -> Authentication:
    credentials = secret_credentials(client_id, secret, method)
    advice = pasted.suspicion("client_secret", secret)
    bare_secret = pasted.bare(secret)
    if advice and bare_secret:
        # The issuer may echo the secret without its quotes, or with the quotes escaped.
        credentials = credentials._replace(secrets=(*credentials.secrets, bare_secret))
    # RFC 6749 has both form-encoded in the Basic header, but some issuers do not decode them.
    needs_encoding = any(quote_plus(part) != part for part in (client_id, bare_secret))
    if method == "client_secret_basic" and needs_encoding:
        advice += _BASIC_ADVICE
    return Authentication(credentials, advice)
