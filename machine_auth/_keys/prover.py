"""Signs DPoP proofs (RFC 9449 4.2), for the caller and for users' tests."""

import re
import secrets
from hashlib import sha256

from joserfc.jwk import ECKey
from joserfc.util import urlsafe_b64encode

from machine_auth._keys.signing import sign

_CREDENTIALS_QUERY_OR_FRAGMENT = re.compile(r"^(\w+://)[^/?#]*@|[?#].*", re.DOTALL)


class Prover:
    """Holds a key that is made now, and never leaves the process."""

    def __init__(self) -> None:
        self._key = ECKey.generate_key("P-256")
        self._jwk = self._key.as_dict(private=False)
        self.thumbprint = self._key.thumbprint()

    def proof(
        self, method: str, url: str, now: float, token: str | None = None, nonce: str | None = None
    ) -> str:
        """Return a new proof for one request."""
        htu = _CREDENTIALS_QUERY_OR_FRAGMENT.sub(r"\1", url)
        claims = {"jti": secrets.token_urlsafe(16), "htm": method, "htu": htu, "iat": int(now)}
        if token is not None:
            claims["ath"] = urlsafe_b64encode(sha256(token.encode()).digest()).decode()
        if nonce is not None:
            claims["nonce"] = nonce
        return sign(claims, self._key, "ES256", typ="dpop+jwt", kid=None, jwk=self._jwk)
