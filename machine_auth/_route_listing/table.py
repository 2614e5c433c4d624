"""The route table: who gets through to each route of an app, and what is wrong with the app.

It shows what the app declares. If unsure, it says `mixed` or `unknown`. Only the probe in `testing`
finds out what a request really gets.

HEAD is listed where it has a handler of its own or is protected differently from GET, and OPTIONS
only where the app's own code answers it. A mounted app that we cannot look into is one row that
ends in `/*`. Resource metadata is always public, and is not listed.

The middleware is not found in the middleware list of a framework that has no adapter, such as
Litestar, so such an app must be wrapped from the outside. If Starlette's `add_middleware` is given
a function that builds our middleware, it is found only once the app has started.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from machine_auth._http.authenticator import Authenticator
from machine_auth._route_listing.apps import checked_app, routes_of
from machine_auth._route_listing.callers import (
    ANY_MACHINE,
    UNKNOWN_CALLERS,
    Callers,
    passing_all,
    restricts_machines,
)
from machine_auth._route_listing.confinement import (
    RouteConfinement,
    confinements_of,
    sources_by_name,
    unconfined_parameters,
)
from machine_auth._route_listing.coverage import Coverage, Extent, MiddlewareCoverage, RuleMatch
from machine_auth._route_listing.placement import PlacementCheck
from machine_auth._route_listing.routes import (
    Access,
    Condition,
    Middleware,
    Route,
    access_for,
    condition_for,
)

_NO_MIDDLEWARE = (
    "no machine_auth middleware was found in this app: install MachineAuthMiddleware (in Flask, "
    "MachineAuth). In a framework that has no adapter, it is found only if it wraps the whole app"
)
_NO_ROUTES = (
    "no routes were found in this app: if it adds them when it starts, check it with "
    "assert_protected(app, probe=True), which starts it"
)
_ONLY_MACHINES = (Access.MACHINE, Access.RESTRICTED)
_OVERRIDDEN = Condition(UNKNOWN_CALLERS, "a subclass's own code", "middleware")


@dataclass(frozen=True, slots=True)
class Row:
    """One method of one route, as `machine-auth routes` lists it.

    conditions: what each item of `requires` describes.
    view_callers: who gets past what the view itself asks for.
    coverages: what each middleware does for the route, but for one that a subclass overrides.
    callers: who gets past all that holds for the whole route. A rule or a need for a token that
        covers only some of its requests is left out, so this may show more access.
    restrictions: the conditions for which a machine needs more than a valid token.
    confined_by: each entry of a rule's `path_claims` that applies to some or all of its requests.
        A machine must pass these too, although `callers` and `restrictions` leave them out.
    unconfined: its parameters that a rule confines by that name elsewhere, and none does here.
    """

    method: str
    host: str
    path: str
    view: str
    access: Access
    requires: tuple[str, ...]
    confined_by: tuple[RouteConfinement, ...]
    unconfined: tuple[str, ...]
    route: Route = field(compare=False)
    conditions: tuple[Condition, ...] = field(compare=False)
    view_callers: Callers = field(compare=False)
    coverages: tuple[tuple[Middleware, Coverage], ...] = field(compare=False)
    callers: Callers = field(compare=False)
    restrictions: tuple[Condition, ...] = field(compare=False)

    @property
    def full_path(self) -> str:
        """The path, with the host in front if the route has one."""
        return self.host + self.path

    @property
    def is_closed(self) -> bool:
        """Whether every request needs a token, or a person who is logged in."""
        return self.access in _ONLY_MACHINES or self.access is Access.PEOPLE


class RouteTable:
    """Joins an app's routes with the options of the middleware in front of each.

    routes: all that was found, whether it has a row or not.
    row_for_each_route: one for each of those, in the same order.
    all_rows: those that are listed, sorted by host, path and method.
    rows: the same, without each HEAD that is answered and protected as its GET is.
    errors: why a part of the app cannot be loaded at all.
    """

    def __init__(self, routes: list[Route]) -> None:
        self.routes = routes
        self._options: dict[Authenticator, MiddlewareCoverage] = {}
        self._placement = PlacementCheck(each for route in routes for each in route.functions)
        self._confining_sources = sources_by_name(routes)
        rows = self.row_for_each_route = [self._row_for(route) for route in routes]
        # django-ninja puts a path into the URLconf again for each of its operations.
        distinct = dict.fromkeys(row for row in rows if row.route.is_listed)
        self.all_rows = sorted(distinct, key=lambda row: (row.host, row.path, row.method))
        self.rows = [
            row
            for row in self.all_rows
            if not (row.route.is_implied and dataclasses.replace(row, method="GET") in distinct)
        ]
        self.errors = list(dict.fromkeys(route.error for route in routes if route.error))

    @classmethod
    def of(cls, app: Any) -> "RouteTable":
        """Return the table of any ASGI or WSGI app, which need not have served a request."""
        return cls(routes_of(checked_app(app), may_build_middleware=True))

    @property
    def authenticators(self) -> list[Authenticator]:
        """Those of all the middlewares that were found."""
        return list(self._options)

    def automatic_options_rows(self) -> list[Row]:
        """Return a row for the OPTIONS that DRF adds to each confined view. They are not listed."""
        routes = (row.route.automatic_options for row in self.rows if row.confined_by)
        return list(dict.fromkeys(self._row_for(route) for route in routes if route))

    def problems(self) -> list[str]:
        """Return everything that is wrong with the app."""
        problems = [*self.errors, *self.misplaced(self.routes)]
        for authenticator in self._options:
            problems += self.unmatched(authenticator)
        if not self.rows:
            problems.append(_NO_ROUTES)
        if not self._options and not self.errors:
            return [*problems, _NO_MIDDLEWARE]
        problems += [
            f"{row.method} {row.full_path} asks for a machine, but no machine_auth middleware was "
            "found in front of it. Without one, every request for it fails"
            for row in self.rows
            if _lacks_middleware(row.route)
        ]
        return list(dict.fromkeys(problems))

    def misplaced(self, routes: list[Route]) -> list[str]:
        """Return a message for each misplaced decorator on these routes of the app."""
        return self._placement.problems_with(each for route in routes for each in route.functions)

    def unmatched(self, authenticator: Authenticator) -> list[str]:
        """Return a message for each of a middleware's rules and excludes that match no route."""
        options = self._options.get(authenticator)
        return options.unmatched() if options else []

    def _row_for(self, route: Route) -> Row:
        conditions = [each for each in route.conditions if each.access is not Access.OPEN]
        partial: list[Condition] = []
        confined_by: list[RouteConfinement] = []
        coverages = []
        for middleware in route.location.middlewares:
            if middleware.authenticator not in self._options:
                self._options[middleware.authenticator] = MiddlewareCoverage(
                    middleware.authenticator
                )
            coverage = self._options[middleware.authenticator].coverage_of(route, middleware)
            if middleware.is_overridden:
                conditions.append(_OVERRIDDEN)
                continue
            coverages.append((middleware, coverage))
            for match in coverage.rules:
                confined_by += confinements_of(route.location, middleware, match)
                if match.covers_all:
                    conditions += _conditions_of(match)
                else:
                    partial += _conditions_of(match)

        extents = {coverage.needs_token for _, coverage in coverages}
        callers = _callers(route, conditions, extents)
        access = access_for(callers)
        if access is Access.OPEN and Extent.SOME in extents:
            access = Access.MIXED
        if access is Access.MACHINE and any(each.match.covers_all for each in confined_by):
            access = Access.RESTRICTED
        # On a route that is closed anyway, only what narrows it further is worth a mention.
        requires = {
            f"{each.text} ({each.source})": each
            for each in (*conditions, *partial)
            if restricts_machines(each.callers) or access not in _ONLY_MACHINES
        }
        return Row(
            method=route.method,
            host=route.location.host,
            path=route.location.path or "/",
            view=route.view,
            access=access,
            requires=tuple(requires),
            confined_by=tuple(confined_by),
            unconfined=unconfined_parameters(route.location, confined_by, self._confining_sources),
            route=route,
            conditions=tuple(requires.values()),
            view_callers=passing_all(each.callers for each in route.conditions),
            coverages=tuple(coverages),
            callers=callers,
            restrictions=tuple(each for each in conditions if restricts_machines(each.callers)),
        )


def _callers(route: Route, conditions: list[Condition], needs_token: set[Extent]) -> Callers:
    """A request must pass every condition and every middleware."""
    if _lacks_middleware(route):
        return UNKNOWN_CALLERS
    to_pass = [condition.callers for condition in conditions]
    if Extent.ALL in needs_token:
        to_pass.append(ANY_MACHINE)
    return passing_all(to_pass)


def _lacks_middleware(route: Route) -> bool:
    is_needed = any(condition.needs_middleware for condition in route.conditions)
    return is_needed and all(each.is_drf_class for each in route.location.middlewares)


def _conditions_of(match: RuleMatch) -> list[Condition]:
    requirements = match.rule.requirements
    conditions = (condition_for(each, str(match), needs_middleware=False) for each in requirements)
    return [dataclasses.replace(each, is_partial=not match.covers_all) for each in conditions]
