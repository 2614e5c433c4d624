"""Where the routers within an ASGI app cut `root_path` out of a request's path.

As in the route table, we take it that other people's middleware leaves the path unchanged.
"""

import enum
import inspect
from collections.abc import Iterator
from typing import Any

from machine_auth._http.marks import attributes_of


class RootCut(enum.IntEnum):
    """Where a router cuts the root path out. Each member includes those before it."""

    WHOLE_SEGMENTS = 0  # at the start of the path, as the specification has it
    ANY_PREFIX = 1  # at the start, even within a segment
    ANYWHERE = 2  # as Litestar does, and as any app that we do not know might


# Each entry must hold for every release that a user may have, and not only for the latest.
_CUTS_BY_MODULE = {
    "starlette.applications": RootCut.WHOLE_SEGMENTS,
    "starlette.routing": RootCut.WHOLE_SEGMENTS,
    "starlette.endpoints": RootCut.WHOLE_SEGMENTS,
    "starlette.staticfiles": RootCut.WHOLE_SEGMENTS,
    "fastapi.routing": RootCut.WHOLE_SEGMENTS,
    "falcon.asgi.app": RootCut.WHOLE_SEGMENTS,  # It never cuts the root path out.
    "django.core.handlers.asgi": RootCut.ANY_PREFIX,
    "django.urls.resolvers": RootCut.ANY_PREFIX,  # the routes of Channels
    "channels.routing": RootCut.ANY_PREFIX,
    "channels.consumer": RootCut.ANY_PREFIX,
    "quart.app": RootCut.ANYWHERE,  # Quart 0.20 does, though later releases do not.
}
# The names under which those frameworks keep what a request may go on to.
_NEXT_PARTS = ("app", "router", "original_router", "default", "callback")
# Those under which middleware keeps its app. The last two are usual with Channels.
_WRAPPED_APP = ("app", "inner", "application")


class RootCuts:
    """Tells how far one app's routers might go in cutting the root path out."""

    def __init__(self, app: object) -> None:
        self._cuts = {(text, cut) for text, cut in _cuts_within(app, "", ()) if cut}

    def widest_for(self, path: str) -> RootCut:
        """Return the widest cut of any part of the app that this path might reach."""
        cuts = (cut for text, cut in self._cuts if text in path)
        return max(cuts, default=RootCut.WHOLE_SEGMENTS)


def _cuts_within(
    part: Any, route_text: str, ancestors: tuple[object, ...]
) -> Iterator[tuple[str, RootCut]]:
    """Yield each part's cut, with some text that a path must hold to reach that part.

    So one unknown app, mounted at /metrics, has no effect on the paths beside it.
    """
    if inspect.ismethod(part):
        part = part.__self__
    held, cut = attributes_of(part), _known_cut_of(part)
    is_circle = any(part is ancestor for ancestor in ancestors)
    ancestors = (*ancestors, part)
    if cut is None:
        wrapped = next((held[name] for name in _WRAPPED_APP if name in held), None)
        if wrapped is None or is_circle or "routes" in held or "router" in held:
            yield route_text, RootCut.ANYWHERE
        else:
            yield from _cuts_within(wrapped, route_text, ancestors)
    elif not is_circle:
        yield route_text, cut
        # A subclass may match paths in its own way.
        if not route_text and type(part).__module__ in ("starlette.routing", "fastapi.routing"):
            route_text = held.get("path", "").partition("{")[0]
        for each in _parts_after(held):
            yield from _cuts_within(each, route_text, ancestors)


def _known_cut_of(part: Any) -> RootCut | None:
    part = attributes_of(part).get("consumer_class", part)  # from Channels' `as_asgi`
    if inspect.isfunction(part):  # Starlette and FastAPI wrap each endpoint in one of theirs.
        return _CUTS_BY_MODULE.get(part.__module__)
    classes = (part if inspect.isclass(part) else type(part)).__mro__
    modules = (cls.__module__ for cls in classes if cls.__module__ in _CUTS_BY_MODULE)
    return _CUTS_BY_MODULE.get(next(modules, ""))


def _parts_after(held: dict[str, Any]) -> list[object]:
    parts = [held[name] for name in _NEXT_PARTS if callable(held.get(name))]
    return [*parts, *held.get("routes", ()), *held.get("application_mapping", {}).values()]
