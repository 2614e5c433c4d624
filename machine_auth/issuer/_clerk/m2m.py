"""Clerk's M2M tokens: minted in either format, and if opaque, looked up and revoked."""

import secrets
import threading
import time
from collections.abc import Mapping
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._core.clerk import MACHINE_CATEGORY
from machine_auth.issuer._clerk.claims import DEFAULT_EXPIRY, DEFAULT_SKEW, payload_for
from machine_auth.issuer._local import LocalIssuer, key_ring_of

_MAX_HELD = 2000


class ApiError(Exception):
    """An answer in the shape of Clerk's errors."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code


class M2mTokens:
    """`scopes` maps a machine to those it may call. A `caller` of None is the instance itself."""

    def __init__(self, issuer: LocalIssuer, scopes: Mapping[str, list[str]]) -> None:
        self._issuer = issuer
        self._scopes = scopes
        self._lock = threading.Lock()
        self._held: dict[str, dict[str, Any]] = {}  # by token, the oldest first

    def mint(
        self,
        machine_id: str,
        token_format: object = "opaque",
        claims: Any = None,
        seconds_until_expiration: object = None,
        min_remaining_ttl_seconds: object = None,
    ) -> dict[str, Any]:
        """Return the reply, token included. An opaque token has no expiry by default."""
        if token_format not in ("opaque", "jwt"):
            raise ConfigurationError('token_format must be "opaque" or "jwt"')
        given = DEFAULT_EXPIRY if seconds_until_expiration is None else seconds_until_expiration
        lifetime = options.seconds("seconds_until_expiration", given)
        payload = payload_for(self._issuer.issuer, machine_id, claims, lifetime, DEFAULT_SKEW)
        options.json_object("claims", payload)
        record = _record_of(payload, claims, self._scopes.get(machine_id, []))
        if token_format == "jwt":
            if min_remaining_ttl_seconds is not None:
                raise ConfigurationError("min_remaining_ttl_seconds is for opaque tokens only")
            payload["jti"] = record["id"]  # so that the reply's id can be revoked
            if scopes := record["scopes"]:
                payload |= {"aud": scopes, "scopes": " ".join(scopes)}
            return record | {"token": key_ring_of(self._issuer).sign(payload, cat=MACHINE_CATEGORY)}
        now = _now()
        expiration = None if seconds_until_expiration is None else now + int(lifetime * 1000)
        record |= {"created_at": now, "updated_at": now, "expiration": expiration}
        with self._lock:
            token = self._reusable(record, min_remaining_ttl_seconds) or self._hold(record)
            return self._held[token] | {"token": token}

    def verify(self, token: object, caller: str | None) -> dict[str, Any]:
        """Return the record of a live token that is scoped to the caller."""
        with self._lock:
            record = self._held.get(options.text("token", token))
            if record is None or caller not in (None, *record["scopes"]):
                raise ApiError(404, "resource_not_found", "no such token is scoped to this machine")
            for state in ("revoked", "expired"):
                if _as_of_now(record)[state]:
                    raise ApiError(400, f"m2m_token_{state}", f"the token is {state}")
            record["last_used_at"] = _now()
            return dict(record)

    def revoke(self, token_id: str, reason: object, caller: str | None) -> dict[str, Any]:
        """Revoke one of the caller's own tokens, and return its record."""
        if not isinstance(reason, str | None):
            raise ConfigurationError("revocation_reason must be a string")
        with self._lock:
            for record in self._held.values():
                if record["id"] == token_id and caller in (None, record["subject"]):
                    record |= {"revoked": True, "revocation_reason": reason, "updated_at": _now()}
                    return _as_of_now(record)
        raise ApiError(404, "resource_not_found", "this machine has no opaque token with that id")

    def _reusable(self, wanted: dict[str, Any], min_remaining: object) -> str | None:
        if min_remaining is None:
            return None
        seconds = options.seconds("min_remaining_ttl_seconds", min_remaining, allow_zero=True)
        needed_until = wanted["created_at"] + seconds * 1000
        if not _lasts_past(wanted, needed_until):
            raise ConfigurationError("min_remaining_ttl_seconds must be below the lifetime")
        for token, record in reversed(self._held.items()):
            is_alike = all(
                record[name] == wanted[name] for name in ("subject", "claims", "revoked")
            )
            if is_alike and _lasts_past(record, needed_until):
                return token
        return None

    def _hold(self, record: dict[str, Any]) -> str:
        if len(self._held) >= _MAX_HELD:
            del self._held[next(iter(self._held))]
        token = f"mt_{secrets.token_hex(16).upper()}"
        self._held[token] = record
        return token


def _record_of(payload: dict[str, Any], claims: object, scopes: list[str]) -> dict[str, Any]:
    return {
        "object": "machine_to_machine_token",
        "id": f"mt_{secrets.token_hex(16)}",
        "subject": payload["sub"],
        "claims": claims,
        "scopes": scopes,
        "revoked": False,
        "revocation_reason": None,
        "expired": False,
        "expiration": int(payload["exp"] * 1000),
        "last_used_at": None,
        "created_at": payload["iat"] * 1000,
        "updated_at": payload["iat"] * 1000,
    }


def _now() -> int:
    return int(time.time() * 1000)


def _lasts_past(record: dict[str, Any], moment: float) -> bool:
    return record["expiration"] is None or bool(record["expiration"] > moment)


def _as_of_now(record: dict[str, Any]) -> dict[str, Any]:
    return record | {"expired": not _lasts_past(record, _now())}
