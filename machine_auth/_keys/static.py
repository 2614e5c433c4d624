"""Keys given outright, for verifying without a network."""

from collections.abc import Mapping
from typing import Any, Self

from machine_auth._common.errors import ConfigurationError
from machine_auth._keys.jwk import document_or_pem, import_key_set, refuse_map_of_pems
from machine_auth._keys.pem import UnusableKeyError, jwks_from_pem
from machine_auth._refresh.value import FixedValue


class StaticKeys:
    """Public keys that you supply yourself, so that the verifier fetches none.

    Pass this to a verifier as `keys`.

    source: the content of a PEM public key or certificate, a JWK or a JWKS, as str, bytes or dict.
        A private key is refused.

    A PEM key matches any `kid`, and all keys in the text are used. Of a certificate chain, only the
    first certificate is used, and its dates are not checked.
    """

    def __init__(self, source: str | bytes | Mapping[str, Any]) -> None:
        try:
            self._machine_auth_source = FixedValue(import_key_set(_entries(source)))
        except UnusableKeyError as reason:
            raise ConfigurationError(
                f"StaticKeys cannot use its source: {reason}. It takes the content (not the path) "
                "of a PEM public key or certificate, a JWK or a JWKS"
            ) from None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing in them changes but by `LocalIssuer.rotate_key`, which a copy should follow.
        return self


def _entries(source: object) -> object:
    content = document_or_pem(source)
    if isinstance(content, str):
        return jwks_from_pem(content)
    refuse_map_of_pems(content)
    return content["keys"] if "keys" in content else [dict(content)]
