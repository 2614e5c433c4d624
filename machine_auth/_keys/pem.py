"""PEM keys and certificates, read as people paste them, turned into JWKs."""

import base64
import contextlib
import re
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa, x448, x25519
from cryptography.hazmat.primitives.serialization import (
    load_der_private_key,
    load_der_public_key,
    load_pem_public_key,
)

from machine_auth._common.text import decoded, unwrapped

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----((?:[^-]++|-(?!----))*+)-----END \1-----")
_HEADER_LINE = re.compile(r"^[\w-]+:.*", re.MULTILINE)  # RFC 1421 4.6
_PRIVATE_BLOCK = re.compile(r"BEGIN [A-Z ]{0,20}PRIVATE KEY")
_OPENSSH = re.compile(r"(?:sk-)?(?:ssh|ecdsa-sha2)-\S+ AAAA|---- BEGIN SSH2 PUBLIC KEY")
# The look-behind keeps a long run of backslashes from being scanned again from each of them.
_ESCAPED_LINE_BREAK = re.compile(r"(?<!\\)\\++[nr]")
_SPACE_OR_QUOTE = re.compile(r"""[\s"']""")
_CURVES = {"secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}
_OKP_CURVES: dict[str, Any] = {
    "Ed25519": ed25519.Ed25519PublicKey,
    "Ed448": ed448.Ed448PublicKey,
    "X25519": x25519.X25519PublicKey,
    "X448": x448.X448PublicKey,
}
# What cryptography raises for bytes that are not what it was asked to load. It warns of a faulty
# certificate, which is raised where warnings are errors.
UNREADABLE = (ValueError, UnsupportedAlgorithm, InternalError, x509.InvalidVersion, UserWarning)


class UnusableKeyError(Exception):
    """A key or key set cannot be used. The message says why, and holds no key material."""


PRIVATE_KEY = "it is a private key, which must stay with the issuer: give the public key"


class Block(NamedTuple):
    """One PEM block. A body that came without its BEGIN and END lines has no label."""

    label: str | None
    body: str

    def may_be(self, kind: str) -> bool:
        """Tell whether the label allows for this kind of content, such as "PRIVATE KEY"."""
        return self.label is None or self.label.endswith(kind)

    def der(self) -> bytes:
        """Decode the body, however its line breaks were written."""
        lines = _ESCAPED_LINE_BREAK.sub("\n", self.body)
        return from_base64(_SPACE_OR_QUOTE.sub("", _HEADER_LINE.sub("", lines)))


def key_text(source: str | bytes) -> str:
    """Return the text of a key. A whole PEM or JWK may be in base64, to fit into a variable."""
    if not (text := unwrapped(source)):
        raise UnusableKeyError("it is empty")
    with contextlib.suppress(UnusableKeyError):
        inner = decoded(Block(None, text).der())
        if "-----BEGIN" in inner or unwrapped(inner).startswith("{"):
            return inner
    return decoded(source)


def pem_blocks(text: str) -> list[Block]:
    """Split the text into its blocks, or take it for one bare body."""
    if "-----BEGIN" not in text:
        return [Block(None, unwrapped(text))]
    blocks = [Block(*found) for found in _BLOCK.findall(text)]
    if not blocks:
        raise UnusableKeyError("the PEM is cut short or damaged: its END line is missing")
    return blocks


def jwks_from_pem(text: str) -> list[dict[str, Any]]:
    """Read the public keys in PEM blocks, or in one bare base64 body."""
    if "-----BEGIN" not in text and _OPENSSH.match(unwrapped(text)):
        raise UnusableKeyError(
            "it is an OpenSSH public key: convert it with ssh-keygen -e -m PKCS8 -f FILE"
        )
    if _PRIVATE_BLOCK.search(text):
        raise UnusableKeyError(PRIVATE_KEY)
    blocks = pem_blocks(text)
    keys = [each for each in blocks if each.label != "CERTIFICATE"]
    chain = [each for each in blocks if each.label == "CERTIFICATE"]
    # The rest of a chain are authorities, which must not sign tokens.
    return [jwk_from_der(each.der()) for each in keys + chain[:1]]


def jwk_from_der(der: bytes) -> dict[str, Any]:
    """Read a public key or a certificate. Whether the key is fit for use is decided later."""
    key = _public_key_in(der)
    if isinstance(key, rsa.RSAPublicKey):
        numbers = key.public_numbers()
        return {"kty": "RSA", "n": _encoded(numbers.n), "e": _encoded(numbers.e)}
    if isinstance(key, ec.EllipticCurvePublicKey):
        point, bits, name = key.public_numbers(), key.key_size, key.curve.name
        x, y = _encoded(point.x, bits), _encoded(point.y, bits)
        return {"kty": "EC", "crv": _CURVES.get(name, name), "x": x, "y": y}
    for name, kind in _OKP_CURVES.items():
        if isinstance(key, kind):
            raw = key.public_bytes_raw()
            return {"kty": "OKP", "crv": name, "x": base64.b64encode(raw).decode()}
    raise UnusableKeyError("it holds no RSA, EC or Ed25519 public key or certificate")


def _public_key_in(der: bytes) -> Any:
    # Some issuers put PEM where DER belongs.
    for load_key in (load_der_public_key, load_pem_public_key):
        with contextlib.suppress(*UNREADABLE):
            return load_key(der)
    for load_certificate in (x509.load_der_x509_certificate, x509.load_pem_x509_certificate):
        with contextlib.suppress(*UNREADABLE):
            return load_certificate(der).public_key()
    with contextlib.suppress(*UNREADABLE):
        with contextlib.suppress(TypeError):  # it wants a password, so it is private too
            load_der_private_key(der, None, unsafe_skip_rsa_key_validation=True)
        raise UnusableKeyError(PRIVATE_KEY)
    return None


def _encoded(number: int, bits: int = 0) -> str:
    return base64.b64encode(number.to_bytes(((bits or number.bit_length()) + 7) // 8)).decode()


def from_base64(text: object) -> bytes:
    """Decode either base64 alphabet, padded or not."""
    if isinstance(text, str):
        bare = "".join(text.split()).rstrip("=")
        with contextlib.suppress(ValueError):
            return base64.b64decode(bare + "=" * (-len(bare) % 4), altchars=b"-_", validate=True)
    raise UnusableKeyError("its key material is missing or is not base64")
