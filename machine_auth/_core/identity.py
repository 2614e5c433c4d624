"""Who is calling."""

import json
from datetime import datetime
from typing import Any, Literal

from machine_auth._common.times import to_datetime

REGISTERED_CLAIMS = frozenset({"iss", "sub", "aud", "exp", "nbf", "iat", "jti"})


class MachineIdentity:
    """The machine that a verified token or API key stands for.

    You get one from `get_identity` or from a verifier, and do not construct it yourself. It is
    immutable, and never holds the token or the key.
    """

    # Pickles name this module, this class and its constructor's arguments, so those must stay.
    __slots__ = (
        "_audience",
        "_credential",
        "_expires_at",
        "_issued_at",
        "_issuer",
        "_machine_auth_claim_texts",
        "_machine_auth_is_bound",
        "_machine_auth_is_tenant",
        "_machine_auth_payload",
        "_machine_id",
        "_name",
        "_not_before",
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
        name: str | None = None,
        credential: Literal["token", "api_key"] = "token",
    ) -> None:
        self._machine_id: str = claims["sub"]
        self._issuer: str = claims["iss"]
        self._token_id: str | None = claims.get("jti")
        self._issued_at: float | None = claims.get("iat")
        self._not_before: float | None = claims.get("nbf")
        self._expires_at: float = claims["exp"]
        # Kept as JSON: requests can share it safely, and its size in the cache is known.
        self._machine_auth_payload = payload
        self._audience = audience
        self._permissions = permissions
        self._name = name or self._machine_id
        self._credential = credential
        self._machine_auth_is_bound = "cnf" in claims  # to a key or a certificate (RFC 7800)
        self._machine_auth_is_tenant = is_tenant
        self._machine_auth_claim_texts: dict[str, frozenset[str]] = {}  # a cache for `path_claims`
        self._tenant_copy: MachineIdentity | None = None

    def __repr__(self) -> str:
        name = "" if self._name == self._machine_id else f", name={self._name!r}"
        return f"MachineIdentity(machine_id={self._machine_id!r}, issuer={self._issuer!r}{name})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MachineIdentity):
            return NotImplemented
        return (
            self._machine_auth_payload == other._machine_auth_payload
            and self._machine_id == other._machine_id
            and self._permissions == other._permissions
            and self._name == other._name
            and self._credential == other._credential
        )

    def __hash__(self) -> int:
        return hash(self._machine_auth_payload)

    def __reduce__(self) -> tuple[Any, ...]:
        added = (self._machine_auth_is_tenant, self._name, self._credential)
        # Versions before 0.5 do not take these, and may still run beside this one.
        is_plain = added == (False, self._machine_id, "token")
        return MachineIdentity, self._arguments() if is_plain else (*self._arguments(), *added)

    @property
    def machine_id(self) -> str:
        """The machine's id, from the `sub` claim or the claim that `subject_fallback` names."""
        return self._machine_id

    @property
    def name(self) -> str:
        """The machine's name in the verifier's `registry`, or else its id."""
        return self._name

    @property
    def credential(self) -> Literal["token", "api_key"]:
        """What the machine has sent. A key has the verifier's issuer and audience, and no id."""
        return self._credential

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
        """The permissions that the machine has, within the verifier's `grants` or `registry`."""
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
        """When the token or the API key expires, in UTC. For a token, this is its `exp` claim."""
        return to_datetime(self._expires_at)

    @property
    def claims(self) -> dict[str, Any]:
        """The token's claims other than `iss`, `sub`, `aud`, `exp`, `nbf`, `iat` and `jti`.

        Those that the verifier's `registry` owns come from the machine's entry instead. Each access
        returns a new copy, so changing it affects nothing else.
        """
        claims = self._machine_auth_all_claims()
        return {name: value for name, value in claims.items() if name not in REGISTERED_CLAIMS}

    def has_permissions(self, *names: str) -> bool:
        """Return whether the machine has every one of the named permissions.

        names: the permissions, which are compared as exact strings.
        """
        return self.permissions.issuperset(names)

    def to_dict(self) -> dict[str, Any]:
        """Return all fields but `name` and `credential`, ready for JSON, with times in ISO 8601."""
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
        claims: dict[str, Any] = json.loads(self._machine_auth_payload.decode())
        return claims

    def _machine_auth_as_tenant(self) -> "MachineIdentity":
        """Return an equal identity that says that it is a tenant's.

        It is a copy, because the verifier that caches this one may be a fixed issuer's elsewhere.
        """
        if self._tenant_copy is None:
            self._tenant_copy = MachineIdentity(
                *self._arguments(), is_tenant=True, name=self._name, credential=self._credential
            )
        return self._tenant_copy

    def _arguments(self) -> tuple[dict[str, Any], bytes, tuple[str, ...], frozenset[str]]:
        claims = self._machine_auth_all_claims() | {"sub": self._machine_id}
        return claims, self._machine_auth_payload, self._audience, self._permissions


def is_from_api_key(identity: MachineIdentity) -> bool:
    """Tell whether what a user's `verify` has returned is a key's. It may be any stand-in."""
    return getattr(identity, "credential", None) == "api_key"


def bare_identity(issuer: str, machine_id: str) -> MachineIdentity:
    """Return an identity that only names a machine, for a token too malformed to have its own."""
    claims = {"iss": issuer, "sub": machine_id, "exp": 0}
    return MachineIdentity(claims, json.dumps(claims).encode(), (), frozenset())
