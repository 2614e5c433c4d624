"""Lists the routes of Starlette and FastAPI apps."""

import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from machine_auth._common.imported import is_instance, is_subclass
from machine_auth._http.marks import attributes_of, enforced_by
from machine_auth._http.requirements import Requirement
from machine_auth._route_listing.patterns import ANYTHING, Pattern, pattern_from_template
from machine_auth._route_listing.placement import MissingDepends, missing_depends_in
from machine_auth._route_listing.routes import (
    ANY_METHOD,
    WEBSOCKET,
    Condition,
    InnerApp,
    Location,
    Route,
    RouteOrApp,
    RoutePath,
    condition_for,
    decorators_on,
    is_implied,
    name_of,
    no_route,
    opaque_route,
    read_safely,
    unreadable_route,
    with_head,
)
from machine_auth._route_listing.wrappers import package_that_defines, unwrap

_PARAMETER = re.compile(r"\{(?P<name>[A-Za-z_]\w*)(?::(?P<key>[A-Za-z_]\w*))?\}", re.ASCII)
_CLASS_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "QUERY")


@dataclass(frozen=True, slots=True)
class _Inherited:
    """What FastAPI's routes get from their app, and from the `include_router` calls above them.

    frontends: collects what `frontend()` serves, which FastAPI tries after all other routes.
    """

    overrides: Mapping[Any, Any] = field(default_factory=dict)
    is_included: bool = False
    prefix: str = ""
    conditions: tuple[Condition, ...] = ()
    mistakes: tuple[MissingDepends, ...] = ()
    frontends: list[Route] = field(default_factory=list)


def app_routes(app: Any, location: Location) -> Iterator[RouteOrApp]:
    """List a Starlette or FastAPI app."""
    location = location.at_root().with_inner_root(getattr(app, "root_path", None))
    for declared in app.user_middleware:
        location = location.allowing(declared.kwargs.get("allowed_hosts"))
    inner, inside = unwrap(app.middleware_stack, location, stop_at=app.router)
    if inner is not app.router:
        inside = _behind_declared_middleware(app, location)
    yield InnerApp(app.router, inside)


def _behind_declared_middleware(app: Any, location: Location) -> Location:
    """Starlette builds its middleware at the first request. We build a copy of ours alone."""
    if not location.may_build_middleware:
        return location
    for declared in app.user_middleware:
        cls = declared.cls.func if isinstance(declared.cls, functools.partial) else declared.cls
        if is_subclass(cls, "machine_auth.asgi.MachineAuthMiddleware"):
            for name, value in declared.kwargs.items():
                if isinstance(value, Iterator):  # the real middleware must not find it used up
                    declared.kwargs[name] = list(value)
            instance = declared.cls(app.router, *declared.args, **declared.kwargs)
            _, location = unwrap(instance, location, stop_at=app.router)
    return location


def router_routes(router: Any, location: Location) -> Iterator[RouteOrApp]:
    """List a router, from outside any middleware of its own."""
    _, location = unwrap(router.middleware_stack, location)
    yield from routes_within(router, location)


def routes_within(router: Any, location: Location) -> Iterator[RouteOrApp]:
    """List a router, from inside any middleware of its own."""
    location = location.at_root()
    provider = getattr(router, "dependency_overrides_provider", None)
    inherited = _Inherited(getattr(provider, "dependency_overrides", {}))
    yield no_route(location)
    yield from _members_of(router, location, inherited)
    yield from sorted(inherited.frontends, key=lambda each: -len(each.location.mount_path))
    if router.default != router.not_found:
        yield InnerApp(router.default, location)


def _members_of(router: Any, location: Location, inherited: _Inherited) -> Iterator[RouteOrApp]:
    # FastAPI keeps what `frontend()` adds in a second list.
    for route in (*router.routes, *getattr(router, "_low_priority_routes", ())):
        yield from read_safely(functools.partial(_read, inherited=inherited), route, location)


def _read(route: Any, location: Location, inherited: _Inherited) -> Iterator[RouteOrApp]:
    if is_instance(route, "starlette.routing.Route") or _is_websocket(route):
        yield from _endpoint_routes(route, location, inherited)
    elif is_instance(route, "starlette.routing.Mount"):
        location = _in_mount(inherited.prefix + route.path, location)
        mounted = attributes_of(route).get("_base_app", route.app)
        _, location = unwrap(route.app, location, stop_at=mounted)
        yield InnerApp(mounted, location)
    elif is_instance(route, "starlette.routing.Host"):
        location = location.on_host(route.host, _pattern_of(route.host))
        yield InnerApp(route.app, _in_mount(inherited.prefix, location))
    elif is_instance(route, "fastapi.routing._IncludedRouter"):
        yield from _members_of(route.original_router, location, _within_include(route, inherited))
    elif is_instance(route, "fastapi.routing._FrontendRouteGroup"):
        conditions = (*inherited.conditions, *_dependencies(route.dependant, inherited.overrides))
        for each in route.routes:
            path = (inherited.prefix + each.path).rstrip("/")
            folder = location.in_mount(path, _pattern_of(path), serves_bare_prefix=True)
            files = opaque_route(each.app, folder.everything_below(), *conditions)
            inherited.frontends.append(files)
    else:
        yield unreadable_route(route, location)


def _is_websocket(route: Any) -> bool:
    return is_instance(route, "starlette.routing.WebSocketRoute")


def _in_mount(path: str, location: Location) -> Location:
    path = path.rstrip("/")
    return (
        location.in_mount(path, _pattern_of(path), serves_bare_prefix=False) if path else location
    )


def _pattern_of(path: str) -> Pattern:
    from starlette.convertors import CONVERTOR_TYPES

    regexes = {name: convertor.regex for name, convertor in CONVERTOR_TYPES.items()}
    # A parameter that names no convertor is a string.
    return pattern_from_template(path, _PARAMETER, regexes | {"": regexes["str"]})


def _endpoint_routes(route: Any, location: Location, inherited: _Inherited) -> Iterator[Route]:
    inner, inside = unwrap(route.app, location, stop_at=route.endpoint)
    # FastAPI rebuilds an included route from its endpoint, without the route's own middleware.
    if not inherited.is_included:
        location = inside
    if inner is route.endpoint:  # it is an ASGI app, which may be wrapped in our middleware
        _, location = unwrap(inner, location)

    path = inherited.prefix + route.path
    route_paths = [RoutePath(_pattern_of(path))]
    if package_that_defines(type(route), "matches") not in ("starlette", "fastapi"):
        route_paths.append(RoutePath(("/", ANYTHING)))
    location = location.at(path, *route_paths)

    conditions, functions = decorators_on(route.endpoint), [route.endpoint]
    if dependant := attributes_of(route).get("dependant"):
        conditions += [*inherited.conditions, *_dependencies(dependant, inherited.overrides)]
        functions += [*inherited.mistakes, *_mistakes_in(dependant)]
    by_method = _handlers_by_method(route)
    for method, handlers in by_method.items():
        yield Route(
            location,
            method,
            name_of(route.endpoint),
            conditions=(*conditions, *decorators_on(*handlers)),
            functions=tuple(functions),
            is_implied=is_implied(method, by_method),
        )


def _handlers_by_method(route: Any) -> dict[str, list[Any]]:
    """Map the route's methods to those of its endpoint's class that a request goes through."""
    endpoint = route.endpoint
    if is_subclass(endpoint, "starlette.endpoints.WebSocketEndpoint"):
        return {WEBSOCKET: [endpoint.dispatch, endpoint.on_connect]}
    if _is_websocket(route):
        return {WEBSOCKET: []}
    if is_subclass(endpoint, "starlette.endpoints.HTTPEndpoint"):
        handlers = {
            method: [endpoint.dispatch, handler]
            for method in route.methods or _CLASS_METHODS
            if (handler := getattr(endpoint, method.lower(), None))
        }
        return with_head(handlers) or {ANY_METHOD: [endpoint.dispatch]}
    return {method: [] for method in route.methods or [ANY_METHOD]}


def _within_include(include: Any, outer: _Inherited) -> _Inherited:
    from fastapi.dependencies.utils import get_parameterless_sub_dependant

    context, conditions = include.include_context, list(outer.conditions)
    mistakes = list(outer.mistakes)
    for depends in context.dependencies:
        dependant = get_parameterless_sub_dependant(depends=depends, path=context.prefix)
        conditions += _as_conditions(_requirements_of(dependant, outer.overrides))
        mistakes += _mistakes_in(dependant)
    return _Inherited(
        outer.overrides,
        is_included=True,
        prefix=outer.prefix + context.prefix,
        conditions=tuple(conditions),
        mistakes=tuple(mistakes),
        frontends=outer.frontends,
    )


def _mistakes_in(dependant: Any) -> Iterator[MissingDepends]:
    yield from missing_depends_in(dependant.call)
    for each in dependant.dependencies:
        yield from _mistakes_in(each)


def _dependencies(endpoint: Any, overrides: Mapping[Any, Any]) -> list[Condition]:
    """Return the conditions of an endpoint's dependencies, without those of its own decorators."""
    own = enforced_by(endpoint.call)
    return _as_conditions(
        requirement
        for dependant in endpoint.dependencies
        for requirement in _requirements_of(dependant, overrides)
        if requirement not in own
    )


def _as_conditions(requirements: Iterable[Requirement]) -> list[Condition]:
    return [
        condition_for(each, "dependency", needs_middleware=True)
        for each in dict.fromkeys(requirements)
    ]


def _requirements_of(
    dependant: Any, overrides: Mapping[Any, Any], scopes_above: tuple[str, ...] = ()
) -> Iterator[Requirement]:
    """Yield what one FastAPI dependency requires, with those that it depends on."""
    from fastapi.dependencies.utils import get_dependant

    scopes = tuple(dict.fromkeys((*scopes_above, *_scopes_of(dependant))))
    if overrides and dependant.call in overrides:
        dependant = get_dependant(path=dependant.path, call=overrides[dependant.call])
    call = dependant.call
    yield from enforced_by(call)
    # These two are our scheme, under which OpenAPI lists the scopes.
    if is_instance(call, "machine_auth.fastapi._RequirementDependency"):
        yield from call.requirements
        required = [each.permissions for each in call.requirements if not each.one_is_enough]
        others = tuple(scope for scope in scopes if not any(scope in each for each in required))
        if others and call.enforces_scopes:
            yield Requirement(others)
    elif is_instance(call, "machine_auth.fastapi._MachineToken"):  # that of `machine_identity`
        yield Requirement(scopes)
    for each in dependant.dependencies:
        yield from _requirements_of(each, overrides, scopes)


def _scopes_of(dependant: Any) -> tuple[str, ...]:
    """Return the scopes of a dependency and those above it. Older FastAPI has them in one list."""
    names = ("parent_oauth_scopes", "own_oauth_scopes", "security_scopes")
    scopes = [scope for name in names for scope in getattr(dependant, name, None) or ()]
    return tuple(dict.fromkeys(scopes))
