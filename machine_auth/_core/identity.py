"""Who is calling."""

import json
from datetime import datetime
from typing import Any

from machine_auth._common.times import to_datetime

REGISTERED_CLAIMS = frozenset({"iss", "sub", "aud", "exp", "nbf", "iat", "jti"})


class MachineIdentity:
    """The machine that a verified token stands for.

    You get one from `get_identity` or from a verifier, and do not construct it yourself. It is
    immutable, and never holds the token.
    """

    # Pickles name this module, this class and its constructor's arguments, so those must stay.
    __slots__ = (
        "_audience",
        "_expires_at",
        "_issued_at",
        "_issuer",
        "_machine_auth_is_bound",
        "_machine_auth_is_tenant",
        "_machine_id",
        "_not_before",
        "_payload",
        "_permissions",
        "_tenant_copy",
        "_token_id",
    )

    def __init__(
        self,
        claims: dict[str, Any],
        payload: bytes,
        audience: tuple[str, ...],
        permissions: frozenset[str],
        is_tenant: bool = False,
    ) -> None:
        self._machine_id: str = claims["sub"]
        self._issuer: str = claims["iss"]
        self._token_id: str | None = claims.get("jti")
        self._issued_at: float | None = claims.get("iat")
        self._not_before: float | None = claims.get("nbf")
        self._expires_at: float = claims["exp"]
        # Kept as JSON: requests can share it safely, and its size in the cache is known.
        self._payload = payload
        self._audience = audience
        self._permissions = permissions
        self._machine_auth_is_bound = "cnf" in claims  # to a key or a certificate (RFC 7800)
        self._machine_auth_is_tenant = is_tenant
        self._tenant_copy: MachineIdentity | None = None

    def __repr__(self) -> str:
        return f"MachineIdentity(machine_id={self._machine_id!r}, issuer={self._issuer!r})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MachineIdentity):
            return NotImplemented
        ours = (self._payload, self._machine_id, self._permissions)
        return ours == (other._payload, other._machine_id, other._permissions)

    def __hash__(self) -> int:
        return hash(self._payload)

    def __reduce__(self) -> tuple[Any, ...]:
        # Versions before 0.5 take no `is_tenant`, and may still run beside this one.
        is_tenant = (True,) if self._machine_auth_is_tenant else ()
        return MachineIdentity, (*self._arguments(), *is_tenant)

    @property
    def machine_id(self) -> str:
        """The machine's id, from the `sub` claim or the claim that `subject_fallback` names."""
        return self._machine_id

    @property
    def issuer(self) -> str:
        """The issuer of the token, from the `iss` claim."""
        return self._issuer

    @property
    def audience(self) -> tuple[str, ...]:
        """The services that the token is meant for, from the `aud` claim. It may be empty."""
        return self._audience

    @property
    def token_id(self) -> str | None:
        """The token's id, from the `jti` claim, or None if the token has none."""
        return self._token_id

    @property
    def permissions(self) -> frozenset[str]:
        """The permissions that the machine has, as limited by the verifier's `grants`."""
        return self._permissions

    @property
    def issued_at(self) -> datetime | None:
        """When the token was issued, in UTC, or None if it has no `iat` claim."""
        return None if self._issued_at is None else to_datetime(self._issued_at)

    @property
    def not_before(self) -> datetime | None:
        """When the token became valid, in UTC, or None if it has no `nbf` claim."""
        return None if self._not_before is None else to_datetime(self._not_before)

    @property
    def expires_at(self) -> datetime:
        """When the token expires, in UTC, from the `exp` claim."""
        return to_datetime(self._expires_at)

    @property
    def claims(self) -> dict[str, Any]:
        """The token's claims other than `iss`, `sub`, `aud`, `exp`, `nbf`, `iat` and `jti`.

        Each access returns a new copy, so changing it affects nothing else.
        """
        claims = self._machine_auth_all_claims()
        return {name: value for name, value in claims.items() if name not in REGISTERED_CLAIMS}

    def has_permissions(self, *names: str) -> bool:
        """Return whether the machine has every one of the named permissions.

        names: the permissions, which are compared as exact strings.
        """
        return self.permissions.issuperset(names)

    def to_dict(self) -> dict[str, Any]:
        """Return every field in a dict that can be written as JSON, with times in ISO 8601."""
        issued_at, not_before = self.issued_at, self.not_before
        return {
            "machine_id": self.machine_id,
            "issuer": self.issuer,
            "audience": list(self.audience),
            "token_id": self.token_id,
            "issued_at": issued_at and issued_at.isoformat(),
            "not_before": not_before and not_before.isoformat(),
            "expires_at": self.expires_at.isoformat(),
            "permissions": sorted(self.permissions),
            "claims": self.claims,
        }

    def _machine_auth_all_claims(self) -> dict[str, Any]:
        """Return the token's claims, the registered ones included."""
        claims: dict[str, Any] = json.loads(self._payload.decode())
        return claims

    def _machine_auth_as_tenant(self) -> "MachineIdentity":
        """Return an equal identity that says that it is a tenant's.

        It is a copy, because the verifier that caches this one may be a fixed issuer's elsewhere.
        """
        if self._tenant_copy is None:
            self._tenant_copy = MachineIdentity(*self._arguments(), is_tenant=True)
        return self._tenant_copy

    def _arguments(self) -> tuple[dict[str, Any], bytes, tuple[str, ...], frozenset[str]]:
        claims = self._machine_auth_all_claims() | {"sub": self._machine_id}
        return claims, self._payload, self._audience, self._permissions
