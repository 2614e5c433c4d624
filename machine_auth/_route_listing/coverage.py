"""Applies one middleware's options to whole routes, as the authenticator does to one request."""

import enum
import functools
from collections.abc import Iterable
from dataclasses import dataclass

from machine_auth._common.text import quoted
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.rules import ParsedRule
from machine_auth._route_listing.patterns import PathIndex, Pattern, Segments, may_match
from machine_auth._route_listing.routes import ANY_METHOD, WEBSOCKET, Middleware, Route, RoutePath


class Extent(enum.Enum):
    """How many of a route's requests something holds for."""

    NONE = enum.auto()
    SOME = enum.auto()
    ALL = enum.auto()


@dataclass(frozen=True, slots=True)
class RuleMatch:
    """A rule that covers some or all of a route's requests."""

    rule: ParsedRule
    covers_all_paths: bool
    covers_all_methods: bool

    def __str__(self) -> str:
        text = f"rule {self.rule}"
        if not self.covers_all_methods:
            text += f", only for {', '.join(sorted(self.rule.methods or ()))}"
        if not self.covers_all_paths:
            text += ", only on some paths"
        return text

    @property
    def covers_all(self) -> bool:
        """Whether the rule applies to every request for the route."""
        return self.covers_all_paths and self.covers_all_methods

    def covers_method(self, method: str) -> bool:
        """Tell whether the rule applies to the route's requests with this method."""
        return self.covers_all_methods or method in (self.rule.methods or ())


@dataclass(frozen=True, slots=True)
class Coverage:
    """What one middleware does for one route."""

    needs_token: Extent
    rules: list[RuleMatch]


class MiddlewareCoverage:
    """One middleware's rules and `exclude` entries, and which of them have met a route so far."""

    def __init__(self, authenticator: Authenticator) -> None:
        self._authenticator = authenticator
        self._rules = authenticator.rule_set.rules
        # It holds each rule's position in that list.
        self._rule_index: PathIndex[int] = PathIndex(skips_empty_segments=True, has_parameters=True)
        for position, rule in enumerate(self._rules):
            self._rule_index.add(position, rule.path, here=True, below=rule.covers_below)
        self._exclude_index: PathIndex[str] = PathIndex(
            skips_empty_segments=False, has_parameters=False
        )
        for entry in authenticator.excluded.entries:
            _add_exclude(self._exclude_index, entry)

        self._patterns: list[Pattern] = []
        self._language = ""
        self._is_in_urlconf = False
        self._rules_with_a_path: set[int] = set()
        self._used_rules: set[int] = set()
        self._used_excludes: set[str] = set()
        self._is_only_in_drf = True  # until we meet these options in a middleware

    def coverage_of(self, route: Route, middleware: Middleware) -> Coverage:
        """Return what the middleware does for the route, and note the entries that it uses."""
        route_paths = route.location.paths_seen_by(middleware)
        self._patterns += [route_path.pattern for route_path in route_paths]
        self._language = route.location.language or self._language
        self._is_in_urlconf = route.location.is_in_urlconf or self._is_in_urlconf
        if not middleware.is_drf_class:
            self._is_only_in_drf = False

        rules_by_path = [self._rules_for(route_path, route.method) for route_path in route_paths]
        excluded = [self._excluded(route_path.pattern) for route_path in route_paths]
        if not middleware.applies_rules:
            return Coverage(Extent.NONE, [])
        is_required = self._authenticator.required and not middleware.is_drf_class
        extents = set()
        for rules, exclusion in zip(rules_by_path, excluded, strict=True):
            has_rule = any(match.covers_all for match in rules.values())
            if has_rule or (is_required and exclusion is Extent.NONE):
                extents.add(Extent.ALL)
            elif rules or (is_required and exclusion is Extent.SOME):
                extents.add(Extent.SOME)
            else:
                extents.add(Extent.NONE)
        needs_token = extents.pop() if len(extents) == 1 else Extent.SOME
        return Coverage(needs_token, _merged(rules_by_path))

    def _rules_for(self, route_path: RoutePath, method: str) -> dict[int, RuleMatch]:
        covering: dict[int, bool] = {}
        for pattern in (route_path.pattern, *route_path.primary) if self._rules else ():
            for position, covers_all in self._rule_index.covering(Segments(pattern)).items():
                covering[position] = covers_all or covering.get(position, False)
        self._rules_with_a_path.update(covering)

        method = "GET" if method == WEBSOCKET else method
        matches = {}
        for position, covers_all_paths in covering.items():
            rule = self._rules[position]
            covers_method = rule.methods is None or method in rule.methods
            if covers_method or method == ANY_METHOD:
                matches[position] = RuleMatch(rule, covers_all_paths, covers_method)
            if position in matches or _is_for_implied_methods(rule):
                self._used_rules.add(position)
        return matches

    def _excluded(self, pattern: Pattern) -> Extent:
        if not self._authenticator.excluded.entries:
            return Extent.NONE
        covering = {
            entry: covers_all
            for entry, covers_all in self._exclude_index.covering(Segments(pattern)).items()
            if covers_all or entry.endswith("/*") or may_match(pattern, entry)
        }
        self._used_excludes.update(covering)
        if not covering:
            return Extent.NONE
        return Extent.ALL if any(covering.values()) else Extent.SOME

    def unmatched(self) -> list[str]:
        """Return a message for each rule and `exclude` entry that met none of the routes."""
        rules = {
            position: rule
            for position, rule in enumerate(self._rules)
            if position not in self._used_rules
        }
        entries = () if self._is_only_in_drf else self._authenticator.excluded.entries
        excludes = [entry for entry in entries if entry not in self._used_excludes]
        guess = functools.partial(_likely_causes, patterns=self._patterns, language=self._language)
        rule_causes = guess([str(rule) for rule in rules.values()], has_parameters=True)
        causes = guess(excludes, has_parameters=False)
        # A request may have a URLconf of its own, where the entry does match.
        no_route = "no route of ROOT_URLCONF" if self._is_in_urlconf else "no route"

        messages = []
        for position, rule in rules.items():
            cause = rule_causes[str(rule)]
            if position in self._rules_with_a_path:
                cause = f"no route there takes {' or '.join(sorted(rule.methods or ()))}"
            elif self._is_only_in_drf:
                cause = "without the middleware, rules see only views with MachineAuthentication"
            messages.append(f"the rule for {quoted(str(rule))} matches {no_route}: {cause}")
        for entry in excludes:
            messages.append(
                f"the exclude entry {quoted(entry)} matches {no_route}: {causes[entry]}"
            )
        return messages


def _add_exclude(index: PathIndex[str], entry: str) -> None:
    is_prefix = entry.endswith("/*")
    index.add(entry, entry.removesuffix("/*"), here=not is_prefix, below=is_prefix)


def _is_for_implied_methods(rule: ParsedRule) -> bool:
    """Frameworks answer HEAD and OPTIONS for routes that do not list them."""
    methods = rule.methods or frozenset()
    return "OPTIONS" in methods or ("HEAD" in methods and "GET" not in methods)


def _merged(rules_by_path: list[dict[int, RuleMatch]]) -> list[RuleMatch]:
    """A rule covers all of a route's paths only if it does so for every alias too."""
    matches = {position: match for rules in rules_by_path for position, match in rules.items()}
    merged = []
    for position, match in sorted(matches.items()):
        covers_all = all(
            position in rules and rules[position].covers_all_paths for rules in rules_by_path
        )
        merged.append(RuleMatch(match.rule, covers_all, match.covers_all_methods))
    return merged


def _likely_causes(
    entries: list[str], patterns: Iterable[Pattern], language: str, has_parameters: bool
) -> dict[str, str]:
    """Guess why each entry matches no route, by trying the paths that may have been meant."""
    if not entries:
        return {}
    guesses = {entry: _suggestions_for(entry, language) for entry in entries}
    index: PathIndex[str] = PathIndex(skips_empty_segments=False, has_parameters=has_parameters)
    for path in {path for each in guesses.values() for path in each}:
        _add_exclude(index, path)
    # A path that only a parameter could match says nothing about what was meant.
    found = {
        path
        for pattern in patterns
        for path, covers_all in index.covering(Segments(pattern)).items()
        if covers_all
    }

    otherwise = "check its spelling, and leave out any mount prefix or root path"
    return {
        entry: next((advice for path, advice in guesses[entry].items() if path in found), otherwise)
        for entry in entries
    }


def _suggestions_for(entry: str, language: str) -> dict[str, str]:
    """Map each path that the entry may stand for to our advice, the likeliest first.

    Someone may follow the advice without a second look. So it never names the whole app.
    """
    base = entry.removesuffix("/*").rstrip("/")
    guesses = {}
    for path in (base or "/", f"{base}/"):
        guesses[path] = f"the route is {quoted(path)}, so write that"
    if base:
        guesses[f"{base}/*"] = f"to cover every route below it, write {quoted(f'{base}/*')}"
    if language:
        for path in (f"/{language}{entry}", f"/{language}{base}/"):
            guesses[path] = f"i18n_patterns puts the language in front, so write {quoted(path)}"
    segments = entry.split("/")
    for depth in range(2, len(segments)):
        prefix, rest = "/".join(segments[:depth]), "/" + "/".join(segments[depth:])
        if rest in ("/", "/*"):
            break
        guesses.setdefault(
            rest,
            f"if {quoted(prefix)} is a mount prefix or a root path, leave it out and write "
            f"{quoted(rest)}",
        )
    return guesses
