"""How we identify ourselves to an issuer, both to get a token and to ask about one."""

import base64
from typing import NamedTuple
from urllib.parse import quote_plus

import httpx

from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.pasted import has_surrogates

SECRET_METHODS = ("client_secret_basic", "client_secret_post")  # RFC 6749 2.3.1
CLERK_API_URL = "https://api.clerk.com"


class Credentials(NamedTuple):
    """The form fields and headers to add to a request.

    `secrets` holds each form in which a reply might echo the secret, so that it can be hidden.
    """

    fields: dict[str, str]
    headers: dict[str, str]
    secrets: tuple[str, ...]


def secret_credentials(client_id: str, client_secret: object, method: str) -> Credentials:
    """Check the secret, and encode it for one of the `SECRET_METHODS`."""
    secret = options.text("client_secret", client_secret)
    if has_surrogates(secret):
        raise ConfigurationError("client_secret has bytes that are not UTF-8")
    pair = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
    forms = (pair, quote_plus(secret), secret)
    if method == "client_secret_basic":
        return Credentials({}, {"Authorization": f"Basic {pair}"}, forms)
    return Credentials({"client_id": client_id, "client_secret": secret}, {}, forms)


def clerk_endpoint(
    api_url: str, name: str, allow_http: bool = False, allowed_by: str | None = None
) -> httpx.URL:
    """Return the URL of one of Clerk's endpoints. `api_url` may end in /v1 or not."""
    base = urls.trusted_url("api_url", api_url, allow_http=allow_http, allowed_by=allowed_by)
    return base.copy_with(path=f"{base.path.rstrip('/').removesuffix('/v1')}/v1/{name}")
