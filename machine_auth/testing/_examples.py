"""Makes up a host and a path that lead to a route."""

import functools
import re
from collections.abc import Iterator

from machine_auth._route_listing.patterns import Parameter, Pattern
from machine_auth._route_listing.routes import Location

# The first that a parameter matches is its usual value. The others serve if a path with that value
# leads to another route.
_VALUES = (
    "probe",
    "1",
    "1.5",
    "00000000-0000-4000-8000-000000000000",
    "2000-01-01",
    "2000",
    "01",
    "a",
    "probe.txt",
    "probe~",
    "probe/probe",
    "probe/probe/probe",
    "probe/probe/probe/probe/probe/probe",
    "",
)
_WORD = re.compile(r"\w+")


def example_of(pattern: Pattern) -> str | None:
    """Return a text that the pattern matches, or None if we can think of none."""
    return next(examples_of(pattern), None)


def examples_of(pattern: Pattern) -> Iterator[str]:
    """Yield the usual text that the pattern matches, and then others that differ in one value."""
    choices = [(part,) if isinstance(part, str) else _values_for(part) for part in pattern]
    if not all(choices):
        return
    usual = [values[0] for values in choices]
    yield "".join(usual)
    for position, values in enumerate(choices):
        for value in values[1:]:
            yield "".join([*usual[:position], value, *usual[position + 1 :]])


@functools.lru_cache(256)
def _values_for(parameter: Parameter) -> tuple[str, ...]:
    if parameter.example is not None:
        return (parameter.example,)
    try:
        regex = re.compile(parameter.regex)
    except re.error:  # a piece of an expression may not be valid on its own
        return ()
    # The expression's own words are for a choice, such as (daily|weekly).
    values = (*_VALUES, *_WORD.findall(parameter.regex))
    return tuple(filter(regex.fullmatch, values))


def hosts_for(location: Location) -> list[str]:
    """Return the hosts that we can think of on which the app serves this location."""
    return list(examples_of(location.host_pattern)) if location.host else [_any_host(location)]


def _any_host(location: Location) -> str:
    if "testserver" in location.allowed_hosts:  # the usual one in Django's and Starlette's tests
        return "testserver"
    if not location.allowed_hosts or "*" in location.allowed_hosts:
        return "localhost"
    # Starlette writes subdomains as *.site.test, and Django and Flask as .site.test.
    return location.allowed_hosts[0].replace("*", "probe").removeprefix(".")
