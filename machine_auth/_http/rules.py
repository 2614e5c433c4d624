"""Path rules: `Rule` as users write it, and the set that finds those covering a request."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from http import HTTPMethod
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import listed, quoted
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._http.confinement import (
    ConfinedSegment,
    Confinement,
    ValueSource,
    checked_path_claims,
    refuse_if_callers_decide,
)
from machine_auth._http.paths import has_dots, path_variants
from machine_auth._http.request import RequestView
from machine_auth._http.requirements import RequiredClaims, Requirement
from machine_auth._http.templates import PARAMETER, TemplateRules, parameters_in

# A rule that matched nothing would leave its routes open, so what looks like a typo is refused.
_NOT_A_PLAIN_PATH = re.compile(r"^(?!/)|[*{}<>?#\n]|%[0-9A-Fa-f]{2}|/:|/\.\.?(/|$)")
_WEBDAV = ("COPY", "LOCK", "MKCOL", "MOVE", "PROPFIND", "PROPPATCH", "REPORT", "SEARCH", "UNLOCK")
_METHODS = frozenset((*HTTPMethod, *_WEBDAV, "PURGE", "QUERY"))


@dataclass(frozen=True)
class ParsedRule:
    """A `Rule` whose arguments have been checked. It has at least one requirement."""

    # Pickles hold these fields by their position, so add any new one at the end, with a default.
    path: str
    covers_below: bool
    methods: frozenset[str] | None
    requirements: tuple[Requirement, ...]
    path_claims: tuple[tuple[str, ValueSource], ...] = ()
    exempt_permission: str | None = None

    def __str__(self) -> str:
        return f"{self.path}/*" if self.covers_below else self.path

    def __getstate__(self) -> list[Any]:
        return [getattr(self, each.name) for each in fields(self)]

    def __setstate__(self, state: list[Any]) -> None:
        vars(self).update(zip((each.name for each in fields(self)), state, strict=False))

    @functools.cached_property
    def confinements(self) -> tuple[Confinement, ...]:
        """One for each entry of `path_claims`."""
        positions = parameters_in(self.path)
        return tuple(
            Confinement(name, positions[name], source, self.exempt_permission)
            for name, source in self.path_claims
        )


class Rule:
    """Says which machines may call a path. Give a list of rules to the middleware as `rules`.

    A machine must meet everything that the rule asks for, and every rule that covers its request.
    A rule with only a path lets in any verified machine.

    path: an exact path, or one that ends in `/*` for that path and everything below it. A whole
        segment may be a parameter, such as `{org}`, which matches any one segment.
    methods: the HTTP methods that the rule covers. By default it covers all of them. GET also
        covers HEAD and WebSocket handshakes.
    permissions: the machine must hold all of these permissions.
    any_permission: the machine must hold at least one of these permissions.
    machines: the machine's id must be one of these. A tenant's machine matches only with `issuer`.
    issuer: the machine's token must come from this issuer.
    claims: each of these custom claims must equal its value, or be a list that holds the value.
    path_claims: confines each machine to its own paths. It maps a parameter of the path to the name
        of a custom claim, or to a function that takes the `MachineIdentity`. The segment must equal
        that value, or an item of it if it is a list, a tuple or a set.
    exempt_permission: a machine that holds this skips `path_claims`, and nothing else in the rule.

    `path_claims` compares text, and has no wildcard. An integer counts as its decimal text, so
    `/orgs/007` is refused for 7. A missing claim, or a value of any other type, matches nothing.
    Give values as the view takes them: a machine that may have "007" gets to 7 through a converter.
    A path with a `..` segment or a final line break is refused. A DRF format suffix is not part of
    the segment if the URLconf confirms it, which the plain ASGI and WSGI middleware can ask only if
    they wrap Django's own application. Put middleware that sets `request.urlconf` before ours.

    A function is called for each request, and at each check of `reverify_every`. In an async app it
    runs on the event loop, so it must not block. Have it return a set if there are many values,
    since a list is read through each time. If it raises, the request fails with that exception.

    A tenant's machine never matches a claim's name, and is never exempt. A Clerk machine writes its
    own claims and permissions, so the middleware does not start unless the verifier's registry owns
    the claim, and a registry or `grants` limit `exempt_permission`. That holds for any verifier
    that accepts `mch_` ids and is not a preset. Of several issuers, all must own the claim or none.
    If the rule names an `issuer`, only that one counts.

    A rule does not know a file's other names, such as a symbolic link, a folder's index page, or
    another case on a disk that ignores case. A path with a `..` segment must meet every rule for
    its method, because a file server may resolve it to any file. Once any rule has a parameter, so
    must a path that ends in a line break, which the mounts of an older Starlette misread.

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
        path_claims: Mapping[str, str | Callable[[MachineIdentity], object]] | None = None,
        exempt_permission: str | None = None,
    ) -> None:
        base = options.text("a rule's path", path).removesuffix("/*")
        if _NOT_A_PLAIN_PATH.search(PARAMETER.sub("parameter", base) or "/"):
            raise ConfigurationError(
                f"a rule has the path {quoted(path)}: write one such as /metrics, or /api/* for "
                "/api and all below it, with no other *, query, % escape, . or .. in it. Write a "
                "parameter as a whole segment with only a name in braces, as in /orgs/{org}/*"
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
            parameters = parameters_in(base)
            confined = () if path_claims is None else checked_path_claims(path_claims, parameters)
            if exempt_permission is not None:
                options.text("exempt_permission", exempt_permission)
                if not confined:
                    raise ConfigurationError(
                        "exempt_permission skips only path_claims: add those, or leave it out"
                    )
            self._machine_auth_parsed = ParsedRule(
                path=base,
                covers_below=base != path,
                methods=None if methods is None else _checked_methods(methods),
                requirements=tuple(requirements),
                path_claims=confined,
                exempt_permission=exempt_permission,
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

    def __getstate__(self) -> dict[str, object]:
        return {"rules": self.rules, "_tree": self._tree}  # A copy builds `_templates` again.

    @functools.cached_property
    def _templates(self) -> TemplateRules | None:
        """If any rule has a parameter, this takes the place of `_tree`, whose walk is simpler."""
        has_parameters = any(PARAMETER.search(rule.path) for rule in self.rules)
        return TemplateRules(self.rules) if has_parameters else None

    @functools.cached_property
    def has_functions(self) -> bool:
        """Whether a rule's `path_claims` hold a function, whose answers may change at any time."""
        return any(callable(source) for rule in self.rules for _, source in rule.path_claims)

    def requirements_for(self, request: RequestView) -> Sequence[Requirement | ConfinedSegment]:
        """Return the requirements of every rule that covers any variant of the request's path."""
        method = request.method().upper()
        if method == "OPTIONS" and request.is_automatic_options():
            return []
        if (templates := self._templates) is not None:
            return templates.requirements_for(method, request)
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
        rules_at = self._rules_at if self._templates is None else self._templates.rules_at
        return all(
            any(rule.methods is None or method in rule.methods for rule in rules_at(variant))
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
    # A machine of any other issuer is refused, whatever it claims.
    named = {requirement.issuer for requirement in parsed.requirements} - {None}
    engines = [engine for issuer, engine in issuers.fixed.items() if issuer in named or not named]
    try:
        for confinement in parsed.confinements:
            refuse_if_callers_decide(confinement, engines)
    except ConfigurationError as error:
        raise ConfigurationError(f"the rule for {quoted(str(parsed))}: {error}") from None
    return parsed
