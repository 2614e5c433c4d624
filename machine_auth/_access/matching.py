"""Finds the routes that a logged call may have been for.

A log has no host, and has the path as the middleware that wrote it saw it, below any mount.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from machine_auth._http.paths import is_plain
from machine_auth._route_listing.coverage import Extent
from machine_auth._route_listing.patterns import (
    ANYTHING,
    Pattern,
    Segments,
    compiled,
    is_fixed_text,
)
from machine_auth._route_listing.precedence import Precedence, match_in_urlconf
from machine_auth._route_listing.routes import ANY_METHOD, WEBSOCKET, Middleware, Route, RoutePath
from machine_auth._route_listing.table import RouteTable, Row

_MAX_REMEMBERED = 10_000


class Destination(NamedTuple):
    """A route that a call may reach.

    prefix: what mounts cut off the path before it was logged, or None if that varies.
    """

    row: Row
    prefix: str | None


@dataclass(frozen=True, slots=True, eq=False)
class Match:
    """Where calls with one method go, if their paths match the same routes.

    positions: those of the only segments that rules tell apart on these routes, or None if they may
        look at any. So calls that differ only in an id need not each be replayed.
    """

    destinations: tuple[Destination, ...]
    positions: tuple[int, ...] | None

    def significant_part_of(self, path: str) -> object:
        """Return a value that is equal for two paths only if rules treat them alike."""
        if self.positions is None or "." in path or not is_plain(path):
            return path
        if not self.positions:
            return None
        segments = path.split("/")
        return tuple(segments[position + 1] for position in self.positions)


@dataclass(frozen=True, slots=True, eq=False)
class _Entry:
    """Some of the paths with which calls to a route are logged.

    django_path: the route's path, if it is in a URLconf.
    """

    route: Route
    regex: re.Pattern[str]
    prefix: str | None
    is_alias: bool
    django_path: str | None


@dataclass(slots=True)
class _Node:
    """One segment of a path, in the tree that finds the few entries that are worth trying."""

    children: dict[str, "_Node"] = field(default_factory=dict)
    for_any_segment: "_Node | None" = None
    here: list[_Entry] = field(default_factory=list)
    below: list[_Entry] = field(default_factory=list)


class RouteMatcher:
    """Knows the routes of one app."""

    def __init__(self, table: RouteTable) -> None:
        self._rows = {id(row.route): row for row in table.row_for_each_route}
        self._precedence = Precedence(table.routes)
        self._remembered: dict[object, Match] = {}
        self._tree = _Node()
        has_logger = any(
            _writes_log(m) for route in table.routes for m in route.location.middlewares
        )
        for route in table.routes:
            location = route.location
            django_path = location.path if location.is_in_urlconf and route.is_listed else None
            for prefix, logged in _logged_paths(route, has_logger):
                text = "".join(map(str, prefix)) if is_fixed_text(prefix) else None
                regex = compiled(logged.pattern or ("/",))
                entry = _Entry(route, regex, text, bool(logged.primary), django_path)
                self._add(Segments(logged.pattern), entry)

    def match(self, method: str, path: str) -> Match:
        """Find each route that may get the call, without those that an earlier one hides."""
        entries = [each for each in self._entries_near(path) if each.regex.fullmatch(path)]
        key: tuple[object, ...] = (method, *entries)
        # Which route wins depends only on which of them match, but for Django's converters.
        if len(entries) > 1 and len({each.django_path for each in entries} - {None}) > 1:
            key += _routes_that_django_picks(entries, path)
        if (match := self._remembered.get(key)) is None:
            if len(self._remembered) >= _MAX_REMEMBERED:
                self._remembered.clear()
            match = self._remembered[key] = self._match_among(entries, method, path)
        return match

    def _match_among(self, entries: list[_Entry], method: str, path: str) -> Match:
        methods = (method, ANY_METHOD, WEBSOCKET) if method == "GET" else (method, ANY_METHOD)
        entries = [
            each for each in entries if each.route.is_listed and each.route.method in methods
        ]
        entries = [each for each in entries if not self._is_hidden(each, method, path)]
        destinations = tuple(Destination(self._rows[id(it.route)], it.prefix) for it in entries)
        rows = [each.row for each in destinations]
        if any(it.is_alias or it.prefix != "" for it in entries) or not all(map(_is_uniform, rows)):
            return Match(destinations, None)
        return Match(destinations, tuple(it.position for row in rows for it in row.confined_by))

    def _is_hidden(self, entry: _Entry, method: str, path: str) -> bool:
        if entry.prefix is None:
            return False
        method = WEBSOCKET if entry.route.method == WEBSOCKET else method
        shadowing = self._precedence.shadowing_of(entry.route, method, "", entry.prefix + path)
        return shadowing.winner is not None

    def _add(self, segments: Segments, entry: _Entry) -> None:
        node = self._tree
        for segment in segments.items[:-1] if segments.is_open_ended else segments.items:
            if isinstance(segment, str):
                node = node.children.setdefault(segment, _Node())
            else:
                node.for_any_segment = node.for_any_segment or _Node()
                node = node.for_any_segment
        (node.below if segments.is_open_ended else node.here).append(entry)

    def _entries_near(self, path: str) -> list[_Entry]:
        found: list[_Entry] = []
        nodes = [self._tree]
        for segment in path.split("/")[1:]:
            following = []
            for node in nodes:
                found += node.below
                if segment in node.children:
                    following.append(node.children[segment])
                if node.for_any_segment is not None:
                    following.append(node.for_any_segment)
            nodes = following
        for node in nodes:
            found += node.here
        return found


def _routes_that_django_picks(entries: list[_Entry], path: str) -> tuple[str | None, ...]:
    """Ask the resolver, once for each place where the site is mounted."""
    places = dict.fromkeys(
        (each.route.location.mount_pattern, each.prefix + path)
        for each in entries
        if each.django_path is not None and each.prefix is not None
    )
    return tuple(getattr(match_in_urlconf(*place), "route", None) for place in places)


def _is_uniform(row: Row) -> bool:
    """Tell whether the same rules and `exclude` entries cover every path of the route."""
    middlewares = row.route.location.middlewares
    return len(row.coverages) == len(middlewares) and all(
        middleware.applies_rules
        and coverage.needs_token is not Extent.SOME
        and all(match.covers_all_paths for match in coverage.rules)
        for middleware, coverage in row.coverages
    )


def _writes_log(middleware: Middleware) -> bool:
    return middleware.authenticator.on_decision is not None


def _logged_paths(route: Route, has_logger: bool) -> Iterator[tuple[Pattern, RoutePath]]:
    """Yield the prefix that a log leaves out of a route's path, with each form of the rest.

    has_logger: whether any middleware has `on_decision`. If none has, we take the outermost.
    """
    location = route.location
    if not location.route_paths:  # A mount keeps even a call that it has no route for.
        if location.mount_pattern:
            yield (), RoutePath((*location.mount_pattern, "/", ANYTHING))
        return
    loggers = [each for each in location.middlewares if _writes_log(each)]
    if not has_logger:
        loggers = list(location.middlewares[:1])
    for middleware in loggers:
        prefix = location.prefix_hidden_from(middleware)
        yield from ((prefix, each) for each in location.paths_seen_by(middleware))
    if not loggers:  # It may have been behind the middleware when the log was written.
        yield from (((), RoutePath(pattern)) for pattern in location.patterns)
