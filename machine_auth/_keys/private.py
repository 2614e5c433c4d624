"""A caller's private key and its certificate, read in every form in which a public key is."""

from collections.abc import Mapping
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_der_private_key
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, JWKRegistry, Key, OKPKey, RSAKey

from machine_auth._keys.jwk import document_or_pem
from machine_auth._keys.pem import UNREADABLE, UnusableKeyError, key_text, pem_blocks


def import_private_key(source: object) -> Key:
    """Read a PEM or a JWK, or raise UnusableKeyError."""
    content = document_or_pem(source)
    # A library's own message may quote the key, so none is passed on.
    try:
        return _from_jwk(content) if isinstance(content, Mapping) else _from_pem(content)
    except (JoseError, LookupError, TypeError, *UNREADABLE):
        raise UnusableKeyError("it holds no private key that can be read") from None


def certificate_of(key: Key, source: object) -> x509.Certificate | None:
    """Find the key's certificate in a chain. Raise UnusableKeyError if that cannot be read."""
    if not isinstance(source, str | bytes):
        raise UnusableKeyError(f"it is a {type(source).__name__}, not a str or bytes")
    blocks = [each for each in pem_blocks(key_text(source)) if each.may_be("CERTIFICATE")]
    if not blocks:
        raise UnusableKeyError("it has no BEGIN CERTIFICATE line")
    try:
        chain = [x509.load_der_x509_certificate(each.der()) for each in blocks]
        return next((each for each in chain if each.public_key() == key.public_key), None)
    except UNREADABLE:
        raise UnusableKeyError("it holds no certificate that can be read") from None


def _from_jwk(jwk: Mapping[str, Any]) -> Key:
    key = JWKRegistry.import_key(dict(jwk))
    if not key.is_private:
        raise UnusableKeyError("it is a public key")
    return key


def _from_pem(text: str) -> Key:
    if "BEGIN ENCRYPTED" in text or "4,ENCRYPTED" in text:
        raise UnusableKeyError("it is encrypted: decrypt it with openssl pkey -in FILE")
    if "BEGIN OPENSSH" in text:
        raise UnusableKeyError("it is in OpenSSH's format, and not PKCS#8")
    blocks = [each for each in pem_blocks(text) if each.may_be("PRIVATE KEY")]
    if not blocks:
        raise UnusableKeyError("it holds only a public key or a certificate")
    loaded = load_der_private_key(blocks[0].der(), password=None)
    if isinstance(loaded, rsa.RSAPrivateKey):
        return RSAKey.import_key(loaded)
    if isinstance(loaded, ec.EllipticCurvePrivateKey):
        key = ECKey.import_key(loaded)
        key.as_dict()  # This raises for a curve that JOSE does not define.
        return key
    if isinstance(loaded, ed25519.Ed25519PrivateKey):
        return OKPKey.import_key(loaded)
    raise UnusableKeyError("it is a key of another type")
