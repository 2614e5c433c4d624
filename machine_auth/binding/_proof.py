"""Checks a DPoP proof against its request (RFC 9449 4.3), in all but whether it is a replay.

There is no I/O here, and no clock. The time is passed in.
"""

import functools
import re
from dataclasses import dataclass
from hashlib import sha256
from typing import Any
from urllib.parse import unquote, urlsplit

from joserfc.util import urlsafe_b64encode

from machine_auth._common.errors import InvalidTokenError
from machine_auth._common.text import quoted
from machine_auth._common.times import is_time
from machine_auth._common.urls import shown
from machine_auth._core.parsing import ParsedToken, header_members, parse
from machine_auth._keys.jwk import import_key
from machine_auth._keys.key_set import KeySet
from machine_auth._keys.pem import UnusableKeyError

_MAX_SIZE = 8192
_PLAIN_PATH = re.compile(r"/[^%?#]*")  # Such a path reads the same whether or not it is decoded.
_DEFAULT_PORTS = {"http": 80, "https": 443}
_HTTP_SCHEMES = {"ws": "http", "wss": "https"}  # A WebSocket's handshake is an HTTP request.


@dataclass(frozen=True, slots=True)
class ExpectedClaims:
    """What a proof must say. A token endpoint has no token yet, and so omits the last two."""

    method: str
    base_url: str
    path: str
    earliest: float  # This and `latest` are the bounds for `iat`.
    latest: float
    token_hash: bytes | None = None
    thumbprint: str | None = None  # The token's `cnf.jkt`.


@dataclass(frozen=True, slots=True)
class Proof:
    """A proof that has passed every check except the one for a replay."""

    thumbprint: str
    issued_at: float
    replay_id: bytes  # What a replay store remembers the proof by.


@dataclass(frozen=True, slots=True)
class _ProofKey:
    """The public key in a proof's header."""

    as_set: KeySet
    thumbprint: str


@dataclass(frozen=True, slots=True)
class _Origin:
    scheme: str
    username: str | None
    host: str | None
    port: int | None


@dataclass(frozen=True, slots=True)
class _NormalisedURL:
    origin: _Origin | None  # None if the URL could not be parsed.
    path: str
    path_without_dot_segments: str


def checked_proof(header: str | None, expected: ExpectedClaims) -> Proof:
    """Return the proof in a DPoP header, or raise InvalidTokenError."""
    proof = _parsed(header)
    header_segment, _, _ = proof.signed_part.partition(b".")
    key = _key_in(header_segment)
    if expected.thumbprint not in (None, key.thumbprint):
        raise InvalidTokenError("wrong_binding", "the proof's key is not the token's")
    claims = proof.claims
    _check_claims(claims, expected)
    algorithm = proof.header.algorithm
    if algorithm is None or not key.as_set.signed(
        None, algorithm, proof.signed_part, proof.signature
    ):
        raise _invalid(f"its own key did not sign it with {quoted(algorithm)}")
    # The hash gives every id the same size, and the thumbprint keeps one caller from using up
    # another's jti. Redis holds these ids, so the formula is part of the stored format.
    replay_id = sha256(f"{key.thumbprint}.{claims['jti']}".encode()).digest()[:16]
    return Proof(thumbprint=key.thumbprint, issued_at=claims["iat"], replay_id=replay_id)


def _parsed(header: str | None) -> ParsedToken:
    if not header or "," in header:  # Repeated headers reach us joined with commas.
        raise _invalid("the request must have exactly one DPoP header")
    if len(header) > _MAX_SIZE or not header.isascii():
        raise _invalid(f"it is not ASCII of at most {_MAX_SIZE} characters")
    try:
        proof = parse(header.strip(" \t").encode())
    except InvalidTokenError as error:
        raise _invalid(f"it is not a well-formed JWT ({error.code})") from None
    if proof.header.kind != "dpop+jwt":
        raise _invalid(f"typ is {quoted(proof.header.kind)}, not dpop+jwt")
    return proof


@functools.lru_cache(1024)  # A caller sends the same header with every proof.
def _key_in(header_segment: bytes) -> _ProofKey:
    try:
        key = import_key(header_members(header_segment).get("jwk"))
    except UnusableKeyError as reason:
        raise _invalid(f"its jwk is unusable: {reason}") from None
    return _ProofKey(KeySet([key]), key.material.thumbprint())


def _check_claims(claims: dict[str, Any], expected: ExpectedClaims) -> None:
    for name in ("jti", "htm", "htu"):
        if not claims.get(name) or not isinstance(claims[name], str):
            raise _invalid(f"{name} is missing, or not a string")
    if claims["htm"] != expected.method:
        raise _invalid(f"htm is {quoted(claims['htm'])}, not {quoted(expected.method)}")
    if not _htu_matches(claims["htu"], expected.base_url, expected.path):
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


def _htu_matches(htu: str, base_url: str, path: str) -> bool:
    """Tell whether `htu` is the URL of the request, leaving any query and fragment aside."""
    if htu == base_url + path and _PLAIN_PATH.fullmatch(path):
        return True  # Nearly every caller writes it like this.
    base, claimed = _normalised(base_url), _normalised(htu)
    prefix = base.path.removesuffix("/")
    # Dot segments in the request's own path are not resolved, since a router may not do so either.
    accepted_paths = {prefix + path}
    if path in ("", "/"):
        accepted_paths.add(prefix or "/")  # The app's root may be written with no final slash.
    return claimed.origin == base.origin and (
        claimed.path in accepted_paths or claimed.path_without_dot_segments in accepted_paths
    )


@functools.lru_cache(256)
def _normalised(url: str) -> _NormalisedURL:
    """Normalise a URL for comparison (RFC 3986 6.2.2, 6.2.3).

    The path is percent-decoded in full, because WSGI gives us the request's in no other form.
    """
    try:
        parts = urlsplit(url)
        scheme = _HTTP_SCHEMES.get(parts.scheme, parts.scheme)
        port = _DEFAULT_PORTS.get(scheme) if parts.port is None else parts.port
    except ValueError:
        return _NormalisedURL(origin=None, path="", path_without_dot_segments="")
    path = unquote(parts.path) or "/"
    origin = _Origin(scheme, parts.username, parts.hostname, port)
    return _NormalisedURL(origin, path, _without_dot_segments(path))


def _without_dot_segments(path: str) -> str:
    kept: list[str] = []
    for segment in path.split("/")[1:]:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    if path.endswith(("/.", "/..")):
        kept.append("")
    return "/" + "/".join(kept)


def _invalid(hint: str) -> InvalidTokenError:
    return InvalidTokenError("invalid_proof", f"the DPoP proof: {hint}")
