"""A token is encoded, hashed and parsed once, even if it passes through two verifiers."""

from hashlib import sha256
from typing import Any, TypeAlias

from machine_auth._core.hints import malformed, too_large
from machine_auth._core.parsing import Token, parse

DEFAULT_MAX_TOKEN_SIZE = 32_768
DIGEST_SIZE = 32

# The digest, which stands for the token wherever it is remembered, and the token as far as read.
Reading: TypeAlias = tuple[bytes, bytes | Token]


class Routed(str):
    """A token on its way to its issuer's `verify`. To a user's subclass it is a plain string."""

    __slots__ = ("reading",)
    reading: Reading

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def read(token: object, max_size: int) -> Reading:
    """Apply the checks that cost the same at any size, then hash the token."""
    if not isinstance(token, str):
        raise malformed(f"the token is a {type(token).__name__}, not a str")
    if len(token) > max_size:
        raise too_large(len(token), max_size)
    if type(token) is Routed:
        return token.reading
    if not token.isascii():
        raise malformed("the token has characters outside ASCII")
    encoded = token.encode()
    return sha256(encoded).digest(), encoded


def parsed(given: bytes | Token) -> Token:
    """Finish reading a token."""
    return given if isinstance(given, Token) else parse(given)


def unverified_claims(token: object) -> dict[str, Any]:
    """Return what a token says of itself. Never let anyone in on the strength of it."""
    return parsed(read(token, DEFAULT_MAX_TOKEN_SIZE)[1]).claims
