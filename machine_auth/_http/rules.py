"""Path rules: `Rule` as users write it, and the set that finds those covering a request."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from http import HTTPMethod
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import listed, quoted
from machine_auth._core.issuers import Issuers
from machine_auth._http.paths import has_dots, path_variants
from machine_auth._http.request import RequestView
from machine_auth._http.requirements import RequiredClaims, Requirement

# A rule that matched nothing would leave its routes open, so what looks like a typo is refused.
_NOT_A_PLAIN_PATH = re.compile(r"^(?!/)|[*{}<>?#\n]|%[0-9A-Fa-f]{2}|/:|/\.\.?(/|$)")
_WEBDAV = ("COPY", "LOCK", "MKCOL", "MOVE", "PROPFIND", "PROPPATCH", "REPORT", "SEARCH", "UNLOCK")
_METHODS = frozenset((*HTTPMethod, *_WEBDAV, "PURGE", "QUERY"))


@dataclass(frozen=True, slots=True)
class ParsedRule:
    """A `Rule` whose arguments have been checked. It has at least one requirement."""

    path: str
    covers_below: bool
    methods: frozenset[str] | None
    requirements: tuple[Requirement, ...]

    def __str__(self) -> str:
        return f"{self.path}/*" if self.covers_below else self.path


class Rule:
    """Says which machines may call a path. Give a list of rules to the middleware as `rules`.

    A machine must meet everything that the rule asks for, and every rule that covers its request.
    A rule with only a path lets in any verified machine.

    path: an exact path, or one that ends in `/*` for that path and everything below it.
    methods: the HTTP methods that the rule covers. By default it covers all of them. GET also
        covers HEAD and WebSocket handshakes.
    permissions: the machine must hold all of these permissions.
    any_permission: the machine must hold at least one of these permissions.
    machines: the machine's id must be one of these. A tenant's machine matches only with `issuer`.
    issuer: the machine's token must come from this issuer.
    claims: each of these custom claims must equal its value, or be a list that holds the value.

    A rule does not know a file's other names, such as a symbolic link, a folder's index page, or
    another case on a disk that ignores case. A path with a `..` segment must meet every rule for
    its method, because a file server may resolve it to any file.

    Flask's automatic reply to `OPTIONS` needs no token, even on a path that a rule covers.

    A path that other middleware answers without a route, such as a health check, counts as matching
    no route. Give it a route, or put that middleware in front of ours.
    """

    def __init__(
        self,
        path: str,
        *,
        methods: str | Iterable[str] | None = None,
        permissions: str | Iterable[str] = (),
        any_permission: str | Iterable[str] = (),
        machines: str | Iterable[str] = (),
        issuer: str | None = None,
        claims: Mapping[str, Any] | None = None,
    ) -> None:
        base = options.text("a rule's path", path).removesuffix("/*")
        if _NOT_A_PLAIN_PATH.search(base or "/"):
            raise ConfigurationError(
                f"a rule has the path {quoted(path)}: write one such as /metrics, or /api/* for "
                "/api and all below it, with no other *, parameter, query, % escape, . or .."
            )
        try:
            requirements = [
                Requirement(
                    options.strings("permissions", permissions, allow_empty=True),
                    machines=_alternatives("machines", machines),
                    issuer=None if issuer is None else options.text("issuer", issuer),
                    claims=None if claims is None else RequiredClaims("claims", claims),
                )
            ]
            if one_of := _alternatives("any_permission", any_permission):
                requirements.append(Requirement(one_of, one_is_enough=True))
            self._machine_auth_parsed = ParsedRule(
                path=base,
                covers_below=base != path,
                methods=None if methods is None else _checked_methods(methods),
                requirements=tuple(requirements),
            )
        except ConfigurationError as error:
            raise ConfigurationError(f"the rule for {quoted(path)}: {error}") from None

    def __repr__(self) -> str:
        return f"Rule({str(self._machine_auth_parsed)!r}, ...)"


def _alternatives(option: str, given: object) -> tuple[str, ...]:
    """An empty list, as from an unset variable, must not come to mean that anyone will do."""
    return () if given == () else options.strings(option, given)


def _checked_methods(given: object) -> frozenset[str]:
    methods = frozenset(map(str.upper, options.strings("methods", given)))
    for method in methods - _METHODS:
        raise ConfigurationError(f"methods holds {quoted(method)}, which is not an HTTP method")
    return methods | {"HEAD"} if "GET" in methods else methods


@dataclass(slots=True)
class _Node:
    """One segment of a path, in the tree of all rules."""

    children: dict[str, "_Node"] = field(default_factory=dict)
    here: list[ParsedRule] = field(default_factory=list)
    here_and_below: list[ParsedRule] = field(default_factory=list)


class RuleSet:
    """The `rules` option. A lookup costs as much as the path is deep, however many rules exist."""

    def __init__(self, rules: object, issuers: Issuers) -> None:
        given = rules if isinstance(rules, Iterable) else [rules]
        self.rules = [_checked(rule, issuers) for rule in given]
        self._tree = _Node()
        for rule in self.rules:
            node = self._tree
            for segment in filter(None, rule.path.split("/")):
                node = node.children.setdefault(segment, _Node())
            (node.here_and_below if rule.covers_below else node.here).append(rule)

    def requirements_for(self, request: RequestView) -> list[Requirement]:
        """Return the requirements of every rule that covers any variant of the request's path."""
        method = request.method().upper()
        if method == "OPTIONS" and request.is_automatic_options():
            return []
        requirements: list[Requirement] = []
        for path in request.paths_for_rules():
            for rule in self._rules_at(path):
                if rule.methods is None or method in rule.methods:
                    requirements += rule.requirements
        return requirements

    def always_covers(self, method: str, path: str) -> bool:
        """Tell whether a rule covers every variant of the path, and not just for safety's sake."""
        # Rules are applied to such paths in case they lead to a rule's routes. They need not.
        if has_dots(path) or "//" in path:
            return False
        return all(
            any(rule.methods is None or method in rule.methods for rule in self._rules_at(variant))
            for variant in path_variants((path,))
        )

    def _rules_at(self, path: str) -> list[ParsedRule]:
        """Empty segments are skipped, so repeated and final slashes make no difference."""
        node, segments = self._tree, path.split("/")
        if ".." in segments:  # a file server resolves it on its disk, where it may lead anywhere
            return self.rules
        found = [*node.here_and_below]
        for segment in segments:
            if segment:
                if segment not in node.children:
                    return found
                node = node.children[segment]
                found += node.here_and_below
        return found + node.here


def _checked(rule: object, issuers: Issuers) -> ParsedRule:
    if not isinstance(rule, Rule):
        raise ConfigurationError(f"rules must be a list of Rule(...), not of {type(rule).__name__}")
    parsed = rule._machine_auth_parsed
    for requirement in parsed.requirements:
        # A tenant need not be listed yet.
        if issuers.tenants is None and requirement.issuer not in (None, *issuers.fixed):
            raise ConfigurationError(
                f"{rule!r} names the issuer {quoted(requirement.issuer)}, "
                f"but the verifier has {listed(tuple(issuers.fixed))}"
            )
    return parsed
