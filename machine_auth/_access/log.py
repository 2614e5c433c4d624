"""Reads the calls that `log_decision` has written, from among any other lines of a log."""

import codecs
import io
import json
import re
from collections.abc import Iterator
from http import HTTPStatus
from typing import Any, NamedTuple

_MAX_LINE = 1024 * 1024
_MAX_STARTS = 5  # A line's prefix may hold a brace too.
_MAX_METHOD = 40  # A caller chooses it, and a replay remembers it.
# Django logs each error response as "Not Found: /path", and so a caller can write how a line ends.
_ERROR_PHRASES = "|".join(re.escape(status.phrase) for status in HTTPStatus if status >= 400)
_DJANGOS_ERROR = re.compile(rf"(?:{_ERROR_PHRASES})(?:: | \()")
_decode_json = json.JSONDecoder().raw_decode


class Call(NamedTuple):
    """One logged request. Only the first three fields need be in the log."""

    method: str
    path: str
    machine: str | None
    name: str | None
    issuer: str | None
    credential: str | None
    time: str | None
    error: str | None
    was_refused: bool


def calls_in(file: io.BufferedReader) -> Iterator[Call]:
    """Yield each call in a log, in UTF-8 or in UTF-16 with a byte order mark."""
    is_utf_16 = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = io.TextIOWrapper(file, "utf-16" if is_utf_16 else "utf-8", "replace", newline="\n")
    try:
        is_line_start = True
        while line := text.readline(_MAX_LINE):
            is_line_end = line.endswith("\n") or len(line) < _MAX_LINE
            if is_line_start and is_line_end and (call := _call_in(line)):
                yield call
            is_line_start = is_line_end
    finally:
        text.detach()  # The caller closes the file.


def _call_in(line: str) -> Call | None:
    """The object must end the line. Elsewhere it may be a part of a path that a caller chose."""
    start = -1
    for _ in range(_MAX_STARTS):
        if (start := line.find("{", start + 1)) < 0:
            break
        try:
            record, end = _decode_json(line, start)
        except (ValueError, RecursionError):
            continue
        if not line[end:].strip():
            return None if _DJANGOS_ERROR.search(line, 0, start) else _call_from(record)
    return None


def _call_from(record: dict[str, Any]) -> Call | None:
    method, path, machine = record.get("method"), record.get("path"), record.get("machine", False)
    if not (isinstance(method, str) and isinstance(path, str) and isinstance(machine, str | None)):
        return None
    return Call(
        method=method[:_MAX_METHOD].upper(),
        path=path or "/",
        machine=machine or None,
        name=_text(record.get("name")),
        issuer=_text(record.get("issuer")),
        credential=_text(record.get("credential")),
        time=_text(record.get("time")),
        error=_text(record.get("error")),
        was_refused=record.get("refused") is True,
    )


def _text(value: object) -> str | None:
    return value if isinstance(value, str) and value else None
