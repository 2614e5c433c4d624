"""Lists the routes of a Flask app, and those of a Socket.IO server."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from machine_auth._common.imported import is_subclass
from machine_auth._http.marks import attributes_of
from machine_auth._route_listing.patterns import ANYTHING, Pattern, pattern_from_template
from machine_auth._route_listing.routes import (
    ANY_METHOD,
    WEBSOCKET,
    InnerApp,
    Location,
    Middleware,
    Route,
    RouteOrApp,
    RoutePath,
    decorators_on,
    is_implied,
    name_of,
    no_route,
    read_safely,
)
from machine_auth._route_listing.wrappers import has_routes, unwrap

_PARAMETER = re.compile(r"<(?:\w+(?:\(.*?\))?:)?(?P<name>(?P<key>\w+))>")


def app_routes(app: Any, location: Location) -> Iterator[RouteOrApp]:
    """List a Flask app, with the middleware and mounts that were put around its `wsgi_app`."""
    inner, location = unwrap(app.wsgi_app, location)
    if has_routes(inner):
        yield InnerApp(inner, location)
    else:  # a wrapper that we cannot see through
        yield from own_routes(app, location)


def own_routes(app: Any, location: Location) -> Iterator[RouteOrApp]:
    """List the routes in the app's URL map."""
    location = location.at_root().allowing(app.config.get("TRUSTED_HOSTS"))
    if server_name := app.config["SERVER_NAME"]:
        location = location.allowing([server_name])
    if extension := app.extensions.get("machine_auth"):
        location = location.behind(Middleware(extension._machine_auth_authenticator))
    yield no_route(location)
    for rule in _rules_in_matching_order(app):
        if not rule.build_only:
            yield from read_safely(lambda each, at: _rule_routes(app, each, at), rule, location)


def _rules_in_matching_order(app: Any) -> list[Any]:
    """Werkzeug tries fixed segments and narrow converters first, whichever rule was added first."""

    def rules_from(state: Any) -> Iterator[Any]:
        yield from state.rules
        for following in (*state.static.values(), *(each for _, each in state.dynamic)):
            yield from rules_from(following)

    rules = list(app.url_map.iter_rules())  # this also sorts the matcher's states
    root = app.url_map._matcher._root  # noqa: SLF001 - the order is not public
    ranks = {id(rule): rank for rank, rule in enumerate(rules_from(root))}
    # A rule without a host takes no request from one with a host, so it must not stand before it.
    return sorted(rules, key=lambda rule: (not _host_of(app, rule), ranks.get(id(rule), 0)))


def _rule_routes(app: Any, rule: Any, location: Location) -> Iterator[Route]:
    location = location.at(rule.rule, *_route_paths_of(rule))
    if host := _host_of(app, rule):
        location = location.on_host(host, _pattern_of(host, rule))
    view = app.view_functions.get(rule.endpoint)
    view_class = attributes_of(view).get("view_class")
    hooks = hooks_before(app, str(rule.endpoint))
    handlers = {method: _handler(view_class, method) for method in _methods_of(rule)}
    for method, handler in handlers.items():
        conditions = decorators_on(view, *_around_handler(view_class, method), handler)
        yield Route(
            location,
            method,
            str(rule.endpoint) if view is None else name_of(view_class or view),
            conditions=(*decorators_on(*hooks, source="before_request"), *conditions),
            functions=(view, *hooks),
            has_own_placement_check=True,
            is_implied=is_implied(method, handlers),
        )


def _host_of(app: Any, rule: Any) -> str:
    if app.url_map.host_matching:
        return rule.host or ""
    return f"{rule.subdomain}.{app.config['SERVER_NAME'] or '*'}" if rule.subdomain else ""


def _route_paths_of(rule: Any) -> list[RoutePath]:
    path = re.sub("/{2,}", "/", rule.rule) if rule.merge_slashes else rule.rule
    paths = [path]
    if not rule.strict_slashes and path != "/":
        paths.append(path[:-1] if path.endswith("/") else path + "/")
    return [RoutePath(_pattern_of(each, rule)) for each in paths]


def _pattern_of(template: str, rule: Any) -> Pattern:
    regexes = {name: each.regex for name, each in attributes_of(rule)["_converters"].items()}
    return pattern_from_template(template, _PARAMETER, regexes)


def hooks_before(app: Any, endpoint: str) -> list[Any]:
    """Return the `before_request` hooks of the app, and of each blueprint around the endpoint."""
    names = endpoint.split(".")
    blueprints = [".".join(names[:depth]) for depth in range(1, len(names))]
    return [hook for name in (None, *blueprints) for hook in app.before_request_funcs.get(name, ())]


def _methods_of(rule: Any) -> set[str]:
    if rule.websocket:
        return {WEBSOCKET}
    methods = set(rule.methods or [ANY_METHOD])
    if getattr(rule, "provide_automatic_options", False):  # Flask answers it, and no view runs
        methods.discard("OPTIONS")
    return methods


def _handler(view_class: Any, method: str) -> Any:
    if not is_subclass(view_class, "flask.views.MethodView"):
        return None
    if method == "HEAD" and not hasattr(view_class, "head"):
        method = "GET"
    return getattr(view_class, method.lower(), None)


def _around_handler(view_class: Any, method: str) -> list[Any]:
    """Return what a request goes through in a class-based view, on its way to the handler."""
    layers = [getattr(view_class, "dispatch_request", None)]
    if any(is_subclass(view_class, f"flask_{name}.Resource") for name in ("restful", "restx")):
        # Flask-RESTful and Flask-RESTX apply these at each request.
        decorators = view_class.method_decorators
        if isinstance(decorators, Mapping):
            decorators = decorators.get(method.lower(), ())
        layers += decorators
    return layers


def dispatcher_routes(dispatcher: Any, location: Location) -> Iterator[RouteOrApp]:
    """List the apps of werkzeug's DispatcherMiddleware."""
    location = location.at_root()
    # It tries the longest prefix first.
    for prefix, app in sorted(dispatcher.mounts.items(), key=lambda mount: -len(mount[0])):
        yield InnerApp(app, location.in_mount(prefix, (prefix,), serves_bare_prefix=True))
    if is_subclass(type(dispatcher.app), "werkzeug.exceptions.NotFound"):
        yield no_route(location)
    else:
        yield InnerApp(dispatcher.app, location)


def socketio_routes(wrapper: Any, location: Location) -> Iterator[RouteOrApp]:
    """List a Socket.IO server as one route, and then the app that it stands in front of."""
    location = location.at_root()
    held = attributes_of(wrapper)
    server = held.get("engineio_app") or held["engineio_server"]
    path = (held["engineio_path"] or "").rstrip("/")
    if location.mount_path:  # under ASGI, its own path then includes that of the mount
        served = location.everything_below()
    else:
        served = location.at(f"{path}/*", RoutePath((path, "/", ANYTHING)), RoutePath((path,)))
    yield Route(
        served,
        ANY_METHOD,
        name_of(server),
        functions=event_handlers(server),
        has_own_placement_check=True,
    )
    if other := held.get("wsgi_app") or held.get("other_asgi_app"):
        yield InnerApp(other, location)


def event_handlers(server: Any) -> tuple[Any, ...]:
    """Return the functions that a Socket.IO server calls for events."""
    by_namespace = [events for events in server.handlers.values() if isinstance(events, Mapping)]
    return tuple(handler for events in by_namespace for handler in events.values())
