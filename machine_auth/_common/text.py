"""Untrusted text made safe to show, and pasted text made fit to parse."""

import codecs

_QUOTED_LENGTH = 120
_WRAPPING = " \t\r\n\ufeff\u00a0\u200b\"'`\u2018\u2019\u201c\u201d"


def quoted(value: object) -> str:
    """Show a value from a token or a reply: quoted, ASCII only, and short."""
    if value is None:
        return "nothing"
    if not isinstance(value, str):
        return f"a value of type {type(value).__name__}"
    shown = ascii(value[:_QUOTED_LENGTH])
    return shown if len(shown) <= _QUOTED_LENGTH else shown[:_QUOTED_LENGTH] + "..."


def listed(values: tuple[str, ...]) -> str:
    """Show the first few of several untrusted strings."""
    more = f" and {len(values) - 5} more" if len(values) > 5 else ""
    return ", ".join(map(quoted, values[:5])) + more if values else "nothing"


def one_line(text: str, limit: int = 500) -> str:
    """Escape whatever could start a new log line or drive a terminal."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])
    return shown if len(text) <= limit else shown + "..."


def unwrapped(pasted: str | bytes) -> str:
    """Undo what editors and shells add: UTF-16, a BOM, quotes, surrounding white space."""
    return decoded(pasted).strip(_WRAPPING)


def decoded(pasted: str | bytes) -> str:
    """Read UTF-8 or UTF-16."""
    if isinstance(pasted, bytes):
        return pasted.decode(_encoding_of(pasted), errors="replace")
    return pasted


def _encoding_of(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 not in data:
        return "utf-8"
    # Keys and tokens are mostly ASCII, so in UTF-16 every other byte is zero.
    return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
