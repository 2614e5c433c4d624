"""Which paths need no token."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted

_DOT_SEGMENT = re.compile(r"[/\\]\.\.?(?:[/\\]|$)")


class ExcludedPaths:
    """Exact paths, and `/prefix/*` for everything below a segment."""

    def __init__(self, entries: str | Iterable[str]) -> None:
        entries = options.strings("exclude", entries, allow_empty=True)
        for entry in entries:
            if not entry.startswith("/") or "*" in entry.removesuffix("/*") or _has_dots(entry):
                raise ConfigurationError(
                    f"exclude holds {quoted(entry)}: write a path such as /health, or /docs/* for "
                    "everything below /docs, with no other * and no . or .. segment"
                )
        self._exact = frozenset(entries)
        self._prefixes = tuple(entry[:-1] for entry in entries if entry.endswith("/*"))

    def __contains__(self, path: str) -> bool:
        path = path or "/"  # the root of an app that is mounted under a prefix
        # Dot segments may lead out of the prefix, to a protected path.
        return path in self._exact or (path.startswith(self._prefixes) and not _has_dots(path))


def _has_dots(path: str) -> bool:
    """Something further in may decode it again, drop bad bytes, or take a backslash for a slash."""
    return _DOT_SEGMENT.search(unquote(path).replace("\ufffd", "")) is not None
