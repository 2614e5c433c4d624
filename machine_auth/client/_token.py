"""The tokens that a source can return: `Token`, and its kinds from an OAuth token endpoint."""

import re
import time
from collections.abc import Mapping
from typing import NoReturn, Self
from urllib.parse import urlsplit

from machine_auth._common import options
from machine_auth._keys.signing import ProofSigner

_MAX_NONCES = 100
_NONCE = re.compile(r"[!#-\[\]-~]{1,1024}")  # RFC 9449 8.1


# Pickles name this class by its module, so it must stay in this file.
class Token(str):
    """A token that knows how long it has left. It is a subclass of `str`.

    Return one from your own token source if the token is not a JWT, so that `MachineTokenAuth`
    knows when to renew it.

    value: the token itself.
    expires_in: how many seconds from now the token expires. If the token is a JWT whose `exp` is
        sooner, `MachineTokenAuth` goes by that.
    """

    __slots__ = ("expires_in",)
    expires_in: float

    def __new__(cls, value: str, expires_in: float) -> Self:
        token = super().__new__(cls, options.text("a token", value))
        token.expires_in = options.seconds("expires_in", expires_in, allow_zero=True)
        return token

    def __reduce__(self) -> tuple[type["Token"], tuple[str, float]]:
        return type(self), (str(self), self.expires_in)

    def __repr__(self) -> str:
        return f"Token(..., expires_in={self.expires_in!r})"


class IssuedToken(Token):
    """A token from an issuer's reply.

    reply_time: the time that the reply gave, by the server's clock, if it gave one.
    """

    __slots__ = ("reply_time",)
    reply_time: float | None

    def __new__(cls, value: str, expires_in: float, reply_time: float | None) -> Self:
        token = super().__new__(cls, value, expires_in)
        token.reply_time = reply_time
        return token

    def __reduce__(self) -> tuple[type[Token], tuple[str, float]]:
        return Token, (str(self), self.expires_in)


class GrantOnlyToken(Token):
    """A token whose type is N_A (RFC 8693 2.2.1). It is for another grant, and never a service."""

    __slots__ = ()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a token of the type N_A cannot be copied or pickled: use str(token)")


class DPoPKey:
    """Signs DPoP proofs (RFC 9449), each with the latest nonce of the server that it goes to."""

    def __init__(self) -> None:
        self._signer = ProofSigner()
        self._nonces_by_origin: dict[str, str] = {}

    def proof(self, method: str, url: str, token: str | None = None) -> str:
        """Return a new proof for one request."""
        nonce = self._nonces_by_origin.get(_origin(url))
        return self._signer.proof(method, url, time.time(), token, nonce)

    def remember_nonce(self, url: str, response_headers: Mapping[str, str]) -> None:
        """Keep the nonce in a response from this URL, if it has one."""
        if not has_dpop_nonce(response_headers):
            return
        if len(self._nonces_by_origin) >= _MAX_NONCES:
            # This bounds the memory. A server whose nonce is forgotten sends a new one.
            self._nonces_by_origin = {}
        self._nonces_by_origin[_origin(url)] = response_headers["DPoP-Nonce"]


class BoundToken(IssuedToken):
    """A token that is valid only with a DPoP proof from `key`.

    The key is kept on the token rather than on its source, because a user may give
    MachineTokenAuth a function that wraps the source.
    """

    __slots__ = ("key",)
    key: DPoPKey

    def __new__(cls, value: str, expires_in: float, reply_time: float | None, key: DPoPKey) -> Self:
        token = super().__new__(cls, value, expires_in, reply_time)
        token.key = key
        return token

    def __reduce__(self) -> NoReturn:
        raise TypeError("a DPoP-bound token cannot be copied or pickled: its key stays here")


def has_dpop_nonce(response_headers: Mapping[str, str]) -> bool:
    """Tell whether a response has a well-formed DPoP-Nonce header."""
    return _NONCE.fullmatch(response_headers.get("DPoP-Nonce", "")) is not None


def _origin(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc}"
