"""The `api_key_header` option: where a request without a token may have an API key."""

import hashlib
import re

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError, MissingTokenError
from machine_auth._core import hints
from machine_auth._core.issuers import Issuers
from machine_auth._core.registry import PresentedKey
from machine_auth._http.request import AUTHORIZATION, HeaderName, RequestView
from machine_auth._refresh.waiting import Waiting

_WORD_BEFORE_KEY = re.compile(r"^[A-Za-z0-9_-]+ +")


def checked_api_key_header(name: object, issuers: Issuers) -> HeaderName:
    """Check the option. A stand-in for a verifier has no issuers, and is let pass."""
    header = HeaderName(options.header_name("api_key_header", name))
    if (issuers.fixed or issuers.tenants) and not issuers.has_registry:
        raise ConfigurationError(
            "api_key_header is set, but no verifier lists any keys: give the verifier "
            "registry=MachineRegistry(...). A tenant's verifier does not count"
        )
    return header


def presented_key(
    request: RequestView, header: HeaderName, no_token: MissingTokenError
) -> PresentedKey:
    """Return what the header holds, bare or after one word. If it is empty, raise `no_token`."""
    if key := _WORD_BEFORE_KEY.sub("", (request.header(header) or "").strip(" \t")):
        return PresentedKey(key)
    no_token.hint += f", and {header.text} holds no API key"
    raise no_token


def require_listed(key: PresentedKey, header: HeaderName | None, issuers: Issuers) -> Waiting[None]:
    """Raise unless a registry lists the key, so that a user's own `verify` sees no other value."""
    digest = hashlib.sha256(key.encode(errors="backslashreplace")).digest()
    if (yield from issuers.issuer_of_api_key(digest, may_wait=True)) is not None:
        return
    # What else this header holds may be a person's password, which is for the app to judge.
    if header is not None and header.asgi_key == AUTHORIZATION.asgi_key:
        raise MissingTokenError(
            "missing_token", "the Authorization header holds neither a token nor a listed API key"
        )
    raise hints.unknown_api_key()
