"""The issuer's private key on disk: one unencrypted PKCS#8 PEM block, mode 0600."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from joserfc.jwk import RSAKey

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted, unwrapped

_KEY_BITS = 2048


def new_key() -> RSAKey:
    """Generate a signing key."""
    return RSAKey.generate_key(_KEY_BITS)


def load_or_create(path: Path) -> RSAKey:
    """Return the file's key. Of several processes that find no file, all end up with one key."""
    if not os.path.lexists(path):
        _write(path, new_key(), _link_unless_present)
    try:
        pem = unwrapped(path.read_bytes()).encode()
    except OSError as error:
        raise _unusable(path, f"cannot be read ({error.strerror})") from None
    with contextlib.suppress(Exception):  # joserfc lets its backend's errors through
        key = RSAKey(RSAKey.binding.import_from_bytes(pem), pem)
        if key.is_private and key.raw_value.key_size >= _KEY_BITS:
            return key
    raise _unusable(path, f"is not an unencrypted RSA private key of {_KEY_BITS} bits or more")


def replace(path: Path, key: RSAKey) -> None:
    """Put a new key in the old one's place."""
    _write(path, key, os.replace)


def _link_unless_present(draft: str, path: Path) -> None:
    with contextlib.suppress(FileExistsError):  # another process won: its key is the one
        os.link(draft, path)


def _write(path: Path, key: RSAKey, publish: Callable[[str, Path], None]) -> None:
    """Write a draft in full and only then give it its name, so no one can read half a key."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")  # mode 0600
        try:
            with open(descriptor, "wb") as file:
                file.write(key.as_pem(private=True))
                file.flush()
                os.fsync(descriptor)
            publish(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise _unusable(path, f"cannot be written ({error.strerror})") from None


def _unusable(path: Path, problem: str) -> ConfigurationError:
    return ConfigurationError(
        f"the key file {quoted(str(path))} {problem}; nothing was changed: mend it or name another"
    )
