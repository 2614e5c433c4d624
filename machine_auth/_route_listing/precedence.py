"""Tells which other routes of an app would take a request that is meant for one of them.

Each framework's reader lists its routes in the order in which the framework tries them, so the
first that matches gets the request. Within a Django URLconf we ask the resolver instead, because a
converter may turn down what its pattern matches.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from machine_auth._route_listing.patterns import ANYTHING, Pattern, includes, may_match, text_after
from machine_auth._route_listing.routes import ANY_METHOD, WEBSOCKET, Location, Route
from machine_auth._route_listing.urlconf import location_after
from machine_auth._routing.django import resolve_path

_MAX_REMEMBERED = 1000


@dataclass(frozen=True, slots=True)
class Shadowing:
    """What stands between a request and the route that it is meant for.

    winner: another route that gets the request.
    possible_conflicts: how many things might still keep it from the route, such as an earlier
        route that has the path but not the method.
    """

    winner: Route | None = None
    possible_conflicts: int = 0


class Precedence:
    """Knows all the routes of one app, in their order."""

    def __init__(self, routes: list[Route]) -> None:
        self._routes = routes
        self._ranks = {id(route): rank for rank, route in enumerate(routes)}
        # The answer is the same for every method.
        self._resolved = functools.lru_cache(_MAX_REMEMBERED)(_resolved_in_urlconf)
        # The ranks by the fixed text that a route begins with, so that we need not try them all.
        self._by_prefix: dict[str, list[int]] = defaultdict(list)
        for rank, route in enumerate(routes):
            for pattern in route.location.patterns or [route.location.mount_pattern]:
                self._by_prefix[_fixed_prefix(pattern)].append(rank)

    def shadowing_of(self, route: Route, method: str, host: str, path: str) -> Shadowing:
        """Return what becomes of a request that the route's own pattern matches."""
        here, rank = route.location, self._ranks[id(route)]
        resolved = self._resolved(here.mount_pattern, path) if here.is_in_urlconf else None
        possible_conflicts = int(here.is_in_urlconf and resolved is None)
        for other in self._routes_near(host, path):
            there, is_earlier = other.location, self._ranks[id(other)] < rank
            if here.is_in_urlconf and there.is_in_urlconf and here.mount_path == there.mount_path:
                # Django picks an entry by the path alone. One entry may be listed for each method.
                has_same_path = there.local_path == here.local_path
                if there.local_path == resolved and (
                    not has_same_path or (is_earlier and _accepts_method(other, method))
                ):
                    return Shadowing(other)
            elif is_earlier and there.method == here.method:  # Channels routes by protocol first
                if _always_matches(other, here, method, path):
                    return Shadowing(other)
                if there.patterns != here.patterns:
                    possible_conflicts += sum(may_match(each, path) for each in there.patterns)
        return Shadowing(possible_conflicts=possible_conflicts)

    def _routes_near(self, host: str, path: str) -> Iterator[Route]:
        prefixes = (path[:length] for length in range(len(path) + 1))
        for rank in sorted({rank for each in prefixes for rank in self._by_prefix.get(each, ())}):
            if _serves_host(self._routes[rank].location, host):
                yield self._routes[rank]


def may_serve(location: Location, host: str, path: str) -> bool:
    """Tell whether a request may match the location, if no other route takes it first."""
    return _serves_host(location, host) and any(
        may_match(pattern or ("/",), path) for pattern in location.patterns
    )


def hides(winner: Route, route: Route) -> bool:
    """Tell whether a route that has won one request for another always wins them all."""
    here, there = route.location, winner.location
    if there.host and there.host != here.host:
        return False
    taken = (
        [(*there.mount_pattern, "/", ANYTHING)] if _is_other_mount(there, here) else there.patterns
    )
    return all(any(includes(wide, each) for wide in taken) for each in here.patterns)


def is_approximate(pattern: Pattern) -> bool:
    """Tell whether the pattern stands in part for something that we could not follow."""
    return any(part is ANYTHING for part in pattern)  # `{name:path}` is equal to it, but exact


def _fixed_prefix(pattern: Pattern) -> str:
    return "".join(map(str, itertools.takewhile(lambda part: isinstance(part, str), pattern)))


def _serves_host(location: Location, host: str) -> bool:
    return not location.host or may_match(location.host_pattern, host)


def _is_other_mount(there: Location, here: Location) -> bool:
    """Tell whether one location is in a mount, by prefix or by host, that the other is not in."""
    if here.mount_pattern[: len(there.mount_pattern)] != there.mount_pattern:
        return True
    # In Flask a single route may have a host. Only a whole app has an answer for no route.
    return there.host not in ("", here.host) and not there.route_paths


def _always_matches(earlier: Route, here: Location, method: str, path: str) -> bool:
    """Tell whether an earlier route always takes a request that is meant for a later location."""
    there = earlier.location
    if _is_other_mount(there, here):  # a mount keeps even a request that it has no route for
        return text_after(there.mount_pattern, path) is not None
    # Such a route is listed for every path only because we cannot tell which ones it takes.
    is_unknown = any(
        is_approximate(each.pattern) and each.pattern == ("/", ANYTHING)
        for each in there.route_paths
    )
    if is_unknown or there.is_in_urlconf or not there.route_paths:
        return False
    return _accepts_method(earlier, method) and may_match(there.patterns[0], path)


def _accepts_method(route: Route, method: str) -> bool:
    return route.method == method or (route.method == ANY_METHOD and method != WEBSOCKET)


def match_in_urlconf(mount: Pattern, path: str) -> Any:
    """Return the `ResolverMatch` that a site in this mount has for a path, or None."""
    try:
        return resolve_path(text_after(mount, path) or "/", None)
    except Exception:  # a converter of the app's may raise anything
        return None


def _resolved_in_urlconf(mount: Pattern, path: str) -> str | None:
    """Return the `local_path` of the entry that Django picks for a path, if it picks one."""
    if (match := match_in_urlconf(mount, path)) is None:
        return None
    found = Location(local_path="/")
    *includes, endpoint = match.tried[-1]
    for include in includes:
        found = location_after(include.pattern, found, is_endpoint=False)
    return location_after(endpoint.pattern, found, is_endpoint=True).local_path
