"""What a rule's `path_claims` confine on a route, and which parameters they leave unconfined."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from machine_auth._core.identity import MachineIdentity
from machine_auth._http.confinement import AllowedValues, Confinement, ValueSource
from machine_auth._route_listing.coverage import RuleMatch
from machine_auth._route_listing.patterns import NAMED_GROUP, Parameter, Pattern, Segments
from machine_auth._route_listing.routes import Location, Middleware, Route


@dataclass(frozen=True, slots=True)
class RouteConfinement:
    """One entry of a rule's `path_claims`, as it applies to one route.

    match: the rule, and whether it covers every request for the route.
    position: the confined segment's index in the route's whole path, without empty segments.
    literal: the route's own text there, if it has no parameter there, as /orgs/search has not.
    segment_name: what the route calls the segment, which the rule may call something else.
    """

    confinement: Confinement
    match: RuleMatch = field(compare=False)
    middleware: Middleware = field(compare=False)
    position: int
    literal: str | None
    segment_name: str

    def __str__(self) -> str:
        confinement = self.confinement
        text = f"{confinement.parameter}: "
        text += f"claim {confinement.source}" if isinstance(confinement.source, str) else "function"
        if confinement.exempt_permission is not None:
            text += f", unless {confinement.exempt_permission}"
        if self.literal is not None:
            text += f", and this route's {self.literal!r} counts as a value"
        return f"{text} ({self.match})"

    def allowed_values(self, machine: MachineIdentity) -> "AllowedValues | None":
        """Return what a request by this machine may have in the segment, or None for anything."""
        return self.confinement.allowed_values(machine, self.middleware.authenticator.issuers)


def confinements_of(
    location: Location, middleware: Middleware, match: RuleMatch
) -> list[RouteConfinement]:
    """Describe the `path_claims` of a rule that covers a route."""
    if not match.rule.confinements:
        return []
    usual = location.paths_seen_by(middleware)[0]
    pattern = usual.primary[-1] if usual.primary else usual.pattern
    segments = _segments_of(pattern)
    literals = {at: text for at, text in enumerate(segments) if isinstance(text, str)}
    prefix = location.prefix_hidden_from(middleware)
    hidden = len(_segments_of(prefix))
    return [
        RouteConfinement(
            each,
            match,
            middleware,
            hidden + each.position,
            literals.get(each.position),
            _name_of_segment(hidden + each.position, prefix + pattern),
        )
        for each in match.rule.confinements
    ]


def _name_of_segment(position: int, pattern: Pattern) -> str:
    """Go by the parameter that is the whole segment, unless another has that name too."""
    match _segments_of(pattern)[position:]:
        case [(Parameter(name=str(name)),), *_] if _count_of(name, pattern) == 1:
            return name
        case _:
            return f"segment {position + 1}"


def sources_by_name(routes: Iterable[Route]) -> dict[str, list[ValueSource]]:
    """Map each name that a rule in front of these routes confines to its claims and functions."""
    authenticators = {each.authenticator for route in routes for each in route.location.middlewares}
    sources = defaultdict(list)
    for authenticator in authenticators:
        for rule in authenticator.rule_set.rules:
            for name, source in rule.path_claims:
                sources[name].append(source)
    return dict(sources)


def unconfined_parameters(
    location: Location,
    confined_by: Sequence[RouteConfinement],
    sources: Mapping[str, list[ValueSource]],
) -> tuple[str, ...]:
    """Return the route's parameters that have one of these names, and are not confined as such.

    A rule may call the segment something else, as long as it has the same claim or function.
    """
    return tuple(
        name
        for name in sorted(sources)
        if _has_parameter(location, name)
        and not _is_confined(
            location,
            name,
            [each for each in confined_by if each.confinement.source in sources[name]],
        )
    )


def _has_parameter(location: Location, name: str) -> bool:
    # The listed path still has the groups of an expression that we could not take apart.
    return name in NAMED_GROUP.findall(location.path) or any(
        _count_of(name, pattern) for pattern in (location.host_pattern, *location.patterns)
    )


def _is_confined(location: Location, name: str, confined_by: list[RouteConfinement]) -> bool:
    """Tell whether one middleware confines the parameter on every path of the route."""
    for middleware in location.middlewares:
        if _count_of(name, location.host_pattern + location.prefix_hidden_from(middleware)):
            continue
        positions = {
            each.confinement.position
            for each in confined_by
            if each.middleware is middleware and each.match.covers_all
        }
        # Rules are applied to an alias's primary paths too, which hold the same value.
        if all(
            any(_is_only_at(positions, name, each) for each in (seen.pattern, *seen.primary))
            for seen in location.paths_seen_by(middleware)
        ):
            return True
    return False


def _is_only_at(positions: set[int], name: str, pattern: Pattern) -> bool:
    """Tell whether the pattern has the parameter, and only as whole segments at these positions."""
    whole = sum(
        isinstance(segment[0], Parameter) and segment[0].name == name and len(segment) == 1
        for position, segment in enumerate(_segments_of(pattern))
        if position in positions
    )
    return 0 < whole == _count_of(name, pattern)


def _count_of(name: str, pattern: Pattern) -> int:
    return sum(isinstance(part, Parameter) and part.gives(name) for part in pattern)


def _segments_of(pattern: Pattern) -> list[str | Pattern]:
    return [segment for segment in Segments(pattern).items if segment]
