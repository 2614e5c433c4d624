"""Whether a DPoP proof fits its request (RFC 9449 4.3). No I/O and no clock: time is passed in."""

import functools
import re
from hashlib import sha256
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from joserfc.util import urlsafe_b64encode

from machine_auth._common.errors import InvalidTokenError
from machine_auth._common.text import quoted
from machine_auth._common.times import is_time
from machine_auth._common.urls import shown
from machine_auth._core.parsing import Token, header_members, parse
from machine_auth._keys.jwk import import_key
from machine_auth._keys.key_set import KeySet
from machine_auth._keys.pem import UnusableKeyError

_MAX_SIZE = 8192
_IS_PLAIN = re.compile(r"/[^%?#]*").fullmatch
_DEFAULT_PORTS = {"http": 80, "https": 443}
_HTTP_SCHEMES = {"ws": "http", "wss": "https"}  # of a WebSocket's handshake


class Expected(NamedTuple):
    """What a proof must say. At a token endpoint there is no token yet, and so no key."""

    method: str
    base_url: str
    path: str
    earliest: float
    latest: float
    token_hash: bytes | None = None
    thumbprint: str | None = None


class Proof(NamedTuple):
    """One that has passed every check but that for a replay."""

    thumbprint: str
    issued_at: float
    name: bytes  # of one size, and never that of another key's proof


def checked_proof(header: str | None, expected: Expected) -> Proof:
    """Return the proof in a DPoP header, or raise InvalidTokenError."""
    proof = _parsed(header)
    keys, thumbprint = _key_in(proof.signed_part.partition(b".")[0])
    if expected.thumbprint not in (None, thumbprint):
        raise InvalidTokenError("wrong_binding", "the proof's key is not the token's")
    claims = proof.claims
    _check_claims(claims, expected)
    algorithm = proof.header.algorithm
    if algorithm is None or not keys.signed(None, algorithm, proof.signed_part, proof.signature):
        raise _invalid(f"its own key did not sign it with {quoted(algorithm)}")
    name = sha256(f"{thumbprint}.{claims['jti']}".encode()).digest()[:16]
    return Proof(thumbprint, claims["iat"], name)


def _parsed(header: str | None) -> Token:
    if not header or "," in header:
        raise _invalid("the request must have exactly one DPoP header")
    if len(header) > _MAX_SIZE or not header.isascii():
        raise _invalid(f"it is not ASCII of at most {_MAX_SIZE} characters")
    try:
        proof = parse(header.strip(" \t").encode())
    except InvalidTokenError as error:
        raise _invalid(f"it is no well-formed JWT ({error.code})") from None
    if proof.header.kind != "dpop+jwt":
        raise _invalid(f"typ is {quoted(proof.header.kind)}, not dpop+jwt")
    return proof


@functools.lru_cache(1024)  # a client repeats its header
def _key_in(header_segment: bytes) -> tuple[KeySet, str]:
    try:
        key = import_key(header_members(header_segment).get("jwk"))
    except UnusableKeyError as reason:
        raise _invalid(f"its jwk is unusable: {reason}") from None
    return KeySet([key]), key.material.thumbprint()


def _check_claims(claims: dict[str, Any], expected: Expected) -> None:
    for name in ("jti", "htm", "htu"):
        if not claims.get(name) or not isinstance(claims[name], str):
            raise _invalid(f"{name} is missing, or not a string")
    if claims["htm"] != expected.method:
        raise _invalid(f"htm is {quoted(claims['htm'])}, not {quoted(expected.method)}")
    if not _names(claims["htu"], expected.base_url, expected.path):
        raise _invalid(
            f"htu is {shown(claims['htu'])}, not {quoted(expected.base_url + expected.path)}: "
            "base_url must be what callers use, with any prefix that a proxy or mount takes off"
        )
    if not is_time(claims.get("iat")):
        raise _invalid("iat is missing, or not a Unix time in seconds")
    if not expected.earliest <= claims["iat"] <= expected.latest:
        raise _invalid("iat is older than max_age, or ahead by more than leeway: check both clocks")
    token_hash = expected.token_hash
    if token_hash is not None and claims.get("ath") != urlsafe_b64encode(token_hash).decode():
        raise _invalid("ath is not the hash of this token")


def _names(htu: str, base_url: str, path: str) -> bool:
    if htu == base_url + path and _IS_PLAIN(path):  # as nearly every caller writes it
        return True
    origin, prefix, _ = _normalised(base_url)
    found, as_given, resolved = _normalised(htu)
    # The request's own dot segments stay: a router may not take it where they lead.
    base = prefix.removesuffix("/")
    wanted = {base + path, base or "/"} if path in ("", "/") else {base + path}  # a mount's root
    return found == origin and not wanted.isdisjoint((as_given, resolved))


@functools.lru_cache(256)
def _normalised(url: str) -> tuple[object, str, str]:
    """Return the origin, and the path with and without dot segments (RFC 3986 6.2.2, 6.2.3).

    Paths are decoded altogether, since WSGI gives us the request's in no other form.
    """
    try:
        parts = urlsplit(url)
        scheme = _HTTP_SCHEMES.get(parts.scheme, parts.scheme)
        port = _DEFAULT_PORTS.get(scheme) if parts.port is None else parts.port
    except ValueError:
        return None, "", ""
    path = unquote(parts.path) or "/"
    kept: list[str] = []
    for segment in path.split("/")[1:]:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    if path.endswith(("/.", "/..")):
        kept.append("")
    return (scheme, parts.username, parts.hostname, port), path, "/" + "/".join(kept)


def _invalid(hint: str) -> InvalidTokenError:
    return InvalidTokenError("invalid_proof", f"the DPoP proof: {hint}")
