"""The token in a header of the user's choice, as a proxy such as Google's IAP sends it."""

import re
from collections.abc import Callable

from machine_auth._common import options
from machine_auth._common.errors import InvalidRequestError, MissingTokenError

_ONE_TOKEN = re.compile(r"[ \t]*(?:bearer +)?(?!bearer[ \t]*$)([^ \t,]+)[ \t]*", re.IGNORECASE)


def reader_of(name: object) -> Callable[[str | None], str]:
    """Return a function that takes this header's value, and returns the token or raises."""
    options.header_name("token_header", name)

    def token_in(header: str | None) -> str:
        if not header:
            raise MissingTokenError("missing_token", f"the request has no {name} header")
        if found := _ONE_TOKEN.fullmatch(header):
            return found[1]
        raise InvalidRequestError("malformed_header", f"{name} does not hold exactly one token")

    return token_in
