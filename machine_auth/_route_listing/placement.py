"""Finds decorators that sit above their route decorator, where they protect nothing.

The route then holds the function that the decorator was put on, without the decorator's wrapper.
`_http/marks.py` describes the marks by which we tell.

A user's own decorator may use ours inside, for example to admit either a person or a machine. It
must keep our wrapper in its closure or on its object, and not only in a global variable.

The mistake cannot be seen in these cases. The table still shows the route without the requirement.

- Another decorator or wrapper in between does not use `functools.wraps`.
- The decorator stands between two route decorators, which looks like serving the function both
  ways.
- The decorator is called by hand on a module-level function, its result is dropped, and the route
  holds a wrapper around that function.
- The route holds a callable object, and not a function.
- A django-ninja function has several routes, and the site either has no middleware or chooses its
  URLconf for each request. Then only the outermost of those routes raises the error.
- A FastAPI app runs without the middleware. The command and `assert_protected` do see it there.

In FastAPI a decorator protects nothing either if it is given for a parameter without `Depends`.
"""

import gc
import inspect
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import FunctionType, MethodType, ModuleType
from typing import Any

from machine_auth._common.signatures import resolved_signature
from machine_auth._http.marks import (
    attributes_of,
    enforced_by,
    expected_by,
    is_our_wrapper,
    layers_of,
)
from machine_auth._http.requirements import Requirement

# Enough for a closure that holds an object, whose dict holds a partial of our wrapper.
_MAX_REFERENCES = 5
# Where the decorators and FastAPI's dependencies are defined. A wrapper has its view's module.
_MODULES_OF_CHECKS = ("machine_auth.fastapi", "machine_auth._http.decorators")


@dataclass(frozen=True, slots=True)
class MissingDepends:
    """A parameter that has one of our checks without `Depends`. Its route lists it as a view."""

    function: str
    parameter: str

    def __str__(self) -> str:
        return (
            f"the parameter {self.parameter} of {self.function} has a machine_auth check without "
            "Depends, where it protects nothing: write Depends(requires_permissions(...)) or "
            "Depends(get_identity), for example, and import the check from machine_auth.fastapi"
        )


def missing_depends_in(function: Any) -> Iterator[MissingDepends]:
    """Look through the parameters of one of FastAPI's endpoints or dependencies."""
    try:
        parameters = resolved_signature(function).parameters
    except (TypeError, ValueError):  # it has no signature, and so no parameter to get wrong
        return
    for name, parameter in parameters.items():
        given = (parameter.default, *attributes_of(parameter.annotation).get("__metadata__", ()))
        if any(
            type(each) is FunctionType and each.__module__ in _MODULES_OF_CHECKS for each in given
        ):
            yield MissingDepends(getattr(function, "__name__", type(function).__name__), name)


class PlacementCheck:
    """Knows all the functions that one app's routes hold."""

    def __init__(self, views: Iterable[Any]) -> None:
        # For each function, by id, the wrappers that any route has around it. One function may
        # serve two routes on purpose, with the decorator on only one of them.
        self._wrappers: dict[int, dict[int, Any]] = defaultdict(dict)
        for view in views:
            outer: dict[int, Any] = {}
            for layer in layers_of(view):
                self._wrappers[id(layer)].update(outer)
                outer[id(layer)] = layer

    def problems_with(self, views: Iterable[Any]) -> list[str]:
        """Return a message for each of these views that has a misplaced decorator."""
        return list(dict.fromkeys(filter(None, map(self._problem_with, views))))

    def _problem_with(self, view: Any) -> str | None:
        if type(view) is MissingDepends:
            return str(view)
        function = self._unprotected_function(view)
        return _message(function.__name__) if function else None

    def _unprotected_function(self, view: Any) -> Any:
        # The route may hold a framework's own wrapper, a partial or a bound method.
        for layer in layers_of(view):
            missing = self._unreachable_requirements(layer)
            if missing and not _was_protected_by_a_call(layer, view, missing):
                return layer
            # A misplaced decorator marks this wrapper too. Marks that are only further in come
            # from decorators for other routes.
            if is_our_wrapper(layer):
                break
        return None

    def _unreachable_requirements(self, function: Any) -> frozenset[Requirement]:
        """Return the requirements that were put on the function, and that no route can apply.

        The app's own decorator may keep our wrapper aside, and call it only for some requests.
        """
        missing = expected_by(function)
        for held in _reachable_from(self._wrappers[id(function)].values(), but_not=function):
            if not missing:
                break
            if type(held) is FunctionType and any(layer is function for layer in layers_of(held)):
                missing = missing.difference(enforced_by(held))
        return missing


def _reachable_from(wrappers: Iterable[Any], *, but_not: Any) -> Iterator[Any]:
    """Yield the wrappers and what they hold, the nearest first."""
    seen, level = {id(but_not)}, list(wrappers)
    for _ in range(_MAX_REFERENCES + 1):
        further = []
        for each in level:
            if id(each) not in seen:
                seen.add(id(each))
                yield each
                further += _held_by(each)
        level = further


def _held_by(holder: Any) -> list[Any]:
    """Global names do not count, since the name of a misplaced function leads to our wrapper."""
    # Not `isinstance`, which would make a lazy object of the app's load itself.
    if issubclass(type(holder), (type, ModuleType)):
        return []
    if type(holder) is FunctionType:
        variables = gc.get_referents(*(holder.__closure__ or ()))
        return [*variables, holder.__defaults__, holder.__kwdefaults__, vars(holder)]
    if type(holder) is MethodType:  # a controller's object leads to all of its routes
        return [holder.__func__]
    return gc.get_referents(holder)


def _was_protected_by_a_call(
    function: Any, view: Any, requirements: frozenset[Requirement]
) -> bool:
    """Tell whether the function's own name still leads to it without these requirements.

    The `@` syntax would have bound the name to our wrapper. So the decorator was called by hand,
    perhaps for another app or in a subclass. That does not excuse a route that holds the bare
    function, where the result of the call may as well have been dropped.
    """
    if function is view:
        return False
    for named in _named_like(function, view):
        is_the_function = any(layer is function for layer in layers_of(named))
        if is_the_function and requirements.isdisjoint(enforced_by(named)):
            return True
    return False


def _named_like(function: Any, view: Any) -> Iterator[Any]:
    """Yield what has the function's name in its module, and in the object that it is bound to."""
    named: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        named = attributes_of(named).get(name)
    yield named
    for layer in layers_of(view):
        if inspect.ismethod(layer):
            yield inspect.getattr_static(layer.__self__, function.__name__, None)


def _message(name: str) -> str:
    return (
        f"a requires_* decorator on {name} is above the route decorator, where it protects "
        "nothing: move it below. To serve the function both with and without the decorator on "
        "purpose, give the other route a small function of its own that calls it"
    )
