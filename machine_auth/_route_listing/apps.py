"""Walks any ASGI or WSGI app, and hands each part of it to the module that knows its framework."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.imported import is_instance
from machine_auth._http.marks import attributes_of
from machine_auth._route_listing import flask, starlette, urlconf
from machine_auth._route_listing.routes import (
    InnerApp,
    Location,
    Route,
    RouteOrApp,
    opaque_route,
    read_safely,
    unreadable_route,
)
from machine_auth._route_listing.wrappers import unwrap
from machine_auth._routing.django import DJANGO_APP

Reader: TypeAlias = Callable[[Any, Location], Iterable[RouteOrApp]]

_READERS: dict[str, Reader] = {
    "starlette.applications.Starlette": starlette.app_routes,
    "starlette.routing.Router": starlette.router_routes,
    "flask.Flask": flask.app_routes,
    DJANGO_APP: urlconf.handler_routes,
    "werkzeug.middleware.dispatcher.DispatcherMiddleware": flask.dispatcher_routes,
    "engineio.WSGIApp": flask.socketio_routes,
    "engineio.ASGIApp": flask.socketio_routes,
    "channels.routing.ProtocolTypeRouter": urlconf.protocol_routes,
    "channels.routing.URLRouter": urlconf.channels_routes,
}
# These put their middleware around one of their own methods.
_METHOD_READERS: dict[str, Reader] = {
    "starlette.routing.Router": starlette.routes_within,
    "flask.Flask": flask.own_routes,
}


def routes_of(app: Any, *, may_build_middleware: bool = False) -> list[Route]:
    """Return the routes of an app. Whatever we cannot look into is one route."""
    return _walk(InnerApp(app, Location(may_build_middleware=may_build_middleware)), ())


def routes_read_by(read: Reader, part: Any) -> list[Route]:
    """Return the routes that one framework's reader finds, with nothing in front of them."""
    return [route for found in read_safely(read, part, Location()) for route in _walk(found, ())]


def _walk(found: RouteOrApp, ancestors: tuple[Any, ...]) -> list[Route]:
    if isinstance(found, Route):
        return [found]
    try:
        app, location = unwrap(found.app, found.location)
    except Exception:  # a lazy proxy runs the app's own code when it is looked at
        return [unreadable_route(found.app, found.location)]
    # It is mounted in itself, or what we took for a wrapper only refers to the app around it.
    if any(app is ancestor for ancestor in ancestors):
        return [unreadable_route(found.app, found.location)]
    within = read_safely(_read_app, app, location)
    return [route for each in within for route in _walk(each, (*ancestors, app))]


def _read_app(app: Any, location: Location) -> Iterable[RouteOrApp]:
    owner, readers = (app.__self__, _METHOD_READERS) if inspect.ismethod(app) else (app, _READERS)
    for class_name, read in readers.items():
        if is_instance(owner, class_name):
            return read(owner, location)
    if not location.local_path:  # otherwise Channels' router has given it a path
        location = location.everything_below()
    if "consumer_class" in attributes_of(app):
        return [urlconf.consumer_route(app, location)]
    return [opaque_route(app, location)]


def is_app(anything: Any) -> bool:
    """Tell whether a server could call this with ASGI's three arguments, or with WSGI's two."""
    if not callable(anything) or inspect.isclass(anything):
        return False
    try:
        required = _required_parameters(anything)
    except (ValueError, NameError):  # it is built in, or has annotations that cannot be evaluated
        return not inspect.isbuiltin(anything)
    return len(required) in (2, 3) or any(each.kind is each.VAR_POSITIONAL for each in required)


def checked_app(anything: Any) -> Any:
    """Require an ASGI or WSGI app."""
    if not is_app(anything):
        raise ConfigurationError(f"a {type(anything).__name__} is not an ASGI or WSGI app")
    return anything


def is_asgi(app: Any) -> bool:
    """Tell an ASGI app from a WSGI app."""
    if inspect.iscoroutinefunction(app) or inspect.iscoroutinefunction(type(app).__call__):
        return True
    try:
        return len(_required_parameters(app)) == 3
    except (ValueError, NameError):
        return False


def _required_parameters(function: Any) -> list[inspect.Parameter]:
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    return [
        each
        for each in parameters
        if each.default is each.empty and each.kind is not each.VAR_KEYWORD
    ]
