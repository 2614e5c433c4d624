"""From a string to a token's parts. Nothing here is trusted yet, and nothing does I/O."""

import binascii
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from machine_auth._common.errors import InvalidTokenError
from machine_auth._common.text import quoted
from machine_auth._core.clerk import MACHINE_CATEGORY, OPAQUE_PREFIXES

DEFAULT_MAX_TOKEN_SIZE = 32_768
_MAX_DEPTH = 64
_CONTAINERS = (dict, list)
_TYPES = ("jwt", "jose", "at+jwt")
# To the standard alphabet. The characters that only it allows become one that neither does.
_FROM_URLSAFE = bytes.maketrans(b"-_+/=", b"+/!!!")


class Header(NamedTuple):
    """All that we use of a header. It never supplies a key: jku, jwk, x5u and x5c are not read."""

    algorithm: str | None
    kid: str | None
    other_category: str | None  # shown, if Clerk's `cat` marks some other kind of token


@dataclass(slots=True, repr=False)
class Token:
    """A well-formed token whose signature has not been checked."""

    header_segment: bytes
    header: Header
    payload: bytes
    claims: dict[str, Any]
    signed_part: bytes
    signature: bytes


def encode(token: object, max_size: int) -> bytes:
    """Apply the checks that cost the same at any size, and return the token's bytes."""
    if not isinstance(token, str):
        raise _malformed(f"the token is a {type(token).__name__}, not a str")
    if len(token) > max_size:
        raise InvalidTokenError(
            "token_too_large",
            f"the token has {len(token)} characters; max_token_size is {max_size}",
        )
    if not token.isascii():
        raise _malformed("the token has characters outside ASCII")
    return token.encode()


def parse(token: bytes, known_headers: Mapping[bytes, Header]) -> Token:
    """Split and decode a compact JWS (RFC 7515 7.1), or raise InvalidTokenError."""
    segments = token.split(b".", 3)
    if len(segments) != 3:
        if token[:4].decode().startswith(OPAQUE_PREFIXES):
            raise InvalidTokenError(
                "opaque_token",
                "this is an opaque Clerk token or a secret key, and a JWT is needed: mint one "
                'through POST /v1/m2m_tokens with token_format "jwt", as ClerkTokens does',
            )
        raise _malformed("a JWT has three parts with a dot between them")
    header_segment, payload_segment, signature_segment = segments
    header = known_headers.get(header_segment) or _parse_header(header_segment)
    signature = _decode("signature", signature_segment)
    payload = _decode("payload", payload_segment)
    claims = _json_object("payload", payload)
    signed_part = token[: -len(signature_segment) - 1]
    return Token(header_segment, header, payload, claims, signed_part, signature)


def unverified_claims(token: object, max_size: int = DEFAULT_MAX_TOKEN_SIZE) -> dict[str, Any]:
    """Return what a token says of itself. Never let anyone in on the strength of it."""
    return parse(encode(token, max_size), {}).claims


def _parse_header(segment: bytes) -> Header:
    members = _json_object("header", _decode("header", segment))
    if "crit" in members or "b64" in members:
        raise _malformed("the header has crit or b64, and no JWS extension is supported")
    kind = members.get("typ", "JWT")
    # RFC 7515 4.1.9: "application/" is implied, so both spellings name one type.
    if not isinstance(kind, str) or kind.lower().removeprefix("application/") not in _TYPES:
        raise _malformed(f"typ is {quoted(kind)}; expected JWT, JOSE or at+jwt")
    if not isinstance(members.get("kid", ""), str):
        raise _malformed("kid is not a string")
    algorithm = members.get("alg")
    category = members.get("cat", MACHINE_CATEGORY)
    return Header(
        algorithm if isinstance(algorithm, str) else None,
        members.get("kid"),
        None if category == MACHINE_CATEGORY else quoted(category),
    )


def _decode(part: str, segment: bytes) -> bytes:
    standard = segment.translate(_FROM_URLSAFE) + b"=" * (-len(segment) % 4)
    try:
        data = binascii.a2b_base64(standard)
    except ValueError:
        data = b""
    # The round trip refuses stray characters and spare bits, so bytes have only one spelling.
    if binascii.b2a_base64(data, newline=False) != standard:
        raise _malformed(f"the {part} is not unpadded base64url")
    return data


def _finite(literal: str) -> float:
    number = float(literal)
    if not math.isfinite(number):
        raise OverflowError
    return number


_decode_json = json.JSONDecoder(parse_float=_finite, parse_constant=_finite).decode


def _json_object(part: str, data: bytes) -> dict[str, Any]:
    try:
        value = _decode_json(data.decode())
        if b"\\u" in data:
            json.dumps(value, ensure_ascii=False).encode()  # fails on half a surrogate pair
    except OverflowError:
        code = "invalid_claim" if part == "payload" else "malformed_token"
        raise InvalidTokenError(code, f"the {part} holds a number that is not finite") from None
    except (ValueError, RecursionError):
        value = None  # raised below, so that the error keeps no link to the token's text
    if not isinstance(value, dict):
        raise _malformed(f"the {part} is not a JSON object in UTF-8, at most {_MAX_DEPTH} deep")
    if data.count(b"{") + data.count(b"[") > _MAX_DEPTH and _is_too_deep(value):
        raise _malformed(f"the {part} is nested more than {_MAX_DEPTH} deep")
    return value


def _is_too_deep(value: object) -> bool:
    level: list[Any] = [value]
    for _ in range(_MAX_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if type(child) in _CONTAINERS
        ]
    return bool(level)


def _malformed(hint: str) -> InvalidTokenError:
    return InvalidTokenError("malformed_token", hint)
