"""Gives a token or an API key the name, permissions and claims of its machine's entry."""

import json
import math
from collections.abc import Callable
from typing import Any

from machine_auth._common.errors import UnavailableError
from machine_auth._common.times import LATEST_TIME
from machine_auth._core import hints
from machine_auth._core.claims import ClaimRules, ValidClaims
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.parsing import RawToken
from machine_auth._core.registry import ListedMachine, PresentedKey, RegistryResult
from machine_auth._refresh.value import SourceStats
from machine_auth._refresh.waiting import Waiting
from machine_auth._registry.entries import Entry, ListedKey, MachineList
from machine_auth._registry.sources import RegistrySource

_UNLISTED = Entry()


class RegistryLookup:
    """The `Registry` of one verifier.

    source: returns the list's source, which may not exist yet while a pickle loads.
    """

    def __init__(
        self, source: Callable[[], RegistrySource], issuer: str, rules: ClaimRules
    ) -> None:
        self._source = source
        self._issuer = issuer
        self._rules = rules

    @property
    def owned_claims(self) -> frozenset[str]:
        """The claims that come from a machine's entry, and never from its token."""
        return frozenset(self._source().options.claims)

    @property
    def has_keys(self) -> bool:
        """Whether the last good list has any API key."""
        machines = self._source().last_good
        return machines is not None and bool(machines.keys)

    def is_current(self, generation: object) -> bool:
        """Tell whether a result still holds. If that would take a wait, return False."""
        machines = self._source().value.get_nowait()
        return machines is not None and machines.generation is generation

    def lists_key(self, digest: bytes, *, may_wait: bool) -> Waiting[bool]:
        """Tell whether the last good list has this key, however old the list or the key is."""
        source = self._source()
        if may_wait and source.value.get_nowait() is None:
            try:
                yield from source.value.get()
            except UnavailableError:
                if source.last_good is None:
                    raise
        return source.last_good is not None and digest in source.last_good.keys

    def validate_key(
        self, token: RawToken, clock: Callable[[], float]
    ) -> Waiting[RegistryResult | None]:
        """Return a listed key's machine, or None for what may be a token, or raise AuthError."""
        must_be_key = isinstance(token.text, PresentedKey)
        try:
            is_listed = yield from self.lists_key(token.digest, may_wait=True)
        except UnavailableError:
            # A JWT is never sent to an issuer, and may be a person's, whose refusal needs no list.
            if must_be_key or not token.is_jwt():
                raise
            return None
        if not is_listed and not must_be_key:
            return None
        try:
            machines = yield from self._current_list()
        except UnavailableError as error:
            error._machine_auth_identity = self._owner_in_last_good_list(token.digest)
            raise
        if (key := machines.keys.get(token.digest)) is None:
            raise hints.unknown_api_key()
        identity = self._identity_of_key(key, machines)
        if (now := clock()) >= key.expires_at:
            refusal = hints.expired_api_key(identity, now - key.expires_at)
            refusal._machine_auth_identity = identity
            raise refusal
        return RegistryResult(ValidClaims(identity, -math.inf, key.expires_at), machines.generation)

    def apply(self, claims: ValidClaims) -> Waiting[RegistryResult]:
        """Look up the machine of a token that has passed the claim rules."""
        try:
            machines = yield from self._current_list()
        except UnavailableError as error:
            error._machine_auth_identity = claims.identity
            raise
        entry = machines.entries.get(claims.identity.machine_id)
        identity = self._identity_of_token(claims.identity, entry or _UNLISTED)
        return RegistryResult(
            ValidClaims(identity, claims.valid_from, claims.valid_until),
            machines.generation,
            is_listed=entry is not None,
        )

    def apply_to_refused(self, identity: MachineIdentity) -> MachineIdentity:
        """Look up the machine of a token that has not, in the last good list if there is one."""
        machines = self._source().last_good
        entry = None if machines is None else machines.entries.get(identity.machine_id)
        return self._identity_of_token(identity, entry or _UNLISTED)

    def listed_machines(self) -> Waiting[list[ListedMachine]]:
        """Return every machine in the list."""
        machines = yield from self._current_list()
        expiries: dict[str, float] = {}
        for key in machines.keys.values():
            expiries[key.machine_id] = max(key.expires_at, expiries.get(key.machine_id, -math.inf))
        return [
            ListedMachine(
                self._identity_of_key(ListedKey(machine_id, LATEST_TIME), machines),
                keys_expire_at=expiries.get(machine_id),
            )
            for machine_id in machines.entries
        ]

    def granted_to(self, machine_id: str) -> frozenset[str] | None:
        """Return a machine's permissions in the last good list, or None if it is not in that."""
        machines = self._source().last_good
        entry = None if machines is None else machines.entries.get(machine_id)
        return None if entry is None else entry.permissions

    def prefetch(self) -> Waiting[object]:
        """Load the list, unless it is at hand."""
        return self._current_list()

    def stats(self) -> SourceStats:
        """Report without loading anything."""
        return self._source().value.stats()

    def _current_list(self) -> Waiting[MachineList]:
        value = self._source().value
        return value.get_nowait() or (yield from value.get())

    def _owner_in_last_good_list(self, digest: bytes) -> MachineIdentity | None:
        machines = self._source().last_good
        if machines is None or digest not in machines.keys:
            return None
        return self._identity_of_key(machines.keys[digest], machines)

    def _identity_of_token(self, token: MachineIdentity, entry: Entry) -> MachineIdentity:
        owned = self._source().options.claims
        claims = token._machine_auth_all_claims()
        claims = {name: value for name, value in claims.items() if name not in owned}
        claims |= json.loads(entry.claims)
        return MachineIdentity(
            claims | {"sub": token.machine_id},  # It may have come from `subject_fallback`.
            _as_json(claims),
            token.audience,
            self._rules.permissions.within(entry.permissions, token.permissions),
            name=entry.name,
        )

    def _identity_of_key(self, key: ListedKey, machines: MachineList) -> MachineIdentity:
        entry, audience = machines.entries[key.machine_id], self._rules.audience
        claims = {"iss": self._issuer, "sub": key.machine_id, "exp": key.expires_at}
        claims |= {"aud": list(audience)} if audience else {}
        claims |= json.loads(entry.claims)
        return MachineIdentity(
            claims,
            _as_json(claims),
            audience,
            entry.permissions,
            name=entry.name,
            credential="api_key",
        )


def _as_json(claims: dict[str, Any]) -> bytes:
    return json.dumps(claims, separators=(",", ":")).encode()
