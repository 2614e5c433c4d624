"""Catches a decorator put above the route decorator, which would leave the route open."""

import contextlib
import inspect
import weakref
from collections.abc import Iterable
from typing import Any

from machine_auth._common.errors import ConfigurationError

# For each decorated function, its wrappers. A route that holds the bare function skips them.
_wrappers: weakref.WeakKeyDictionary[Any, list[weakref.ref[Any]]] = weakref.WeakKeyDictionary()


def remember_wrapping(view: Any, wrapper: Any) -> None:
    """Note that requests for `view` are meant to go through `wrapper`."""
    for layer in layers_of(view):
        with contextlib.suppress(TypeError):  # not everything callable can be a weak key
            # One reference for each wrapper, and one for all that are gone: Django's
            # method_decorator decorates again for every request.
            earlier = {id(known()): known for known in _wrappers.get(layer, ())}
            _wrappers[layer] = [*earlier.values(), weakref.ref(wrapper)]


def check_placement(view: Any, all_views: Iterable[Any]) -> None:
    """Raise if a decorator sits above the route decorator, where it would protect nothing."""
    if not inspect.isfunction(view) or view not in _wrappers:
        return
    # One function may also serve a second route on purpose, with its wrapper registered there.
    registered = {id(layer) for other in all_views for layer in layers_of(other)}
    if any(id(wrapper()) not in registered for wrapper in _wrappers[view]):
        raise ConfigurationError(
            f"a requires_* decorator on {view.__name__} is above the route decorator, "
            "where it protects nothing: move it below"
        )


def check_routes(app: object) -> None:
    """Check every route of a FastAPI or Starlette app."""
    endpoints = [_attributes(part).get("endpoint") for part in parts_of(app)]
    for endpoint in endpoints:
        check_placement(endpoint, endpoints)


def parts_of(app: object) -> list[object]:
    """Return an ASGI app with the middleware, routers, mounts and routes within it."""
    seen, waiting = {}, [app]
    while waiting:
        part = waiting.pop()
        if part is None or id(part) in seen:
            continue
        seen[id(part)], held = part, _attributes(part)
        waiting += map(held.get, ("app", "router", "original_router", "middleware_stack"))
        if isinstance(held.get("routes"), list):
            waiting += held["routes"]
    return list(seen.values())


def _attributes(part: object) -> dict[str, Any]:
    return getattr(part, "__dict__", {})  # not properties, which on a stranger's app may do work


def layers_of(view: Any) -> list[Any]:
    """Return the view, and each function that it wraps."""
    layers = [view]
    while hasattr(layers[-1], "__wrapped__"):
        layers.append(layers[-1].__wrapped__)
    return layers
