"""What we know about ASGI apps: what is nested in one, and which path its router will see.

Servers and routers disagree on what to do with `root_path`, so a request may have several paths.
"""

import functools
import sys

from machine_auth._common.imported import is_instance
from machine_auth._http.marks import attributes_of
from machine_auth._http.paths import below_root, path_variants
from machine_auth._routing.django import DJANGO_APP, format_suffix_of, primary_paths
from machine_auth._routing.mounts import MountPoint, mounts_in, with_uncut_prefixes
from machine_auth._routing.root_path import RootCut, RootCuts


def parts_of(app: object) -> list[object]:
    """Return an ASGI app with the middleware, routers, mounts and routes within it."""
    seen, waiting = {}, [app]
    while waiting:
        part = waiting.pop()
        if part is None or id(part) in seen:
            continue
        seen[id(part)] = part
        held = attributes_of(part)
        waiting += map(held.get, ("app", "router", "original_router", "middleware_stack"))
        if isinstance(held.get("routes"), list):
            waiting += held["routes"]
    return list(seen.values())


class RulePaths:
    """Lists the paths that one ASGI app might take a request for, for `exclude` and for rules."""

    def __init__(self, app: object) -> None:
        self._app = app

    def __getstate__(self) -> dict[str, object]:
        return {"_app": self._app}  # A copy looks at the app again.

    def routed(self, path: str, root_path: str) -> tuple[str, ...]:
        """Return the path by the specification, and then any that Litestar would make of it."""
        usual = below_root(path, root_path)
        if not root_path or usual != path:
            return (usual,)
        before, _, after = path.partition(root_path)
        if before not in ("", path) and self._root_cuts.widest_for(path) is RootCut.ANYWHERE:
            return path, "/" + after.lstrip("/")
        return (path,)

    def for_request(self, path: str, root_path: str) -> tuple[str, ...]:
        """Return every path that rules must cover, for a scope's `path` and `root_path`."""
        found = set(self.routed(path, root_path))
        for root in filter(None, (root_path, *self._inner_roots)):
            found.update(self.routed(path, root))
            if not path.startswith(root + "/"):
                found.update(with_uncut_prefixes(self._starlette_mounts, path))
            if root in path:  # a router may cut the root out even within a segment
                needed = RootCut.ANY_PREFIX if path.startswith(root) else RootCut.ANYWHERE
                if self._root_cuts.widest_for(path) >= needed:
                    found.add(path.partition(root)[2])
        for each in tuple(found):
            found.update(primary_paths(each))  # the app may be Django's
        variants = path_variants(tuple(found))
        return variants + self._below_litestar_mounts(variants) if self._mounts else variants

    def format_suffix(self, path: str, root_path: str) -> str:
        """Return DRF's format suffix, if we are sure that Django routes this very path."""
        if not is_instance(self._app, DJANGO_APP) or self._inner_roots:
            return ""
        return format_suffix_of(self.routed(path, root_path)[0])

    def _below_litestar_mounts(self, paths: tuple[str, ...]) -> tuple[str, ...]:
        """Litestar takes /metricsabc to an app that is mounted at /metrics."""
        rooted_paths = ["/" + path.lstrip("/") for path in paths]
        return tuple(
            f"{mount}/{path.removeprefix(mount)}"
            for path in rooted_paths
            for mount in self._mounts
            if path.startswith(mount)
        )

    @functools.cached_property
    def _root_cuts(self) -> RootCuts:
        return RootCuts(self._app)

    @functools.cached_property
    def _starlette_mounts(self) -> tuple[MountPoint, ...]:
        return tuple(mounts_in(self._app))

    @functools.cached_property
    def _inner_roots(self) -> tuple[str, ...]:
        """FastAPI and Django may apply a root path of their own, after we have seen the request."""
        fastapi_apps = [part for part in parts_of(self._app) if hasattr(part, "openapi")]
        roots = [getattr(app, "root_path", None) for app in fastapi_apps]
        django_settings = getattr(sys.modules.get("django.conf"), "settings", None)
        if django_settings is not None and django_settings.configured:
            roots.append(django_settings.FORCE_SCRIPT_NAME)
        return tuple({root.rstrip("/") for root in roots if root and isinstance(root, str)})

    @functools.cached_property
    def _mounts(self) -> tuple[str, ...]:
        litestar_apps = [part for part in parts_of(self._app) if hasattr(part, "asgi_router")]
        return tuple(
            route.path
            for app in litestar_apps
            for route in getattr(app, "routes", ())
            if getattr(getattr(route, "route_handler", None), "is_mount", False)
        )
