"""The report as text, which users commit, and its comparison with today's. This is format 1.

Two spaces separate a line's fields, so no text from an app or a registry may hold two in a row.
"""

import functools
import json
import re
from collections.abc import Iterable
from typing import NamedTuple

from machine_auth._access.machines import ANY_ID, ANY_TENANT
from machine_auth._access.report import Access, Who
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import one_line

_PLAIN_WORD = re.compile(r'[^\s",]+')
_KEYWORDS = frozenset(who.value for who in Who)
_LINE = re.compile(r"(?P<route>[A-Z*_-]+ \S+)  (?P<who>\S+(?: \S+)*)(?P<rest>(?:  .+)?)")
_NAME = re.compile(r" \(.*\)$")


class Changes(NamedTuple):
    """The lines that only today's report has, and those that only the stored one has."""

    gained: list[str]
    lost: list[str]


def as_lines(report: Iterable[Access], *, names_issuers: bool) -> dict[str, Access]:
    """Map each distinct line of text to what it says, in the order of paths and methods."""
    lines = {_line_for(access, names_issuers): access for access in report}
    return dict(sorted(lines.items(), key=lambda item: (item[1].row.full_path, item[0])))


@functools.lru_cache(10_000)
def machine_shown(machine_id: str, name: str | None) -> str:
    """Show a machine's id, with its name if it has one."""
    shown = _quoted(machine_id) if machine_id in _KEYWORDS else word(machine_id)
    return shown if name is None else f"{shown} ({one_line(' '.join(name.split()))})"


def word(text: str) -> str:
    """Show a text as it is, unless it could be taken for something else."""
    return text if text.isprintable() and _PLAIN_WORD.fullmatch(text) else _quoted(text)


def _quoted(text: str) -> str:
    return json.dumps(text).replace(" ", r"\u0020").replace("\x7f", r"\u007f")


def _line_for(access: Access, names_issuers: bool) -> str:
    key, who = access.key, str(access.who)
    if key is not None and access.who is not Who.ANY_MACHINE:
        is_any = key.machine_id == ANY_ID
        machine = str(Who.ANY_MACHINE) if is_any else machine_shown(key.machine_id, access.name)
        who = machine if access.who is Who.MACHINE else f"unknown, at most {machine}"
    fields = [f"{access.row.method} {word(access.row.full_path)}", who]
    if key is not None and names_issuers:
        fields.append("from " + ("any tenant" if key.issuer == ANY_TENANT else word(key.issuer)))
    for parameter, values in sorted(access.only.items()):
        fields.append(f"{parameter}: {', '.join(map(word, values))}")
    if access.is_partial:
        fields.append("for some requests")
    return "  ".join(fields)


def changes_since(stored: str, today: Iterable[str]) -> Changes:
    """Compare two reports. A machine's new name is neither a gain nor a loss."""
    before = {}
    for number, line in enumerate(map(str.strip, stored.split("\n")), start=1):
        if line and not line.startswith("#"):
            if not _LINE.fullmatch(line):
                raise ConfigurationError(
                    f"line {number} is not one that `machine-auth access` prints without --json"
                )
            before[_without_name(line)] = one_line(line, len(line))
    now = {_without_name(line): line for line in today}
    return Changes(
        gained=[line for fact, line in now.items() if fact not in before],
        lost=[line for fact, line in before.items() if fact not in now],
    )


def _without_name(line: str) -> str:
    route, who, *rest = line.split("  ")
    return "  ".join([route, _NAME.sub("", who), *rest])
