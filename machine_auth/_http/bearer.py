"""The token in an Authorization header (RFC 6750 2.1)."""

import re

from machine_auth._common.errors import InvalidRequestError, MissingTokenError

# WSGI servers and Django join repeated headers with a comma. Within one header, a comma is
# followed by name=value, or stands in quotes (RFC 9110 11.4).
_SECOND_SCHEME = re.compile(r",[ \t]*(?:bearer$|[\w-]+ +[^ =])", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')


def bearer_token(header: str | None) -> str:
    """Return the token, or raise. No hint quotes the header: it may be someone's password."""
    if not header:
        raise MissingTokenError("missing_token", "the request has no Authorization header")
    scheme, _, token = header.partition(" ")
    if scheme == "Bearer" and token and not (" " in token or "," in token or "\t" in token):
        return token  # as nearly every caller writes it
    return _token_in_unusual(header)


def _token_in_unusual(header: str) -> str:
    scheme, _, token = header.strip(" \t").partition(" ")
    if scheme.lower() != "bearer":
        if _SECOND_SCHEME.search(_QUOTED.sub('""', header)):
            raise InvalidRequestError("malformed_header", "there are several Authorization headers")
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
