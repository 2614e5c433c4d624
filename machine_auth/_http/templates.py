"""Rules whose path has a parameter, as /orgs/{org}/* has, and the tree that finds them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.confinement import ConfinedSegment
from machine_auth._http.request import RequestView
from machine_auth._http.requirements import Requirement

if TYPE_CHECKING:
    from machine_auth._http.rules import ParsedRule

# A whole segment. It matches any one segment of a request's path.
PARAMETER = re.compile(r"(?<![^/])\{([A-Za-z_]\w*)\}(?![^/])", re.ASCII)


def parameters_in(path: str) -> dict[str, int]:
    """Map each parameter of a rule's path to its index among the segments that are not empty."""
    positions: dict[str, int] = {}
    for position, segment in enumerate(segments_of(path)):
        if found := PARAMETER.fullmatch(segment):
            if found[1] in positions:
                raise ConfigurationError(f"the path has {segment} twice: rename one of them")
            positions[found[1]] = position
    return positions


def segments_of(path: str) -> list[str]:
    """Split a path. As in any rule, repeated and final slashes make no difference."""
    return list(filter(None, path.split("/")))


@dataclass(slots=True)
class _Node:
    children: dict[str, "_Node"] = field(default_factory=dict)
    for_any_segment: "_Node | None" = None
    here: list["ParsedRule"] = field(default_factory=list)
    here_and_below: list["ParsedRule"] = field(default_factory=list)


class TemplateRules:
    """All the rules of a middleware in which some rule has a parameter.

    A lookup follows only the branches that match the path, however many rules exist.
    """

    def __init__(self, rules: Iterable["ParsedRule"]) -> None:
        self._rules = list(rules)
        self._tree = _Node()
        for rule in self._rules:
            node = self._tree
            for segment in segments_of(rule.path):
                if PARAMETER.fullmatch(segment):
                    node.for_any_segment = node.for_any_segment or _Node()
                    node = node.for_any_segment
                else:
                    node = node.children.setdefault(segment, _Node())
            (node.here_and_below if rule.covers_below else node.here).append(rule)

    def requirements_for(
        self, method: str, request: RequestView
    ) -> list[Requirement | ConfinedSegment]:
        """Return the requirements of every rule that covers any variant of the request's path."""
        requirements: list[Requirement | ConfinedSegment] = []
        for path in request.paths_for_rules():
            segments = segments_of(path)
            # A file server may resolve .. to any path. After a final line break, a mount of
            # Starlette 0.40 cuts no prefix off, so its routes take other segments for theirs.
            is_ambiguous = ".." in segments or path.endswith("\n")
            for rule in self._rules if is_ambiguous else self._matching(segments):
                if rule.methods is None or method in rule.methods:
                    requirements += rule.requirements
                    for each in rule.confinements:
                        text = None if is_ambiguous else _text_at(each.position, segments, request)
                        requirements.append(ConfinedSegment(each, text))
        return requirements

    def rules_at(self, path: str) -> list["ParsedRule"]:
        """Return the rules that match the path as it stands, whatever their methods."""
        return self._matching(segments_of(path))

    def _matching(self, segments: list[str]) -> list["ParsedRule"]:
        found: list[ParsedRule] = []
        nodes = [self._tree]
        for segment in segments:
            following = []
            for node in nodes:
                found += node.here_and_below
                if segment in node.children:
                    following.append(node.children[segment])
                if node.for_any_segment is not None:
                    following.append(node.for_any_segment)
            if not following:
                return found
            nodes = following
        for node in nodes:
            found += node.here_and_below + node.here
        return found


def _text_at(position: int, segments: list[str], request: RequestView) -> str:
    text = segments[position]
    if "." in text and position == len(segments) - 1:
        return text.removesuffix(request.format_suffix())
    return text
