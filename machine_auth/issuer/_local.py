"""The local issuer, and its signing key.

On disk, the key is one unencrypted PKCS#8 PEM block, in a file that only its owner can read.
"""

import contextlib
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from joserfc.jwk import RSAKey

from machine_auth._common import options as checked
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted, unwrapped
from machine_auth._keys.jwk import import_key_set
from machine_auth._keys.signing import public_jwk, sign
from machine_auth._keys.static import StaticKeys
from machine_auth._verifier import Verifier
from machine_auth.issuer._clerk.claims import DEFAULT_EXPIRY, DEFAULT_SKEW, build_claims

ALGORITHM = "RS256"
_KEY_BITS = 2048


class LocalIssuer:
    """Mints machine tokens for development and tests, signed with RS256.

    issuer: the `iss` claim of the tokens.
    key_file: the file that holds the private key. It is created if it is missing. Without a file,
        the key lasts only as long as this object.
    """

    def __init__(
        self, issuer: str = "https://issuer.test", key_file: str | os.PathLike[str] | None = None
    ) -> None:
        self.issuer = checked.text("issuer", issuer)
        self.__key = SigningKey(key_file)

    def create_token(
        self,
        machine_id: str,
        claims: Mapping[str, Any] | None = None,
        expires_in_seconds: float = DEFAULT_EXPIRY,
        allowed_clock_skew: float = DEFAULT_SKEW,
    ) -> str:
        """Return a signed JWT for a machine.

        Raises `ConfigurationError` if an argument breaks one of these rules.

        machine_id: the token's `sub`. It is `mch_` followed by lowercase letters, digits and
            underscores, and has at most 96 characters.
        claims: custom claims. They cannot replace `iss`, `sub`, `iat`, `nbf`, `exp` or `jti`.
        expires_in_seconds: the token's lifetime.
        allowed_clock_skew: how many seconds before now the token's `nbf` is, from 0 to 300.
        """
        return self.__key.sign(
            build_claims(self.issuer, machine_id, claims, expires_in_seconds, allowed_clock_skew)
        )

    def jwks(self) -> dict[str, Any]:
        """Return the public key as a JSON Web Key Set."""
        return self.__key.jwks()

    def rotate_key(self) -> None:
        """Replace the signing key, in the key file too.

        Verifiers from `verifier()` then refuse the tokens that the old key signed.
        """
        self.__key.rotate()

    def verifier(self, **options: Any) -> Verifier:
        """Return a verifier that accepts this issuer's tokens.

        The verifier needs no network, and uses the new key after `rotate_key`.

        options: any arguments of `Verifier` other than `issuer`, `keys` and `jwks_url`.
        """
        return Verifier(self.issuer, keys=self.__key.public_keys, **options)


class SigningKey:
    """One RSA key, which is kept in `key_file` if that is given."""

    def __init__(self, key_file: str | os.PathLike[str] | None) -> None:
        # The path is made absolute, because the working directory may change before a rotation.
        self._path = None if key_file is None else Path(key_file).absolute()
        self._key = _generate_key() if self._path is None else _load_or_create(self._path)
        self.public_keys = StaticKeys(self.jwks())

    def sign(self, claims: Mapping[str, Any], **header: str) -> str:
        """Return a JWT with exactly these claims."""
        return sign(claims, self._key, ALGORITHM, **header)

    def jwks(self) -> dict[str, Any]:
        """Return the public key set."""
        return {"keys": [public_jwk(self._key, ALGORITHM)]}

    def rotate(self) -> None:
        """Replace the key."""
        key = _generate_key()
        if self._path is not None:
            _write_key(self._path, key, overwrite=True)
        self._key = key
        # Existing verifiers hold `public_keys`, so it is changed in place.
        self.public_keys._machine_auth_source.value = import_key_set(self.jwks()["keys"])


def _generate_key() -> RSAKey:
    return RSAKey.generate_key(_KEY_BITS)


def _load_or_create(path: Path) -> RSAKey:
    """Return the file's key. If several processes find no file, they all end up with one key."""
    if not os.path.lexists(path):
        _write_key(path, _generate_key(), overwrite=False)
    try:
        pem = unwrapped(path.read_bytes()).encode()
    except OSError as error:
        raise _key_file_error(path, f"cannot be read ({error.strerror})") from None
    # joserfc passes on whatever the cryptography package raises, so the types are not known.
    with contextlib.suppress(Exception):
        key = RSAKey(RSAKey.binding.import_from_bytes(pem), pem)
        if key.is_private and key.raw_value.key_size >= _KEY_BITS:
            return key
    raise _key_file_error(
        path, f"is not an unencrypted RSA private key of {_KEY_BITS} bits or more"
    )


def _write_key(path: Path, key: RSAKey, *, overwrite: bool) -> None:
    """Write a temporary file and then give it its name, so that no one can read half a key."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".draft-")  # mode 0600
        try:
            with open(descriptor, "wb") as file:
                file.write(key.as_pem(private=True))
                file.flush()
                os.fsync(descriptor)
            if overwrite:
                os.replace(temporary, path)
            else:
                # Unlike a rename, this fails if another process was first. Its key is then used.
                with contextlib.suppress(FileExistsError):
                    os.link(temporary, path)
        finally:
            Path(temporary).unlink(missing_ok=True)
    except OSError as error:
        raise _key_file_error(path, f"cannot be written ({error.strerror})") from None


def _key_file_error(path: Path, problem: str) -> ConfigurationError:
    return ConfigurationError(
        f"the key file {quoted(str(path))} {problem}; nothing was changed: fix it or name another"
    )
