"""What Starlette's mounts make of a path that does not start with its `root_path`.

A mount adds its prefix to the root path, and leaves the path alone. If the root is not in front,
as with `FastAPI(root_path=...)` behind a proxy that strips it, the app within cuts nothing off. So
in a mount at /v1, the path /v1/a gets to the view that is meant for /v1/v1/a.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from machine_auth._common.imported import is_instance
from machine_auth._http.marks import attributes_of


@dataclass(frozen=True, slots=True)
class MountPoint:
    """A mount, and those within it. The group `path` of its expression follows the prefix."""

    regex: re.Pattern[str]
    inner: tuple["MountPoint", ...]


def mounts_in(part: Any, prefix: str = "", ancestors: tuple[object, ...] = ()) -> list[MountPoint]:
    """Return the outermost mounts of an app.

    prefix: that of the `include_router` calls that lead to this part.
    """
    if part is None or any(part is ancestor for ancestor in ancestors):
        return []
    held, ancestors = attributes_of(part), (*ancestors, part)
    if is_instance(part, "starlette.routing.Mount"):
        from starlette.routing import compile_path

        regex, *_ = compile_path(prefix + part.path + "/{path:path}")
        return [MountPoint(regex, tuple(mounts_in(part.app, "", ancestors)))]
    prefix += getattr(held.get("include_context"), "prefix", "")
    within = [held.get(name) for name in ("app", "router", "original_router")]
    if isinstance(held.get("routes"), list):
        within += held["routes"]
    return [mount for each in within for mount in mounts_in(each, prefix, ancestors)]


def with_uncut_prefixes(mounts: tuple[MountPoint, ...], path: str) -> Iterator[str]:
    """Yield the path of each view that this one may get to, if no mount cuts its prefix off."""
    for mount in mounts:
        if found := mount.regex.match(path):
            prefix = path[: found.start("path")].removesuffix("/")
            yield prefix + path
            yield from (prefix + each for each in with_uncut_prefixes(mount.inner, path))
