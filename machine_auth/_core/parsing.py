"""Splits a token into its parts and decodes them. Nothing is trusted yet, and there is no I/O."""

import binascii
import functools
import json
import math
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, NamedTuple

from machine_auth._common.errors import InvalidTokenError
from machine_auth._core import clerk
from machine_auth._core.hints import malformed, not_finite, too_large

DEFAULT_MAX_TOKEN_SIZE = 32_768

_MAX_DEPTH = 64
_MAX_KEPT_HEADER = 512
# To the standard alphabet. The characters that only it allows become one that neither does.
_FROM_URLSAFE = bytes.maketrans(b"-_+/=", b"+/!!!")
# By length modulo 4: the padding, and the last characters that leave no unused bits set.
_ENDINGS = ((b"", b""), (b"===", b""), (b"==", b"AQgw"), (b"=", b"AEIMQUYcgkosw048"))
_AS_ARRAYS = bytes.maketrans(b"{}", b"[]")
_NO_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


class Header(NamedTuple):
    """All that we use of a header. It never supplies a key: jku, jwk, x5u and x5c are not read."""

    kind: str | None  # typ, as `media_type` spells it
    algorithm: str | None
    kid: str | None
    other_category: str | None


@dataclass(slots=True, repr=False)
class ParsedToken:
    """A well-formed token whose signature has not been checked."""

    header: Header
    payload: bytes
    claims: dict[str, Any]
    signed_part: bytes
    signature: bytes


class RawToken:
    """A token as it arrived. Its digest stands for it wherever it is remembered."""

    __slots__ = ("_parsed", "digest", "encoded", "text")

    def __init__(self, text: object, max_size: int) -> None:
        # These checks cost the same for a token of any size, so they come before the hash.
        if not isinstance(text, str):
            raise malformed(f"the token is a {type(text).__name__}, not a str")
        if len(text) > max_size:
            raise too_large(len(text), max_size)
        if not text.isascii():
            raise malformed("the token has characters outside ASCII")
        self.text = text
        self.encoded = text.encode()
        self.digest = sha256(self.encoded).digest()
        self._parsed: ParsedToken | None = None

    def parsed(self) -> ParsedToken:
        """Return the token's parts, or raise InvalidTokenError. It is parsed only once."""
        if self._parsed is None:
            self._parsed = parse(self.encoded)
        return self._parsed

    def is_jwt(self) -> bool:
        """Tell whether it is a well-formed JWT, whoever has signed it."""
        if b"." not in self.encoded:
            return False
        try:
            self.parsed()
        except InvalidTokenError:
            return False
        return True


def unverified_claims(token: object) -> dict[str, Any]:
    """Return what a token says of itself. Never let anyone in on the strength of it."""
    return RawToken(token, DEFAULT_MAX_TOKEN_SIZE).parsed().claims


def parse(token: bytes) -> ParsedToken:
    """Split and decode a compact JWS (RFC 7515 7.1), or raise InvalidTokenError."""
    signed_part, _, signature_segment = token.rpartition(b".")
    header_segment, dot, payload_segment = signed_part.partition(b".")
    if not dot or payload_segment.find(b".") >= 0:
        clerk.refuse_if_opaque(token)
        raise malformed("a JWT has three parts with a dot between them")
    is_short = len(header_segment) <= _MAX_KEPT_HEADER
    header = (_kept_header if is_short else _parse_header)(header_segment)
    signature = _decode("signature", signature_segment)
    payload = _decode("payload", payload_segment)
    return ParsedToken(header, payload, json_object("payload", payload), signed_part, signature)


def media_type(typ: str) -> str:
    """RFC 7515 4.1.9: case does not count, and "application/" is implied."""
    return typ.lower().removeprefix("application/")


def header_members(segment: bytes) -> dict[str, Any]:
    """Decode a header. Beyond `Header`, that is only for a DPoP proof, which brings its own key."""
    return json_object("header", _decode("header", segment))


def _parse_header(segment: bytes) -> Header:
    members = header_members(segment)
    if "crit" in members or "b64" in members:
        raise malformed("the header has crit or b64, and no JWS extension is supported")
    for name in ("typ", "kid"):
        if not isinstance(members.get(name, ""), str):
            raise malformed(f"{name} is not a string")
    algorithm = members.get("alg")
    return Header(
        media_type(members["typ"]) if "typ" in members else None,
        algorithm if isinstance(algorithm, str) else None,
        members.get("kid") or None,
        clerk.other_category(members),
    )


_kept_header = functools.lru_cache(2048)(_parse_header)  # an issuer repeats its header


def _decode(part: str, segment: bytes) -> bytes:
    """Refuse stray characters and unused bits, so that bytes have only one spelling."""
    padding, last_characters = _ENDINGS[len(segment) % 4]
    if not padding or segment[-1] in last_characters:
        try:
            return binascii.a2b_base64(segment.translate(_FROM_URLSAFE) + padding, strict_mode=True)
        except ValueError:
            pass
    raise malformed(f"the {part} is not unpadded base64url")


def _finite(literal: str) -> float:
    number = float(literal)
    if not math.isfinite(number):
        raise OverflowError
    return number


_decode_json = json.JSONDecoder(parse_float=_finite, parse_constant=_finite).raw_decode


def json_object(part: str, data: bytes) -> dict[str, Any]:
    """Read JSON strictly, or raise InvalidTokenError and name the part."""
    if data.count(b"{") + data.count(b"[") > _MAX_DEPTH and not _is_within_max_depth(data):
        raise malformed(f"the {part} is not JSON, or is nested more than {_MAX_DEPTH} deep")
    try:
        text = data.decode().strip(" \t\n\r")
        value, end = _decode_json(text)
        if "\\" in text and "\\u" in text:  # the first search is the quicker by far
            json.dumps(value, ensure_ascii=False).encode()  # fails on half a surrogate pair
        if end == len(text) and isinstance(value, dict):
            return value
    except OverflowError:
        raise not_finite(part) from None
    except (ValueError, RecursionError):
        pass  # raised below, so that the error keeps no link to the token's text
    raise malformed(f"the {part} is not a JSON object in UTF-8")


def _is_within_max_depth(data: bytes) -> bool:
    """Look at the brackets outside strings: the decoder would go far deeper before it gave up."""
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_AS_ARRAYS, _NO_STRUCTURE)
    brackets = b"".join(marks.split(b'"')[::2])
    for _ in range(_MAX_DEPTH):
        if b"[" * (_MAX_DEPTH + 1) in brackets or b"[]" not in brackets:
            break
        brackets = brackets.replace(b"[]", b"")  # takes off the innermost level
    return not brackets
