"""Mints tokens by the rules of Clerk's machine tokens."""

import os
import re
import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from machine_auth._common import options as checked
from machine_auth._common.errors import ConfigurationError
from machine_auth._core.clerk import MACHINE_PREFIX, MAX_SKEW
from machine_auth._core.verifier import Verifier
from machine_auth._keys.static import StaticKeys
from machine_auth.issuer import _key_file
from machine_auth.issuer._signing import public_jwk, sign

ALGORITHM = "RS256"
DEFAULT_EXPIRY = 60
DEFAULT_SKEW = 5
_MAX_ID_LENGTH = 96


class LocalIssuer:
    """Mints RS256 machine tokens whose `iss` is `issuer`.

    The key is kept in `key_file`, which is created if it is missing. Without one, it lives only
    as long as this object.
    """

    def __init__(
        self, issuer: str = "https://issuer.test", key_file: str | os.PathLike[str] | None = None
    ) -> None:
        self.issuer = checked.text("issuer", issuer)
        self._path = None if key_file is None else Path(key_file).absolute()
        self._key = _key_file.load_or_create(self._path) if self._path else _key_file.new_key()
        self._public_keys = StaticKeys(self.jwks())

    def create_token(
        self,
        machine_id: str,
        claims: Mapping[str, Any] | None = None,
        expires_in_seconds: float = DEFAULT_EXPIRY,
        allowed_clock_skew: float = DEFAULT_SKEW,
    ) -> str:
        """Return a signed JWT, or raise a ConfigurationError that names the broken rule."""
        return self._sign(self._payload(machine_id, claims, expires_in_seconds, allowed_clock_skew))

    def jwks(self) -> dict[str, Any]:
        """Return the public key set."""
        return {"keys": [public_jwk(self._key, ALGORITHM)]}

    def rotate_key(self) -> None:
        """Replace the key, in the key file too. Tokens signed with the old one stop passing."""
        key = _key_file.new_key()
        if self._path:
            _key_file.replace(self._path, key)
        self._key = key
        self._public_keys._source.value = StaticKeys(self.jwks())._source.value

    def verifier(self, **options: Any) -> Verifier:
        """Return a verifier for these tokens. It needs no network, and follows `rotate_key`."""
        return Verifier(self.issuer, keys=self._public_keys, **options)

    def _payload(
        self, machine_id: Any, claims: Any, expires_in_seconds: Any, allowed_clock_skew: Any
    ) -> dict[str, Any]:
        if checked.seconds("allowed_clock_skew", allowed_clock_skew, allow_zero=True) > MAX_SKEW:
            raise ConfigurationError(f"allowed_clock_skew must be from 0 to {MAX_SKEW} seconds")
        now = int(time.time())
        defaults = {
            "iss": self.issuer,
            "sub": checked_machine_id(machine_id),
            "iat": now,
            "nbf": now - allowed_clock_skew,
            "exp": now + checked.seconds("expires_in_seconds", expires_in_seconds),
            "jti": secrets.token_hex(10),
        }
        claims = {} if claims is None else claims
        if not isinstance(claims, Mapping) or not all(isinstance(name, str) for name in claims):
            raise ConfigurationError("claims must be a dict whose keys are strings")
        if reserved := [name for name in defaults if name in claims]:
            raise ConfigurationError(
                f"claims cannot replace a default claim: remove {', '.join(reserved)}"
            )
        return defaults | dict(claims)

    def _sign(self, payload: Mapping[str, Any], **header: str) -> str:
        return sign(payload, self._key, ALGORITHM, **header)


def checked_machine_id(machine_id: object) -> str:
    """Require an id that may be minted for. Clerk itself assigns others, in mixed case."""
    if not isinstance(machine_id, str) or not machine_id.startswith(MACHINE_PREFIX):
        # Not shown: it may be a secret that landed in the wrong argument.
        raise ConfigurationError(f"the machine id must start with {MACHINE_PREFIX}")
    if len(machine_id) > _MAX_ID_LENGTH:
        raise ConfigurationError(f"the machine id must be at most {_MAX_ID_LENGTH} characters")
    if not re.fullmatch(r"[a-z0-9_]+", machine_id.removeprefix(MACHINE_PREFIX)):
        raise ConfigurationError(
            f"the machine id must go on after {MACHINE_PREFIX} with lowercase letters, digits and "
            "underscores, and nothing else"
        )
    return machine_id
