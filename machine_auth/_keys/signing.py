"""Turns claims into a signed JWT."""

from collections.abc import Mapping
from typing import Any

from joserfc import jws
from joserfc.jwk import Key

from machine_auth._common import options
from machine_auth._keys.algorithms import canonical


def public_jwk(key: Key, algorithm: str) -> dict[str, Any]:
    """Return the key as Clerk publishes one. The kid follows from the key, so it is not stored."""
    return dict(key.as_dict(use="sig", alg=algorithm, kid=key.thumbprint()))


def sign(claims: Mapping[str, Any], key: Key, algorithm: str, **header: object) -> str:
    """Sign the claims exactly as given. A header member that is None is left out."""
    registry = _Registry(strict_check_header=False)
    members = {"alg": algorithm, "typ": "JWT", "kid": key.thumbprint(), **header}
    protected = {name: value for name, value in members.items() if value is not None}
    return jws.serialize_compact(
        protected, options.json_object("claims", claims), key, registry=registry
    )


class _Registry(jws.JWSRegistry):
    def get_alg(self, name: str) -> Any:
        return self.algorithms[str(canonical(name))]  # under its old name, EdDSA warns
