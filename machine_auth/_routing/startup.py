"""The checks that an adapter runs on its app's routes, once, at the first request.

They cannot run sooner, because an app may add routes after it has added our middleware. They can
warn, or stop a request, but never let one in.
"""

import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.authenticator import Authenticator
from machine_auth._route_listing import urlconf
from machine_auth._route_listing.flask import event_handlers, hooks_before
from machine_auth._route_listing.placement import PlacementCheck
from machine_auth._route_listing.routes import Route
from machine_auth._route_listing.table import RouteTable
from machine_auth._routing import flask
from machine_auth._routing.apps import routes_of, routes_read_by

logger = logging.getLogger("machine_auth")


class StartupCheck:
    """Warns of rules and excludes that match no route, and stops an app that is open by mistake.

    The adapter calls `run` for each request until `has_passed` is set.

    list_routes: returns the routes behind the middleware.
    stops_at: tells on which of those a misplaced decorator is this adapter's to report.
    """

    def __init__(
        self, list_routes: Callable[[], list[Route]], stops_at: Callable[[Route], bool]
    ) -> None:
        self.has_passed = False
        self._list_routes = list_routes
        self._stops_at = stops_at
        self._misplaced: list[str] | None = None

    def run(self, authenticator: Authenticator, outer_app: Any = None) -> None:
        """Log the warnings, the first time. Raise each time if a decorator is misplaced.

        outer_app: the app that the middleware is mounted in. Its other routes may serve the same
            functions, with their decorators.
        """
        if self._misplaced is None:
            routes = self._list_routes()
            table = RouteTable(routes)
            checked = [route for route in routes if self._stops_at(route)]
            misplaced = table.misplaced(checked)
            if misplaced and outer_app is not None:
                misplaced = RouteTable([*routes, *routes_of(outer_app)]).misplaced(checked)
            if self._misplaced is None:  # another thread may have been quicker
                self._misplaced = misplaced
                for message in table.unmatched(authenticator):
                    logger.warning("%s", message)
        raise_first(self._misplaced)
        self.has_passed = True


def check_for_wrapper(middleware: Any) -> StartupCheck:
    """Return the check for the plain ASGI or WSGI middleware, which may wrap any app."""
    # The middleware can be pickled, which a lambda here would prevent.
    return StartupCheck(functools.partial(routes_of, middleware), stops_at=_has_no_other_check)


def _has_no_other_check(route: Route) -> bool:
    return not route.has_own_placement_check


def check_for_flask(app: Any) -> StartupCheck:
    """Return the check for the Flask extension. It leaves decorators to `misplaced_in_flask`."""
    return StartupCheck(lambda: routes_read_by(flask.own_routes, app), stops_at=lambda route: False)


def check_for_django() -> StartupCheck:
    """Return the check for the Django middleware."""
    return StartupCheck(django_routes, stops_at=lambda route: True)


def misplaced_in_flask(app: Any, other_apps: Iterable[Any]) -> dict[str, list[str]]:
    """Map each endpoint that a misplaced decorator leaves open to the messages about it.

    other_apps: they may be mounted beside this one, and serve its functions with their decorators.
    """
    if not _misplaced_among(app, [app]):
        return {}
    return _misplaced_among(app, [app, *other_apps])


def _misplaced_among(app: Any, all_apps: list[Any]) -> dict[str, list[str]]:
    functions = []
    for each in all_apps:
        functions += each.view_functions.values()
        functions += [hook for hooks in each.before_request_funcs.values() for hook in hooks]
    check = PlacementCheck(functions)
    problems = {
        endpoint: check.problems_with([view, *hooks_before(app, str(endpoint))])
        for endpoint, view in app.view_functions.items()
    }
    return {endpoint: found for endpoint, found in problems.items() if found}


def misplaced_in_socketio(server: Any) -> list[str]:
    """Return a message for each misplaced decorator on a Socket.IO server's event handlers."""
    handlers = event_handlers(server)
    return PlacementCheck(handlers).problems_with(handlers)


def misplaced_in_django(own_urlconf: Any) -> list[str]:
    """Return a message for each misplaced decorator in a URLconf, by default ROOT_URLCONF."""
    routes = django_routes(own_urlconf)
    return RouteTable(routes).misplaced(routes)


def django_routes(own_urlconf: Any = None) -> list[Route]:
    """Return the routes of a URLconf, by default ROOT_URLCONF."""
    return routes_read_by(urlconf.site_routes, own_urlconf)


def raise_first(problems: list[str]) -> None:
    """Raise a ConfigurationError for the first of these problems, if there are any."""
    if problems:
        raise ConfigurationError(problems[0])
