"""The signature algorithms that can be accepted, and the kind of key each one takes."""

from collections.abc import Iterable

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted

# Name: key type and curve. HS* and none are absent, so no setting can turn them on.
KEY_KINDS: dict[str, tuple[str, str | None]] = {
    "ES256": ("EC", "P-256"),
    "ES384": ("EC", "P-384"),
    "ES512": ("EC", "P-521"),
    "Ed25519": ("OKP", "Ed25519"),
    "EdDSA": ("OKP", "Ed25519"),
    "RS256": ("RSA", None),
    "RS384": ("RSA", None),
    "RS512": ("RSA", None),
    "PS256": ("RSA", None),
    "PS384": ("RSA", None),
    "PS512": ("RSA", None),
}


def canonical(name: object) -> object:
    """Map EdDSA to the name that RFC 9864 gives it, and leave the rest alone."""
    return "Ed25519" if name == "EdDSA" else name


def allowed_algorithms(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """Check the `algorithms` option."""
    allowed = options.strings("algorithms", tuple(KEY_KINDS) if names is None else names)
    for name in allowed:
        if name not in KEY_KINDS:
            raise ConfigurationError(
                f"algorithms holds {quoted(name)}, which is not a public-key algorithm that we "
                f"know: choose among {', '.join(KEY_KINDS)}"
            )
    return allowed
