"""A request as the authenticator sees it, and the token in its headers.

The caller can write all of every header that we parse. A comma or a second token is refused, so
that a value which a proxy adds cannot be confused with the caller's. `Host` and `X-Forwarded-For`
are never read.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import MutableMapping
from typing import Any

from machine_auth._common.errors import InvalidRequestError, MissingTokenError

# WSGI servers and Django join repeated headers with a comma. Within one header, a comma is
# followed by name=value, or stands in quotes (RFC 9110 11.4).
_SECOND_SCHEME = re.compile(r",[ \t]*(?:bearer$|[\w-]+ +[^ =])", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_ONE_TOKEN = re.compile(r"[ \t]*(?:bearer +)?(?!bearer[ \t]*$)([^ \t,]+)[ \t]*", re.IGNORECASE)


class HeaderName:
    """A header's name, as it is written, as ASGI gives it, and as WSGI and Django give it."""

    def __init__(self, name: str) -> None:
        self.text = name
        self.asgi_key = name.lower().encode()
        self.environ_key = "HTTP_" + name.upper().replace("-", "_")


AUTHORIZATION = HeaderName("Authorization")


class RequestView(ABC):
    """All that the authenticator may ask about a request. Each adapter implements this."""

    __slots__ = ()

    @abstractmethod
    def header(self, name: HeaderName) -> str | None:
        """Return the header's value. Repeated headers are joined by commas."""

    @abstractmethod
    def method(self) -> str:
        """Return the method. That of a WebSocket handshake is GET."""

    @abstractmethod
    def path(self) -> str:
        """Return the path below any mount prefix."""

    def paths(self) -> tuple[str, ...]:
        """Return `path`, and then any other that a router would make of it."""
        return (self.path(),)

    @abstractmethod
    def paths_for_rules(self) -> tuple[str, ...]:
        """Return every path that the request might be taken for. One too many lets no one in."""

    def format_suffix(self) -> str:
        """Return the path's DRF format suffix, such as .json, if its route confirms one."""
        return ""

    def path_for_proof(self) -> str:
        """Return the path that a DPoP proof must name. No other variant of it will do."""
        return self.path()

    @abstractmethod
    def connection(self) -> MutableMapping[str, Any]:
        """Return the ASGI scope or the WSGI environ, where a server puts the client certificate."""

    def is_automatic_options(self) -> bool:
        """Tell whether this is an OPTIONS request that the framework answers without a view."""
        return False


def bearer_token(header: str | None) -> str:
    """Return the token in an Authorization header (RFC 6750 2.1), or raise.

    No hint quotes the header, because it may hold someone's password.
    """
    if not header:
        raise MissingTokenError("missing_token", "the request has no Authorization header")
    scheme, _, token = header.strip(" \t").partition(" ")
    if scheme.lower() != "bearer":
        if _SECOND_SCHEME.search(_QUOTED.sub('""', header)):
            raise InvalidRequestError("malformed_header", "there are several Authorization headers")
        if scheme.lower() == "dpop":
            raise MissingTokenError(
                "missing_token",
                "the Authorization header has the DPoP scheme: give the middleware "
                "binding=DPoP(...), or have the caller drop dpop=True",
            )
        raise MissingTokenError(
            "missing_token", "the Authorization header does not start with Bearer and a space"
        )
    token = token.lstrip(" ")
    if not token:
        raise InvalidRequestError("malformed_header", "no token follows Bearer")
    if " " in token or "," in token or "\t" in token:
        raise InvalidRequestError(
            "malformed_header", "there are several tokens, or several Authorization headers"
        )
    return token


def token_in_custom_header(header: str | None, name: HeaderName) -> str:
    """Return the token in the header that `token_header` names, bare or after Bearer, or raise."""
    if not header:
        raise MissingTokenError("missing_token", f"the request has no {name.text} header")
    if found := _ONE_TOKEN.fullmatch(header):
        return found[1]
    raise InvalidRequestError("malformed_header", f"{name.text} does not hold exactly one token")
