"""Request paths: which are excluded, and what else a path might be taken for.

Routers, proxies and file servers read odd paths in different ways. So an ambiguous path is not
excluded, and a rule does cover it.
"""

import contextlib
import logging
import re
from collections.abc import Iterable
from urllib.parse import unquote, urlparse

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted

logger = logging.getLogger("machine_auth")

_DOT_SEGMENT = re.compile(r"[/\\]\.\.?(?:[/\\]|$)")
# A path that everyone reads alike: no empty or dot segment, escape, backslash or bad character.
_PLAIN_PATH = re.compile(r"(?:/[^/\\.%\n\ufffd][^/\\%\n\ufffd]*+)*+/?")


class ExcludedPaths:
    """The `exclude` option: exact paths, and `/prefix/*` for everything below a segment."""

    def __init__(self, entries: str | Iterable[str]) -> None:
        entries = options.strings("exclude", entries, allow_empty=True)
        for entry in entries:
            if not entry.startswith("/") or "*" in entry.removesuffix("/*") or has_dots(entry):
                raise ConfigurationError(
                    f"exclude holds {quoted(entry)}: write a path such as /health, or /docs/* for "
                    "everything below /docs, with no other * and no . or .. segment"
                )
            if "{" in entry:
                logger.warning(
                    "exclude holds %s, whose braces match only themselves. Only a rule's path has "
                    "parameters: list each path, or end a prefix with /*",
                    quoted(entry),
                )
        self.entries = entries
        self._exact = frozenset(entries)
        self._prefixes = tuple(entry[:-1] for entry in entries if entry.endswith("/*"))

    def __contains__(self, path: str) -> bool:
        path = path or "/"  # the root of an app that is mounted under a prefix
        # Dot segments may lead out of the prefix, to a protected path.
        return path in self._exact or (path.startswith(self._prefixes) and not has_dots(path))


def below_root(path: str, root_path: str) -> str:
    """Cut an ASGI scope's `root_path` off its `path`. Not every server puts it in front."""
    if root_path and (path == root_path or path.startswith(root_path + "/")):
        return path[len(root_path) :]
    return path


def has_dots(path: str) -> bool:
    """Tell whether a path may have a `.` or `..` segment.

    Something further in may decode it again, drop bad bytes, or take a backslash for a slash.
    """
    return _DOT_SEGMENT.search(unquote(path).replace("\ufffd", "")) is not None


def is_plain(path: str) -> bool:
    """Tell whether everyone reads this path alike, so that it has no other variant."""
    return _PLAIN_PATH.fullmatch(path) is not None


def path_variants(paths: tuple[str, ...]) -> tuple[str, ...]:
    """Return these paths, and all that a router, a proxy or a file server might take them for."""
    if len(paths) == 1 and _PLAIN_PATH.fullmatch(paths[0]):
        return paths
    return tuple(sorted({variant for path in paths for variant in _variants_of(path)}))


def _variants_of(path: str) -> set[str]:
    found = {path}
    if not path.startswith("/"):
        if "/" in path:  # werkzeug's DispatcherMiddleware drops what comes before the first slash
            found.add(path[path.index("/") :])
        with contextlib.suppress(ValueError):  # Quart takes it for a whole URL
            found.add(urlparse(path).path)
    found |= {unquote(each) for each in found}
    found |= {each.replace("\ufffd", "") for each in found}  # Bottle drops what is not UTF-8
    found |= {each.removesuffix("\n") for each in found}  # a pattern's $ matches before one
    found |= {each.replace("\\", "/") for each in found}  # file servers do
    return found | {"/".join(filter(_is_named_segment, each.split("/"))) for each in found}


def _is_named_segment(segment: str) -> bool:
    return segment not in ("", ".")
