"""Which paths need no token."""

from collections.abc import Iterable

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted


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
        # Something further in may resolve dot segments, and so arrive at a protected path.
        return path in self._exact or (path.startswith(self._prefixes) and not _has_dots(path))


def routed_paths(path: str, root_path: str) -> tuple[str, ...]:
    """Return each path that an ASGI router may see. Not every server puts the root in front."""
    if not root_path:
        return (path,)
    if path == root_path or path.startswith(root_path + "/"):
        return (path[len(root_path) :],)
    before, _, after = path.partition(root_path)
    if before not in ("", path):  # Litestar cuts at the root wherever it stands
        return path, "/" + after.lstrip("/")
    return (path,)


def possible_paths(path: str, root_paths: tuple[str, ...]) -> tuple[str, ...]:
    """Likewise for each of several roots, and for a router that cuts one out within a segment."""
    found = {each for root in root_paths for each in routed_paths(path, root)}
    return tuple(
        found.union(path.partition(root)[2] for root in root_paths if root and root in path)
    )


def _has_dots(path: str) -> bool:
    return any(segment in (".", "..") for segment in path.split("/"))
