"""How we recognise a framework's objects, and see through the middleware around an app."""

import functools
import inspect
from typing import Any

from machine_auth._common.imported import is_instance
from machine_auth._http.marks import attributes_of
from machine_auth._route_listing.routes import Location, Middleware

# The names under which most ASGI and WSGI middleware keep the app that they wrap.
_INNER_NAMES = (
    "app",
    "application",
    "asgi_app",
    "inner",
    "router",
    "wsgi",
    "wsgi_app",
    "wsgi_application",
    "_app",
)
# These hold another app too, but have routes of their own. `apps` has a reader for each.
_ROUTING_CLASSES = (
    "starlette.applications.Starlette",
    "starlette.routing.Router",
    "flask.Flask",
    "django.core.handlers.base.BaseHandler",
    "werkzeug.middleware.dispatcher.DispatcherMiddleware",
    "engineio.WSGIApp",
    "engineio.ASGIApp",
    "channels.routing.ProtocolTypeRouter",
    "channels.routing.URLRouter",
)
_MAX_WRAPPERS = 100  # they may form a circle


def package_that_defines(cls: type, method: str) -> str:
    """Name the package whose version of a method the class uses, to tell if it is overridden."""
    owner = next((base for base in cls.__mro__ if method in vars(base)), object)
    return owner.__module__.partition(".")[0]


def closure_of(function: Any) -> dict[str, Any]:
    """Return the variables that a nested function takes from the function around it."""
    if not inspect.isfunction(function):
        return {}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return dict(zip(function.__code__.co_freevars, cells, strict=True))


def has_routes(app: Any) -> bool:
    """Tell whether this is an app or a router that we can list, or a method of one."""
    owner = app.__self__ if inspect.ismethod(app) else app
    return any(is_instance(owner, name) for name in _ROUTING_CLASSES)


def unwrap(app: Any, location: Location, *, stop_at: object = None) -> tuple[Any, Location]:
    """Return what is inside the middleware around an app, and the location there.

    We take it that other people's middleware passes each request on with its path unchanged.
    """
    for _ in range(_MAX_WRAPPERS):
        if inspect.ismethod(app) and app.__name__ == "__call__":
            app = app.__self__
        if app is stop_at or has_routes(app):
            break
        if authenticator := attributes_of(app).get("_machine_auth_authenticator"):
            is_overridden = package_that_defines(type(app), "__call__") != "machine_auth"
            location = location.behind(Middleware(authenticator, is_overridden))
        inner = _app_within(app)
        if inner is None:
            break
        app = inner
    return app, location


def _app_within(wrapper: Any) -> Any:
    if inspect.isclass(wrapper):
        return None
    if isinstance(wrapper, functools.partial):
        return wrapper.func
    held = attributes_of(wrapper)
    if inspect.isfunction(wrapper):
        held = {name: value for name, value in closure_of(wrapper).items() if callable(value)}
        if len(held) > 1:  # it may choose between apps
            return None
    return next((held[name] for name in _INNER_NAMES if callable(held.get(name))), None)
