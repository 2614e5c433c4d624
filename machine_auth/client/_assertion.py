"""Client assertions: the tokens that a client presents in place of a secret."""

import secrets
import time

from cryptography.hazmat.primitives import hashes
from joserfc.jwk import Key
from joserfc.util import urlsafe_b64encode

from machine_auth._calls.credentials import Credentials
from machine_auth._common import pasted
from machine_auth._common.errors import ConfigurationError
from machine_auth._keys.key_set import KEY_KINDS
from machine_auth._keys.pem import UnusableKeyError
from machine_auth._keys.private import certificate_of, import_private_key
from machine_auth._keys.signing import sign

JWT_ASSERTION = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_LIFETIME = 60
# For a key that does not name its algorithm, the first of these that fits it is used.
_DEFAULT_ALGORITHMS = ("RS256", "ES256", "ES384", "ES512", "EdDSA")


class SignedAssertions:
    """Signs a client assertion (RFC 7523 2.2) for each request, since each is accepted only once.

    With a certificate, the assertion has the form that Entra asks for: the certificate's thumbprint
    in `x5t#S256`, an `nbf` claim, and PS256 for an RSA key. See
    https://learn.microsoft.com/entra/identity-platform/certificate-credentials
    """

    def __init__(
        self,
        client_id: str,
        *,
        audience: str,
        private_key: object,
        key_id: object,
        certificate: object,
        typ: object,
    ) -> None:
        defaults = _DEFAULT_ALGORITHMS if certificate is None else ("PS256", *_DEFAULT_ALGORITHMS)
        try:
            key = import_private_key(private_key)
            algorithm = _choose_algorithm(key, defaults)
        except UnusableKeyError as reason:
            raise ConfigurationError(
                "private_key must be the content (not the path) of an unencrypted PEM or a JWK, "
                f"with a private RSA, EC or Ed25519 key, but {reason}"
            ) from None
        self._client_id = client_id
        self._audience = audience
        self._key = key
        self._algorithm = algorithm
        self._header = {"kid": key.kid if key_id is None else pasted.unquoted("key_id", key_id)}
        if typ is not None:
            self._header["typ"] = pasted.unquoted("assertion_typ", typ)
        self._has_certificate = certificate is not None
        if self._has_certificate:
            self._header["x5t#S256"] = _certificate_thumbprint(certificate, key)

    def credentials(self) -> Credentials:
        """Return the credentials for one request."""
        now = int(time.time())
        claims = {
            "iss": self._client_id,
            "sub": self._client_id,
            "aud": self._audience,
            "iat": now,
            "exp": now + _LIFETIME,
            "jti": secrets.token_hex(16),
        }
        if self._has_certificate:
            claims["nbf"] = now
        assertion = sign(claims, self._key, self._algorithm, **self._header)
        return assertion_credentials(self._client_id, JWT_ASSERTION, assertion)


def assertion_credentials(client_id: str | None, kind: str, assertion: str) -> Credentials:
    """Return the credentials of a client that authenticates with this assertion."""
    fields = {"client_assertion_type": kind, "client_assertion": assertion}
    if client_id is not None:  # RFC 7521 4.2 makes it optional.
        fields["client_id"] = client_id
    return Credentials(fields=fields, headers={}, secrets=(assertion,))


def _choose_algorithm(key: Key, defaults: tuple[str, ...]) -> str:
    candidates = (key.alg,) if key.alg else defaults
    for name in candidates:
        if KEY_KINDS.get(name) == (key.key_type, key.get("crv")):
            return name
    raise UnusableKeyError("no accepted algorithm fits its type, curve and alg")


def _certificate_thumbprint(pem: object, key: Key) -> str:
    """Return `x5t#S256` (RFC 7515 4.1.8) for the key's certificate, which may be one of a chain."""
    try:
        certificate = certificate_of(key, pem)
    except UnusableKeyError as reason:
        raise ConfigurationError(
            f"certificate must be the content (not the path) of a PEM certificate, but {reason}"
        ) from None
    if certificate is None:
        raise ConfigurationError("certificate does not match private_key: it is for another key")
    return urlsafe_b64encode(certificate.fingerprint(hashes.SHA256())).decode()
