"""Tokens that are bound to the caller's TLS certificate (RFC 8705)."""

import json
import re
from collections.abc import Mapping
from hashlib import sha256
from typing import Any
from urllib.parse import unquote

from joserfc.util import urlsafe_b64encode

from machine_auth._common import options
from machine_auth._common.errors import InvalidTokenError
from machine_auth._http.possession import CERTIFICATE_THUMBPRINT, Binding, ConfirmationMethod
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._keys.pem import UnusableKeyError, from_base64
from machine_auth._refresh.waiting import Waiting

_MAX_SIZE = 65_536
_PEM = re.compile(r"\s*+-----BEGIN CERTIFICATE-----([^-]*+)-----END CERTIFICATE-----")
_IS_BASE64 = re.compile(r"[A-Za-z0-9+/]++={0,2}").fullmatch
_ENVOY_TEXT = re.compile(r"(?:by|hash|cert|chain|subject|uri|dns)=", re.IGNORECASE)
_ENVOY_FIELD = re.compile(r'\s*+(\w++)=("(?:[^"\\]|\\.)*+"|[^",;]*+)([,;]|\Z)')
_ENVOY_NEXT_ELEMENT = re.compile(r",\s*+(?:by|hash)=", re.IGNORECASE)


class ClientCertificate(Binding):
    """Accepts tokens that are bound to the caller's TLS client certificate (RFC 8705).

    Pass this to the middleware as `binding`. A token with `cnf["x5t#S256"]` is then accepted only
    if the caller connected with that certificate.

    header: the header in which a proxy passes the certificate on. The proxy must overwrite whatever
        the caller sent there, because a certificate is public. By default, the certificate comes
        from the server's own TLS connection.
    required: whether to refuse tokens that are not bound.

    Envoy's text header must have one element. Envoy does not quote a certificate's URI and DNS
    names, so a name with a comma could forge another. Its JSON header may have several, and only
    the last counts, since the caller may have written the others.

    The header may hold percent-encoded PEM (nginx, AWS ALB), base64 DER (Caddy, Traefik, RFC 9440)
    or Envoy's own format.
    """

    def __init__(self, *, header: str | None = None, required: bool = False) -> None:
        name = None if header is None else HeaderName(options.header_name("header", header))
        self._machine_auth_method = _CertificateMethod(name, options.flag("required", required))


class _CertificateMethod(ConfirmationMethod):
    member = CERTIFICATE_THUMBPRINT

    def __init__(self, header: HeaderName | None, required: bool) -> None:
        self._header = header
        self.required = required

    def check(
        self, request: RequestView, thumbprint: str, token: str, now: float, leeway: float
    ) -> Waiting[None]:
        yield from ()  # there is nothing to wait for
        if self._header is None:
            digest, place = _hash_from_server(request.connection()), "the TLS connection"
        else:
            digest, place = _hash_from_proxy(request.header(self._header) or ""), self._header.text
        if digest is None:
            raise InvalidTokenError("wrong_binding", f"{place} has no client certificate")
        if urlsafe_b64encode(digest).decode() != thumbprint:
            raise InvalidTokenError(
                "wrong_binding", f"the certificate in {place} is not the token's"
            )


def _hash_from_server(connection: Mapping[str, Any]) -> bytes | None:
    if get_certificate := getattr(connection.get("gunicorn.socket"), "getpeercert", None):
        der = get_certificate(binary_form=True)
        return sha256(der).digest() if der else None
    tls = (connection.get("extensions") or {}).get("tls") or {}  # ASGI's TLS extension
    leaf = next(iter(tls.get("client_cert_chain") or ()), None) or connection.get("SSL_CLIENT_CERT")
    return _hash_of(leaf) if leaf else None


def _hash_from_proxy(header: str) -> bytes | None:
    if len(header) > _MAX_SIZE:
        return None
    if header.startswith("["):
        return _hash_from_envoy_json(header)
    if _ENVOY_TEXT.match(header):
        return _hash_from_envoy_text(header)
    leaf, *chain = unquote(header).split(",")
    # Traefik sends a chain in bare base64. Any other comma joins what the caller may have written.
    if chain and not all(map(_IS_BASE64, (leaf, *chain))):
        return None
    return _hash_of(leaf.strip(" :"))


def _hash_from_envoy_json(header: str) -> bytes | None:
    """Read the last element. The proxy next to us wrote it, and the caller may write the rest."""
    try:
        last_hop = json.loads(header)[-1]
    except (ValueError, IndexError, RecursionError):
        return None
    digest = last_hop.get("hash") if isinstance(last_hop, dict) else None
    return _from_hex(digest) if isinstance(digest, str) else None


def _hash_from_envoy_text(header: str) -> bytes | None:
    """Read a header with a single element, because there is no safe way to split it into hops.

    Envoy copies a certificate's URI and DNS names into the header without quoting them, so the
    caller can write what looks like a further field or a further element.
    """
    # This search ignores quotes on purpose. Where Envoy appends to the caller's own header, the
    # caller can open a quote in front of Envoy's element, and close it in a name.
    if _ENVOY_NEXT_ELEMENT.search(header):
        raise _several_envoy_elements()
    fields = []
    position = 0
    while position < len(header):
        field = _ENVOY_FIELD.match(header, position)
        if field is None:
            return None
        name, value, separator = field.groups()
        if separator == ",":
            raise _several_envoy_elements()
        fields.append((name.lower(), value.strip('"')))
        position = field.end()
    for name, value in fields:
        if name == "hash" and value:
            return _from_hex(value)
        if name == "cert":
            return _hash_of(unquote(value))
        if name in ("uri", "dns"):
            break  # the caller may have written everything from here on
    return None


def _several_envoy_elements() -> InvalidTokenError:
    return InvalidTokenError(
        "wrong_binding",
        "Envoy's text header has several elements, which a name in the caller's certificate can "
        "forge: set forward_client_cert_details to SANITIZE_SET, or have every hop use the JSON "
        "format",
    )


def _from_hex(digest: str) -> bytes | None:
    return bytes.fromhex(digest) if re.fullmatch(r"[0-9A-Fa-f]{64}", digest) else None


def _hash_of(pem_or_base64: str) -> bytes | None:
    pem = _PEM.match(pem_or_base64)
    try:
        der = from_base64(pem[1] if pem else pem_or_base64)
    except UnusableKeyError:
        return None
    return sha256(der).digest() if der else None
