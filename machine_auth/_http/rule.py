"""What a path asks of a machine, as users write it."""

import re
from collections.abc import Iterable, Mapping
from http import HTTPMethod
from typing import Any, NamedTuple

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted
from machine_auth._http.requirements import Requirement
from machine_auth._http.wanted_claims import WantedClaims

# A rule that matched nothing would leave its routes open, so what looks like a slip is refused.
_NOT_A_PLAIN_PATH = re.compile(r"^(?!/)|[*{}<>?#\n]|%[0-9A-Fa-f]{2}|/:|/\.\.?(/|$)")
_WEBDAV = ("COPY", "LOCK", "MKCOL", "MOVE", "PROPFIND", "PROPPATCH", "REPORT", "SEARCH", "UNLOCK")
_METHODS = frozenset((*HTTPMethod, *_WEBDAV, "PURGE", "QUERY"))


class Terms(NamedTuple):
    """What stands behind a `Rule`."""

    path: str
    covers_below: bool
    methods: frozenset[str] | None
    requirements: tuple[Requirement, ...]


class Rule:
    """Closes a path to all but the machines that meet everything given here. Pass it in `rules`.

    path: exact, or ending in `/*` for that path and everything below it.
    methods: those that it covers; by default, all. GET covers HEAD and WebSocket handshakes.
    permissions, any_permission: the machine must hold all of the first, and one of the second.
    machines, issuer: it must be one of these, and from this issuer.
    claims: as for `requires_claims`.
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
            everything_else = Requirement(
                options.strings("permissions", permissions, allow_empty=True),
                machines=_alternatives("machines", machines),
                issuer=None if issuer is None else options.text("issuer", issuer),
                claims=None if claims is None else WantedClaims("claims", claims),
            )
            one_of = _alternatives("any_permission", any_permission)
            self._terms = Terms(
                base,
                base != path,
                None if methods is None else _checked_methods(methods),
                (everything_else, *([Requirement(one_of, one_is_enough=True)] if one_of else [])),
            )
        except ConfigurationError as error:
            raise ConfigurationError(f"the rule for {quoted(path)}: {error}") from None

    def __repr__(self) -> str:
        return f"Rule({self._terms.path + '/*' * self._terms.covers_below!r}, ...)"


def terms_of(rule: Rule) -> Terms:
    """Return what stands behind the face."""
    return rule._terms  # noqa: SLF001 - a named accessor


def _alternatives(option: str, given: object) -> tuple[str, ...]:
    """An empty list, as from an unset variable, must not come to mean that anyone will do."""
    return () if given == () else options.strings(option, given)


def _checked_methods(given: object) -> frozenset[str]:
    methods = frozenset(map(str.upper, options.strings("methods", given)))
    for method in methods - _METHODS:
        raise ConfigurationError(f"methods holds {quoted(method)}, which is no HTTP method")
    return methods | {"HEAD"} if "GET" in methods else methods
