"""A route in terms that fit every framework, and the location in an app where it was found."""

import dataclasses
import enum
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.marks import attributes_of, enforced_by, layers_of
from machine_auth._http.requirements import Requirement
from machine_auth._route_listing.callers import (
    ANY_MACHINE,
    UNKNOWN_CALLERS,
    Caller,
    CallerKind,
    Callers,
    restricts_machines,
)
from machine_auth._route_listing.patterns import ANYTHING, Pattern, may_match
from machine_auth._routing.asgi import parts_of

ANY_METHOD = "*"
WEBSOCKET = "WEBSOCKET"


class Access(enum.StrEnum):
    """Who gets through to a route."""

    OPEN = "open"
    PEOPLE = "people"
    MACHINE = "machine"
    RESTRICTED = "restricted"
    MIXED = "mixed"
    UNKNOWN = "unknown"


def access_for(callers: Callers) -> Access:
    """Sum up who gets in. If nobody does, that is `restricted`."""
    if anonymous := [each for each in callers if each.kind is CallerKind.ANONYMOUS]:
        return Access.OPEN if any(each.is_certain for each in anonymous) else Access.UNKNOWN
    if any(each.kind is CallerKind.PERSON for each in callers):
        return Access.PEOPLE
    return Access.RESTRICTED if restricts_machines(callers) else Access.MACHINE


@dataclass(frozen=True, slots=True)
class Condition:
    """Something that a view asks of its callers, such as a decorator's requirement.

    callers: who gets past it.
    needs_middleware: whether it raises a ConfigurationError unless our middleware is in front.
    intended: for a combination with `|` or `&`, the callers that it was written for, if we can
        tell. In `IsAuthenticated | has_permissions(...)`, the first class is not for machines.
    void: each requirement that has no effect, since any machine passes the other side of a `|`.
    is_partial: whether it holds for only some of the route's requests, as a rule may.
    """

    callers: Callers
    text: str
    source: str
    needs_middleware: bool = False
    intended: Callers | None = None
    void: tuple[str, ...] = ()
    is_partial: bool = False

    @property
    def intended_callers(self) -> Callers:
        """The callers that it was written for. Others may get past it too."""
        return self.callers if self.intended is None else self.intended

    @property
    def access(self) -> Access:
        """Who gets past this condition, in one word."""
        return access_for(self.callers)

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        """All that it names. If it restricts machines, one that meets none of these is refused."""
        return tuple(dict.fromkeys(each for caller in self.callers for each in caller.requirements))


def condition_for(requirement: Requirement, source: str, *, needs_middleware: bool) -> Condition:
    """Describe a requirement."""
    clauses = []
    if requirement.permissions:
        label = "any permission" if requirement.one_is_enough else "permissions"
        clauses.append(f"{label} {', '.join(requirement.permissions)}")
    if requirement.machines:
        clauses.append(f"machines {', '.join(requirement.machines)}")
    if requirement.issuer:
        clauses.append(f"issuer {requirement.issuer}")
    if requirement.claims:
        clauses.append(f"claims {requirement.claims}")
    if not clauses:
        return Condition(ANY_MACHINE, "any machine", source, needs_middleware)
    callers = (Caller(CallerKind.MACHINE, (requirement,)),)
    return Condition(callers, " and ".join(clauses), source, needs_middleware)


def decorators_on(*functions: Any, source: str = "decorator") -> list[Condition]:
    """Return the conditions of our decorators on these functions."""
    return [
        condition_for(requirement, source, needs_middleware=True)
        for function in functions
        for requirement in enforced_by(function)
    ]


@dataclass(frozen=True, slots=True)
class RoutePath:
    """Some of a route's paths. Rules for a `primary` pattern cover these too, as in Django."""

    pattern: Pattern
    primary: tuple[Pattern, ...] = ()

    def followed_by(self, rest: "RoutePath") -> "RoutePath":
        """Return the path of a route within an include that has this path."""
        heads, tails = (self.pattern, *self.primary), (rest.pattern, *rest.primary)
        own, *primary = [head + tail for head in heads for tail in tails]
        return RoutePath(own, tuple(primary))


@dataclass(frozen=True, slots=True)
class Middleware:
    """One of our middlewares, as it stands in front of a route.

    is_overridden: a subclass has its own way to handle a request, and may let some pass.
    is_drf_class: it is DRF's authentication class, which lets a request with no token go on.
    applies_rules: False for a DRF class that is not the first, since another may answer first.
    mount_prefix: the part of the path that mounts cut off between the middleware and the route.
    inner_root: a root path that the app cuts off where present, after the middleware has run.
    """

    authenticator: Authenticator
    is_overridden: bool = False
    is_drf_class: bool = False
    applies_rules: bool = True
    mount_prefix: Pattern = ()
    inner_root: str = ""


@dataclass(frozen=True, slots=True)
class Location:
    """A place in an app, with all that a request passes on its way there.

    mount_path, local_path: the path as we list it, up to the innermost mount and from there on.
    mount_pattern: what the path up to the innermost mount may be.
    host, host_pattern: the host as we list it and what it may be, if the route is for only some.
    allowed_hosts: the hosts that the whole app is limited to, in its framework's own syntax.
    is_in_urlconf: whether this is in Django's ROOT_URLCONF, which a request may replace.
    route_paths: what the path below the innermost mount may be.
    method: that of a route which names none. It is WEBSOCKET where only those arrive.
    language: the prefix that Django's `i18n_patterns` has put into the listed path, if any.
    serves_bare_prefix: whether the mount also takes its prefix with no slash after it.
    may_build_middleware: whether we may construct middleware that Starlette has yet to build.
    """

    mount_path: str = ""
    local_path: str = ""
    mount_pattern: Pattern = ()
    host: str = ""
    host_pattern: Pattern = ()
    allowed_hosts: tuple[str, ...] = ()
    is_in_urlconf: bool = False
    route_paths: tuple[RoutePath, ...] = (RoutePath(()),)
    middlewares: tuple[Middleware, ...] = ()
    method: str = ANY_METHOD
    language: str = ""
    serves_bare_prefix: bool = False
    may_build_middleware: bool = False

    @property
    def path(self) -> str:
        """The whole path, as callers write it."""
        return self.mount_path + self.local_path

    @property
    def patterns(self) -> list[Pattern]:
        """What the whole path may be. The first is the usual one."""
        return [self.mount_pattern + route_path.pattern for route_path in self.route_paths]

    def on_host(self, text: str, pattern: Pattern) -> "Location":
        """Return the location that only requests for this host reach."""
        return dataclasses.replace(self, host=text, host_pattern=pattern)

    def allowing(self, hosts: Iterable[str] | None) -> "Location":
        """Return the location inside an app that takes only these hosts, if there are any."""
        return dataclasses.replace(self, allowed_hosts=tuple(hosts)) if hosts else self

    def behind(self, middleware: Middleware) -> "Location":
        """Return the location just inside this middleware."""
        return dataclasses.replace(self, middlewares=(*self.middlewares, middleware))

    def at(self, text: str, *alternatives: RoutePath) -> "Location":
        """Return the location further along the path. `text` is how we list that stretch."""
        route_paths = [head.followed_by(tail) for head in self.route_paths for tail in alternatives]
        return dataclasses.replace(
            self, local_path=self.local_path + text, route_paths=tuple(route_paths)
        )

    def at_root(self) -> "Location":
        """Return the location for an app that routes on the whole path below the mount."""
        return dataclasses.replace(self, local_path="", route_paths=(RoutePath(()),))

    def in_mount(self, text: str, prefix: Pattern, *, serves_bare_prefix: bool) -> "Location":
        """Return the location inside a mount, which cuts its prefix off the path."""
        middlewares = [
            dataclasses.replace(each, mount_prefix=each.mount_prefix + prefix)
            for each in self.middlewares
        ]
        return dataclasses.replace(
            self.at_root(),
            mount_path=self.mount_path + text,
            mount_pattern=self.mount_pattern + prefix,
            middlewares=tuple(middlewares),
            serves_bare_prefix=serves_bare_prefix,
        )

    def with_inner_root(self, root: object) -> "Location":
        """Return the location inside an app that has a root path of its own, if `root` is one."""
        if not isinstance(root, str) or not root.rstrip("/"):
            return self
        middlewares = [
            each if each.mount_prefix else dataclasses.replace(each, inner_root=root.rstrip("/"))
            for each in self.middlewares
        ]
        return dataclasses.replace(self, middlewares=tuple(middlewares))

    def everything_below(self) -> "Location":
        """Return the location that stands for every path below this one."""
        return self.at("/*", RoutePath(("/", ANYTHING)))

    def prefix_hidden_from(self, middleware: Middleware) -> Pattern:
        """Return the part of the path that mounts cut off before a middleware sees it."""
        return self.mount_pattern[: len(self.mount_pattern) - len(middleware.mount_prefix)]

    def paths_seen_by(self, middleware: Middleware) -> list[RoutePath]:
        """Return the route's paths as a middleware in front of this location sees them."""
        route_paths = list(self.route_paths)
        if middleware.mount_prefix:
            # From outside a mount, rules do not know which paths are aliases of one view.
            seen = [RoutePath(middleware.mount_prefix + each.pattern) for each in route_paths]
            if self.serves_bare_prefix and any(
                may_match(each.pattern, "/") for each in route_paths
            ):
                seen.append(RoutePath(middleware.mount_prefix))
            route_paths = seen
        if middleware.inner_root:
            root = RoutePath((middleware.inner_root,), primary=((),))
            route_paths += [root.followed_by(each) for each in route_paths]
        return route_paths


@dataclass(frozen=True, slots=True)
class Route:
    """One method of one route.

    functions: those that a route decorator may have registered, for the placement check.
    has_own_placement_check: whether its framework's adapter stops a misplaced decorator itself.
    is_implied: whether this is a HEAD that the framework answers with the code for GET.
    has_drf_class: whether the view lists `MachineAuthentication`, which refuses a bad token.
    is_listed: False for what only tells us that a middleware or a path is in use.
    automatic_options: the OPTIONS that DRF adds to the view. It runs the view's `get_object`.
    error: why the app cannot serve this at all, such as a URLconf that cannot be imported.
    """

    location: Location
    method: str
    view: str
    conditions: tuple[Condition, ...] = ()
    functions: tuple[Any, ...] = ()
    has_own_placement_check: bool = False
    is_implied: bool = False
    has_drf_class: bool = False
    is_listed: bool = True
    automatic_options: "Route | None" = None
    error: str | None = None


@dataclass(frozen=True, slots=True)
class InnerApp:
    """An app within another. It may be of any framework, so `apps` takes it from here."""

    app: Any
    location: Location


RouteOrApp: TypeAlias = Route | InnerApp


def name_of(view: Any) -> str:
    """Return the dotted name of a function or class, or else that of the object's class."""
    named = next((layer for layer in layers_of(view) if _has_name(layer)), type(view))
    return f"{named.__module__}.{named.__qualname__}"


def _has_name(view: Any) -> bool:
    return inspect.isfunction(view) or inspect.isclass(view)


def with_head(handlers: dict[str, Any]) -> dict[str, Any]:
    """Add HEAD to a class-based view's handlers by method. It goes to that of GET by default."""
    return {"HEAD": handlers["GET"]} | handlers if "GET" in handlers else handlers


def is_implied(method: str, handlers: dict[str, Any]) -> bool:
    """Tell whether this is a HEAD that has no handler of its own."""
    return method == "HEAD" and "GET" in handlers and handlers["HEAD"] == handlers["GET"]


def no_route(location: Location) -> Route:
    """Stand for an app's answer when no route matches. It makes the app's middleware known."""
    return Route(dataclasses.replace(location, route_paths=()), ANY_METHOD, "", is_listed=False)


def opaque_route(part: Any, location: Location, *conditions: Condition) -> Route:
    """Return the one route that stands for an app that we cannot look into."""
    return Route(location, location.method, name_of(part), conditions, _endpoints_in(part))


def unreadable_route(part: Any, location: Location) -> Route:
    """Return the one route that stands for something that may serve any path below the location."""
    if location.local_path.endswith("/"):
        location = location.at("*", RoutePath((ANYTHING,)))
    else:
        location = location.everything_below()
    condition = Condition(UNKNOWN_CALLERS, type(part).__name__, "not understood")
    return Route(location, location.method, name_of(type(part)), (condition,), _endpoints_in(part))


def _endpoints_in(part: Any) -> tuple[Any, ...]:
    """Their paths are unknown, but the placement check does not need those."""
    return tuple(attributes_of(each).get("endpoint") for each in parts_of(part))


def read_safely(
    read: Callable[[Any, Location], Iterable[RouteOrApp]], part: Any, location: Location
) -> list[RouteOrApp]:
    """Return what `read` finds in a part of an app. One odd part must not hide the others."""
    try:
        return list(read(part, location))
    except ConfigurationError as error:
        return [dataclasses.replace(unreadable_route(part, location), error=str(error))]
    except Exception:
        return [unreadable_route(part, location)]
