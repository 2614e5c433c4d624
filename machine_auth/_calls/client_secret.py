"""How an OAuth client shows its secret (RFC 6749 2.3.1), for a token and for introspection."""

import base64
from typing import NamedTuple
from urllib.parse import quote_plus

from machine_auth._common import options

SECRET_METHODS = ("client_secret_basic", "client_secret_post")


class Credentials(NamedTuple):
    """What a request gains. `secrets` has each form in which a reply might echo one."""

    fields: dict[str, str]
    headers: dict[str, str]
    secrets: tuple[str, ...]


def secret_credentials(client_id: str, client_secret: object, method: str) -> Credentials:
    """Check the secret, and encode it for one of the `SECRET_METHODS`."""
    secret = options.text("client_secret", client_secret)
    pair = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
    forms = (pair, quote_plus(secret), secret)
    if method == "client_secret_basic":
        return Credentials({}, {"Authorization": f"Basic {pair}"}, forms)
    return Credentials({"client_id": client_id, "client_secret": secret}, {}, forms)
