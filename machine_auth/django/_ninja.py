"""Catches a decorator put above django-ninja's route decorator, where it would protect nothing."""

import functools
import gc
from typing import Any

from machine_auth._http.decorators import wrapped
from machine_auth._http.placement import check_placement, layers_of


def watch_operations_of(view: Any) -> None:
    """If ninja has registered this function already, have its routes check their placement."""
    latest = getattr(view, "_ninja_operation", None)
    if latest is None:
        return
    kind = type(latest)
    # Only at the first request can we tell whether the wrapper got a route of its own.
    registered = functools.cache(lambda: [each.view_func for each in _operations(kind)])
    for operation in _operations(kind):
        if any(operation.view_func is layer for layer in layers_of(view)):
            bare = operation.view_func
            operation.view_func = wrapped(
                bare, lambda *_, bare=bare: check_placement(bare, registered())
            )


def _operations(kind: type) -> list[Any]:
    # A function knows only its latest route, and ninja keeps no list of its routers.
    return [each for each in gc.get_objects() if type(each) is kind]
