"""The set of paths that a route matches, and the rules and `exclude` entries that meet that set.

Where a route's pattern is too intricate to follow, we take it to match more paths than it does. An
entry is then said to cover some of the route's paths, and never all of them.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar

from machine_auth._http.templates import PARAMETER

EntryT = TypeVar("EntryT")

# One token of a regular expression: a character class, an escape, or any other character.
_TOKEN = re.compile(r"\[\^?\]?(?:\\.|[^\]\\])*\]|\\.|.", re.DOTALL)
_QUANTIFIER = re.compile(r"(?:[*+?]|\{\d*,?\d*\})[?+]?")
_LITERAL = re.compile(r"[^\\.^$*+?{\[|()]|\\[^0-9A-Za-z]")
_CHARACTER_CODE = re.compile(r"\\[0-9xuUN]")
NAMED_GROUP = re.compile(r"\(\?P<(\w+)>")
_PRIVATE_USE = 0xE000  # the first of Unicode's private use characters


@dataclass(frozen=True, slots=True)
class Parameter:
    """A part of a path that varies, with the regular expression that it matches.

    example: a value that the view takes, if it does not take every value that matches.
    name: that of the view's argument, if the view gets all of this part as one.
    """

    regex: str
    example: str | None = None
    name: str | None = field(default=None, compare=False)

    def may_hold_slash(self) -> bool:
        """Tell whether a value may reach over several segments of the path."""
        return any(map(_may_match_slash, _TOKEN.findall(self.regex)))

    def gives(self, name: str) -> bool:
        """Tell whether the view gets all or some of this part as the argument of that name."""
        return name == self.name or name in NAMED_GROUP.findall(self.regex)


# Fixed text and parameters, in their order in the path.
Pattern: TypeAlias = tuple[str | Parameter, ...]

ANYTHING = Parameter(".*")
OPTIONAL_SLASH = Parameter("/?")


def _may_match_slash(token: str) -> bool:
    if len(token) == 1:
        return token in "./"
    return bool(_CHARACTER_CODE.match(token)) or _regex_may_match(token, "/")


def _regex_may_match(regex: str, text: str) -> bool:
    try:
        return re.fullmatch(regex, text, re.DOTALL) is not None
    except re.error:  # a piece of an expression may not be valid on its own
        return True


def may_match(pattern: Pattern, text: str) -> bool:
    """Tell whether the pattern may match all of this text."""
    if not all(part in text for part in pattern if isinstance(part, str)):
        return False  # without the cost of compiling an expression
    return _regex_may_match(_regex_of(pattern), text)


def compiled(pattern: Pattern) -> re.Pattern[str]:
    """Return an expression for many texts, whose `fullmatch` agrees with `may_match`."""
    try:
        return re.compile(_regex_of(pattern), re.DOTALL)
    except re.error:  # a piece of an expression may not be valid on its own
        return re.compile(ANYTHING.regex, re.DOTALL)


def is_fixed_text(pattern: Pattern) -> bool:
    """Tell whether the pattern has no parameter."""
    return all(isinstance(part, str) for part in pattern)


def includes(wide: Pattern, narrow: Pattern) -> bool:
    """Tell whether one pattern is certain to match every path that another does."""
    parameters = dict.fromkeys(part for part in narrow if isinstance(part, Parameter))
    # Each parameter of the narrow pattern is written as one character that no path has.
    symbols = {each: chr(_PRIVATE_USE + number) for number, each in enumerate(parameters)}
    with_slash = "".join(symbol for each, symbol in symbols.items() if each.may_hold_slash())

    def regex_for(part: str | Parameter) -> str:
        if isinstance(part, str):
            return re.escape(part)
        if not parameters or part.regex in (".*", ".+"):
            return f"(?:{part.regex})"
        if part.regex == "[^/]+":
            return f"[^/{with_slash}]+"
        return symbols.get(part, "(?!)")  # we compare no other expressions, so this never matches

    text = "".join(part if isinstance(part, str) else symbols[part] for part in narrow)
    return _regex_may_match("".join(map(regex_for, wide)), text)


def text_after(prefix: Pattern, path: str) -> str | None:
    """Return what is left of a path inside a mount, or None if the path is not in the mount."""
    found = re.fullmatch(f"{_regex_of(prefix)}(?P<machine_auth_rest>/.*)", path, re.DOTALL)
    return found["machine_auth_rest"] if found else None


def _regex_of(pattern: Pattern) -> str:
    pieces = [re.escape(part) if isinstance(part, str) else f"(?:{part.regex})" for part in pattern]
    return "".join(pieces)


def pattern_from_template(
    template: str, syntax: re.Pattern[str], regexes: Mapping[str, str]
) -> Pattern:
    """Split a path such as /jobs/<int:id> into fixed text and parameters.

    syntax: finds a parameter. Its groups are the parameter's `name`, and the `key` in `regexes` of
        what the parameter matches.
    """
    parts: list[str | Parameter] = []
    position = 0
    for found in syntax.finditer(template):
        parameter = Parameter(regexes[found["key"] or ""], name=found["name"])
        parts += [template[position : found.start()], parameter]
        position = found.end()
    return (*parts, template[position:])


def pattern_from_regex(regex: str) -> Pattern:
    """Split a regular expression, without its anchors, into fixed text and parameters."""
    parts: list[str | Parameter] = []
    position = 0
    while position < len(regex):
        end = _end_of_item(regex, position)
        if quantifier := _QUANTIFIER.match(regex, end):
            end = quantifier.end()
        item = regex[position:end]
        if item == "|":  # the anchors then belong to one alternative each
            return (ANYTHING,)
        group = None if quantifier else NAMED_GROUP.match(item)
        name = group[1] if group else None
        parts.append(item[-1] if _LITERAL.fullmatch(item) else Parameter(item, name=name))
        position = end
    return tuple(parts)


def _end_of_item(regex: str, start: int) -> int:
    """Return where the token, or the whole group, that begins at `start` ends."""
    depth = 0
    for token in _TOKEN.finditer(regex, start):
        if token[0] == "(":
            depth += 1
        elif token[0] == ")":
            depth -= 1
        if depth <= 0:
            return token.end()
    return len(regex)


class Segments:
    """A pattern, cut at its slashes.

    items: each is fixed text, or the pattern of a segment that has a parameter.
    is_open_ended: whether any number of further segments may follow.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.is_open_ended = False
        segments: list[list[str | Parameter]] = [[]]
        for part in pattern:
            if isinstance(part, str):
                first, *others = part.split("/")
                segments[-1].append(first)
                segments += [[text] for text in others]
            elif part.may_hold_slash():
                segments[-1].append(ANYTHING)
                self.is_open_ended = True
                break
            else:
                segments[-1].append(part)
        # Nothing stands before a path's first slash. An empty path is the root of a mounted app.
        self.items = [_joined(segment) for segment in segments[1:]] or [""]


def _joined(parts: list[str | Parameter]) -> str | Pattern:
    texts = [part for part in parts if isinstance(part, str)]
    return "".join(texts) if len(texts) == len(parts) else tuple(filter(None, parts))


@dataclass(slots=True)
class _IndexNode(Generic[EntryT]):
    children: dict[str, "_IndexNode[EntryT]"] = field(default_factory=dict)
    for_any_segment: "_IndexNode[EntryT] | None" = None
    here: list[EntryT] = field(default_factory=list)
    below: list[EntryT] = field(default_factory=list)

    def all_entries(self) -> Iterator[EntryT]:
        yield from self.here
        yield from self.below
        for child in self.children.values():
            yield from child.all_entries()
        if self.for_any_segment is not None:
            yield from self.for_any_segment.all_entries()


class PathIndex(Generic[EntryT]):
    """Finds the entries that cover a pattern's paths, without trying every entry.

    skips_empty_segments: whether repeated and final slashes make no difference, as in a rule.
    has_parameters: whether a segment such as {org} matches any segment, as in a rule.
    """

    def __init__(self, *, skips_empty_segments: bool, has_parameters: bool) -> None:
        self._skips_empty_segments = skips_empty_segments
        self._has_parameters = has_parameters
        self._root: _IndexNode[EntryT] = _IndexNode()

    def add(self, entry: EntryT, path: str, *, here: bool, below: bool) -> None:
        """Add an entry that covers the path itself, or the paths below it, or both."""
        node = self._root
        for segment in path.split("/")[1:]:
            if self._has_parameters and PARAMETER.fullmatch(segment):
                node.for_any_segment = node.for_any_segment or _IndexNode()
                node = node.for_any_segment
            elif segment or not self._skips_empty_segments:
                node = node.children.setdefault(segment, _IndexNode())
        if here:
            node.here.append(entry)
        if below:
            node.below.append(entry)

    def covering(self, segments: Segments) -> dict[EntryT, bool]:
        """Map each entry that may cover one of the paths to whether it always covers them all."""
        found: dict[EntryT, bool] = {}
        # Each node that a path of the pattern may lead to so far, and whether they all do.
        reached = [(self._root, True)]
        for segment in segments.items:
            if segment == "" and self._skips_empty_segments:
                continue
            for node, is_certain in reached:
                for entry in node.below:
                    found.setdefault(entry, is_certain)
            reached = [
                (following, is_certain and is_always)
                for node, is_certain in reached
                for following, is_always in self._nodes_after(node, segment)
            ]
        for node, is_certain in reached:
            for entry in node.all_entries() if segments.is_open_ended else node.here:
                found.setdefault(entry, is_certain and not segments.is_open_ended)
        return found

    def _nodes_after(
        self, node: _IndexNode[EntryT], segment: str | Pattern
    ) -> Iterator[tuple[_IndexNode[EntryT], bool]]:
        """Yield each node that the segment may lead to, and whether it always does."""
        if isinstance(segment, str):
            may_be_empty = not segment
            if segment in node.children:
                yield node.children[segment], True
        else:
            may_be_empty = may_match(segment, "")
            for text, child in node.children.items():
                if may_match(segment, text):
                    yield child, False
        if node.for_any_segment is not None and segment != "":
            yield node.for_any_segment, not may_be_empty
        if may_be_empty and self._skips_empty_segments:
            yield node, False
