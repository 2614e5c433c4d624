"""Finds the rules that cover a request. In any doubt about a path, a rule covers it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import listed, quoted
from machine_auth._http.request import RequestView
from machine_auth._http.requirements import explained
from machine_auth._http.rule import Rule, Terms, terms_of
from machine_auth._http.spellings import Spellings
from machine_auth._http.visit import Visit


@dataclass(slots=True)
class _Node:
    """One segment of a path."""

    children: dict[str, "_Node"] = field(default_factory=dict)
    here: list[Terms] = field(default_factory=list)
    here_and_below: list[Terms] = field(default_factory=list)


class RuleBook:
    """The cost of a request follows the depth of its path, not the number of rules."""

    def __init__(self, rules: Iterable[object], issuers: tuple[str, ...], asgi_app: object) -> None:
        self._tree = _Node()
        self._spellings = Spellings(asgi_app)
        self._all = [_checked(rule, issuers) for rule in rules]
        for terms in self._all:
            node = self._tree
            for segment in filter(None, terms.path.split("/")):
                node = node.children.setdefault(segment, _Node())
            (node.here_and_below if terms.covers_below else node.here).append(terms)

    def apply(self, request: RequestView, visit: Visit) -> Visit:
        """Stop the visit unless it meets every rule that covers the request."""
        method, identity = request.method().upper(), visit.identity
        for terms in self._for_path_of(request):
            if terms.methods is not None and method not in terms.methods:
                continue
            if method == "OPTIONS" and request.is_automatic_options():
                break
            visit.is_stop_final = True
            if identity is None:
                visit.stopped_by = visit.failure
                break
            for requirement in terms.requirements:
                if error := requirement.unmet_by(identity):
                    visit.stopped_by = explained(error, identity, visit.guard)
                    return visit
        return visit

    def _for_path_of(self, request: RequestView) -> list[Terms]:
        found = []
        for path in self._spellings.of(request):
            found += self._along(path)
        return found

    def _along(self, path: str) -> list[Terms]:
        """Empty segments count for nothing, so repeated and final slashes do not either."""
        node, segments = self._tree, path.split("/")
        if ".." in segments:  # a file server resolves it on its disk, where it may lead anywhere
            return self._all
        found = [*node.here_and_below]
        for segment in segments:
            if segment:
                if segment not in node.children:
                    return found
                node = node.children[segment]
                found += node.here_and_below
        return found + node.here


def _checked(rule: object, issuers: tuple[str, ...]) -> Terms:
    if not isinstance(rule, Rule):
        raise ConfigurationError(f"rules must be a list of Rule(...), not of {type(rule).__name__}")
    terms = terms_of(rule)
    for requirement in terms.requirements:
        if requirement.issuer not in (None, *issuers):
            raise ConfigurationError(
                f"{rule!r} names the issuer {quoted(requirement.issuer)}, "
                f"but the verifier has {listed(issuers)}"
            )
    return terms
