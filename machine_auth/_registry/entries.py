"""The registry's format, version 1: checks a document, and turns it into entries. There is no I/O.

An error names the place and the cause. It never shows a value, which may be a key that was pasted
into the wrong field.
"""

import contextlib
import difflib
import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import listed, quoted
from machine_auth._common.times import LATEST_TIME

_ENTRY_FIELDS = ("name", "permissions", "claims", "api_keys")
_KEY_FIELDS = ("sha256", "until")
_FIELD_NAME = re.compile(r"[A-Za-z_-]{1,16}(?:256)?")  # Anything else may be a pasted API key.
_HEX_DIGEST = re.compile(r"[0-9A-Fa-f]{64}")
# `echo "$UNSET" | sha256sum` hashes a line break.
_EMPTY_KEY_DIGESTS = frozenset(hashlib.sha256(text).digest() for text in (b"", b"\n", b"\r\n"))
_SECONDS_PER_DAY = 24 * 60 * 60


@dataclass(frozen=True, slots=True)
class Entry:
    """What the service says of one machine."""

    name: str | None = None
    permissions: frozenset[str] = frozenset()
    claims: bytes = b"{}"  # As JSON, so that no one can change them.


@dataclass(frozen=True, slots=True)
class ListedKey:
    """Whose an API key is, and the Unix time at which it expires."""

    machine_id: str
    expires_at: float


@dataclass(frozen=True, slots=True, repr=False)
class MachineList:
    """One version of the list. Cached tokens hold only its `generation`, so it can be freed."""

    entries: dict[str, Entry]
    keys: dict[bytes, ListedKey]  # by SHA-256 digest
    generation: object = field(default_factory=object, compare=False)


def machine_list(document: Mapping[str, Any], owned_claims: Collection[str]) -> MachineList:
    """Return the list in a document, or raise ConfigurationError for its first fault."""
    if not isinstance(document.get("machines"), Mapping):
        raise ConfigurationError(
            "there is no machines table: begin each machine with [machines.<its id>], or write "
            '[machines] alone to list none. A function must return {"machines": {...}}'
        )
    _fields_of(document, ("machines",), "the top level")
    machines = MachineList({}, {})
    for number, (machine_id, given) in enumerate(document["machines"].items(), start=1):
        # This may be a table from each old key to its caller, so the id is not shown.
        if not isinstance(machine_id, str) or isinstance(given, str):
            raise ConfigurationError(
                f"entry {number} of machines must have a string as its id, and a table as its value"
            )
        try:
            options.text("its id", machine_id)
            fields = _entry_fields(machine_id, given)
            machines.entries[machine_id] = _entry(fields, owned_claims)
            _add_keys(machines.keys, machine_id, fields.get("api_keys", ()))
        except ConfigurationError as error:
            raise ConfigurationError(f"the machine {quoted(machine_id)}: {error}") from None
    return machines


def _fields_of(table: object, allowed: tuple[str, ...], what: str) -> dict[str, Any]:
    """Return a table's fields, but for those that are None, as a database's empty columns are."""
    if not isinstance(table, Mapping):
        raise ConfigurationError(f"{what} must be a table with the keys {', '.join(allowed)}")
    for name in table:
        if name not in allowed:
            meant = difflib.get_close_matches(str(name).lower(), allowed, n=1) or allowed
            is_word = isinstance(name, str) and _FIELD_NAME.fullmatch(name)
            unknown = f"the unknown key {quoted(name)}" if is_word else "an unknown key"
            raise ConfigurationError(f"{what} has {unknown}: use {' or '.join(meant)}")
    return {name: value for name, value in table.items() if value is not None}


def _entry_fields(machine_id: str, given: object) -> dict[str, Any]:
    try:
        return _fields_of({} if given is None else given, _ENTRY_FIELDS, "its entry")
    except ConfigurationError as error:
        # TOML reads [machines.a.b] as a table b within the machine a.
        for name, value in given.items() if isinstance(given, Mapping) else ():
            if name not in _ENTRY_FIELDS and isinstance(value, Mapping):
                raise ConfigurationError(
                    f"{error}. If the id has a dot, as in {quoted(f'{machine_id}.{name}')}, "
                    "put all of it in quotes"
                ) from None
        raise


def _entry(fields: dict[str, Any], owned_claims: Collection[str]) -> Entry:
    name, claims = fields.get("name", ""), fields.get("claims", {})
    permissions = options.strings("permissions", fields.get("permissions", ()), allow_empty=True)
    if not isinstance(claims, Mapping):
        raise ConfigurationError('claims must be a table, as in { org_id = "acme" }')
    for claim in claims:
        if claim not in owned_claims:
            raise ConfigurationError(
                f"it sets the claim {quoted(claim)}, but the registry owns "
                f"{listed(tuple(sorted(owned_claims)))}: add the claim to the registry's claims "
                "option, or to MACHINE_AUTH_REGISTRY_CLAIMS"
            )
    names = tuple(sorted(claims))  # so that their order does not count as a change
    return Entry(
        name=None if name == "" else options.text("name", name),
        permissions=frozenset(permissions),
        claims=options.json_object(f"claims ({', '.join(names)})", {n: claims[n] for n in names}),
    )


def _add_keys(keys: dict[bytes, ListedKey], machine_id: str, given: object) -> None:
    if not isinstance(given, list | tuple):
        raise ConfigurationError('api_keys must be a list, as in [{ sha256 = "..." }]')
    for number, table in enumerate(given, start=1):
        what = f"item {number} of api_keys"
        fields = _fields_of(table, _KEY_FIELDS, what)
        digest = _digest(fields.get("sha256"), what)
        if digest in keys:
            raise ConfigurationError(
                f"{what} is listed for {quoted(keys[digest].machine_id)} already: "
                "list each key once, for one machine"
            )
        keys[digest] = ListedKey(machine_id, _expiry(fields.get("until"), what))


def _digest(given: object, what: str) -> bytes:
    if not isinstance(given, str) or not _HEX_DIGEST.fullmatch(given):
        raise ConfigurationError(
            f"{what} needs a sha256 of 64 hex digits, and never the key itself: "
            "`machine-auth hash-key` prints it"
        )
    digest = bytes.fromhex(given)
    if digest in _EMPTY_KEY_DIGESTS:
        raise ConfigurationError(
            f"{what} is the digest of an empty key: make it again with `machine-auth hash-key`"
        )
    return digest


def _expiry(until: object, what: str) -> float:
    if until is None:
        return LATEST_TIME
    if isinstance(until, str):  # JSON has no dates.
        with contextlib.suppress(ValueError):
            until = (date if len(until) <= len("2027-03-01") else datetime).fromisoformat(until)
    if isinstance(until, datetime):
        if until.utcoffset() is not None:
            return min(until.timestamp(), LATEST_TIME)
    elif isinstance(until, date):
        start_of_day = datetime.combine(until, time(), UTC).timestamp()
        return min(start_of_day + _SECONDS_PER_DAY, LATEST_TIME)
    raise ConfigurationError(
        f"{what} needs an until that is a date, such as 2027-03-01, or a time with its UTC offset"
    )
