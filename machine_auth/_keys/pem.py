"""PEM keys and certificates, read as people paste them, turned into JWKs."""

import base64
import contextlib
import re
from typing import Any

from joserfc.jwk import ECKey, OKPKey, RSAKey

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----([^-]*)-----END \1-----")
_PRIVATE_BLOCK = re.compile(r"BEGIN [A-Z ]{0,20}PRIVATE KEY")
_LAYOUT = re.compile(r"""\s|\\+[nr]|["']""")


class UnusableKeyError(Exception):
    """A key or key set cannot be used. The message says why, and holds no key material."""


PRIVATE_KEY = "it is a private key, which must stay with the issuer: give the public key"


def jwks_from_pem(text: str) -> list[dict[str, Any]]:
    """Read PEM blocks, one bare base64 body, or base64 of a whole PEM."""
    if "-----BEGIN" not in text:
        decoded = from_base64(_LAYOUT.sub("", text))
        if b"-----BEGIN" not in decoded:
            return [jwk_from_der(decoded)]
        text = decoded.decode("latin-1")
    if _PRIVATE_BLOCK.search(text):
        raise UnusableKeyError(PRIVATE_KEY)
    blocks = _BLOCK.findall(text)
    if not blocks:
        raise UnusableKeyError("the PEM is cut short or damaged: its END line is missing")
    keys = [body for label, body in blocks if label != "CERTIFICATE"]
    chain = [body for label, body in blocks if label == "CERTIFICATE"]
    # The rest of a chain are authorities, which must not sign tokens.
    return [jwk_from_der(from_base64(_LAYOUT.sub("", body))) for body in keys + chain[:1]]


def jwk_from_der(der: bytes) -> dict[str, Any]:
    """Read a key or a certificate. A private key keeps its `d`, for the caller to refuse."""
    certificate = b"-----BEGIN CERTIFICATE-----\n%b-----END CERTIFICATE-----\n"
    for encoded in (der, certificate % base64.encodebytes(der)):
        for key_class in (RSAKey, ECKey, OKPKey):
            # Not import_key, which warns about a short key that we are about to refuse.
            with contextlib.suppress(Exception):  # joserfc lets its backend's errors through
                key = key_class(key_class.binding.import_from_bytes(encoded), encoded)
                return dict(key.as_dict(private=key.is_private))
    raise UnusableKeyError("it holds no RSA, EC or Ed25519 public key or certificate")


def from_base64(text: object) -> bytes:
    """Decode either base64 alphabet, padded or not."""
    if isinstance(text, str):
        bare = "".join(text.split()).rstrip("=")
        with contextlib.suppress(ValueError):
            return base64.b64decode(bare + "=" * (-len(bare) % 4), altchars=b"-_", validate=True)
    raise UnusableKeyError("its key material is missing or is not base64")
