"""Chooses the requests with which the probe reaches one route, and no other."""

from collections.abc import Iterator
from urllib.parse import unquote

from machine_auth._common.text import quoted
from machine_auth._route_listing.precedence import Precedence, hides, is_approximate, may_serve
from machine_auth._route_listing.routes import ANY_METHOD, Location, Route
from machine_auth.testing._clients import ProbeRequest
from machine_auth.testing._examples import examples_of, hosts_for

_USUAL_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")


class CannotProbeError(Exception):
    """There is no request that would test a route. The message says why."""


def requests_for(route: Route, example: str | None, precedence: Precedence) -> list[ProbeRequest]:
    """Return a request for each method of the route, unless another route hides that method."""
    methods = _USUAL_METHODS if route.method == ANY_METHOD else (route.method,)
    requests = [_request_for(route, method, example, precedence) for method in methods]
    return [each for each in requests if each is not None]


def _request_for(
    route: Route, method: str, example: str | None, precedence: Precedence
) -> ProbeRequest | None:
    """A request that led to another route would run that view, and vouch for this one untested."""
    location = route.location
    candidates = (
        _generated(location, method) if example is None else _given(location, method, example)
    )
    uncertain: list[tuple[int, ProbeRequest]] = []
    winner = None
    for request in candidates:
        shadowing = precedence.shadowing_of(route, method, request.host, request.path)
        if shadowing.winner is not None:
            winner = winner or shadowing.winner
        elif shadowing.possible_conflicts:
            uncertain.append((shadowing.possible_conflicts, request))
        else:
            return request
    if uncertain:
        return min(uncertain, key=lambda each: each[0])[1]
    if winner is None:
        raise CannotProbeError("no value could be made up for a parameter, so add it to examples")
    if hides(winner, route):
        return None
    other = quoted(winner.location.host + winner.location.path)
    if example is not None:
        raise CannotProbeError(f"its example {quoted(example)} leads to {other}")
    raise CannotProbeError(
        f"every path that was made up for it leads to another route, such as {other}. "
        "Add one that reaches it to examples, or put it in front of that route"
    )


def _generated(location: Location, method: str) -> Iterator[ProbeRequest]:
    usual, *aliases = location.patterns
    for pattern in (usual, *(each for each in aliases if not is_approximate(each))):
        for host in hosts_for(location):
            for path in examples_of(pattern):
                yield ProbeRequest(method, host, path or "/")


def _given(location: Location, method: str, example: str) -> Iterator[ProbeRequest]:
    host_and_path, _, query = example.partition("?")
    given_host, _, rest = host_and_path.partition("/")
    path = "/" + unquote(rest)
    for host in [given_host] if given_host else hosts_for(location):
        if not may_serve(location, host, path):
            raise CannotProbeError(f"its example {quoted(example)} does not match it")
        yield ProbeRequest(method, host, path, query)
