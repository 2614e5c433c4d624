"""The other paths that a router, a proxy or a file server might take a request's path for."""

import contextlib
import re
import sys
from urllib.parse import unquote, urlparse

from machine_auth._http.placement import parts_of
from machine_auth._http.request import RequestView

_is_plain = re.compile(r"(?:/[^/\\.%\n\ufffd][^/\\%\n\ufffd]*+)*+/?").fullmatch


class Spellings:
    """Knows the habits of the ASGI app within, if there is one."""

    def __init__(self, asgi_app: object) -> None:
        parts = parts_of(asgi_app)
        # FastAPI and Django may apply a root path of their own, after we have seen the request.
        roots = [getattr(part, "root_path", None) for part in parts if hasattr(part, "openapi")]
        django_settings = getattr(sys.modules.get("django.conf"), "settings", None)
        if parts and django_settings is not None and django_settings.configured:
            roots.append(django_settings.FORCE_SCRIPT_NAME)
        self._inner_roots = tuple(
            {root.rstrip("/") for root in roots if root and isinstance(root, str)}
        )
        # Litestar takes /metricsabc to an app that is mounted at /metrics.
        self._mounts = tuple(
            route.path
            for part in parts
            if hasattr(part, "asgi_router")
            for route in getattr(part, "routes", ())
            if getattr(getattr(route, "route_handler", None), "is_mount", False)
        )

    def of(self, request: RequestView) -> tuple[str, ...]:
        """Return the path as given, and any others."""
        paths = request.possible_paths(self._inner_roots)
        if len(paths) == 1 and _is_plain(paths[0]) and not paths[0].startswith(self._mounts):
            return paths
        found = {each for path in paths for each in _spellings_of(path)}
        found |= {
            f"{mount}/{rooted.removeprefix(mount)}"
            for rooted in ["/" + path.lstrip("/") for path in found]
            for mount in self._mounts
            if rooted.startswith(mount)
        }
        return tuple(sorted(found))


def _spellings_of(path: str) -> set[str]:
    found = {path}
    if not path.startswith("/"):  # Quart takes it for a whole URL
        with contextlib.suppress(ValueError):
            found.add(urlparse(path).path)
    found |= {unquote(each) for each in found}
    found |= {each.replace("\ufffd", "") for each in found}  # Bottle drops what is not UTF-8
    found |= {each.removesuffix("\n") for each in found}  # a pattern's $ matches before one
    found |= {each.replace("\\", "/") for each in found}  # file servers do
    return found | {"/".join(filter(_is_a_name, each.split("/"))) for each in found}


def _is_a_name(segment: str) -> bool:
    return segment not in ("", ".")
