"""Fits a probe's request to a route's `path_claims`: to the machine's own path, or to another's."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from machine_auth._core.identity import MachineIdentity
from machine_auth._route_listing.confinement import RouteConfinement
from machine_auth._route_listing.precedence import Precedence, may_serve
from machine_auth._route_listing.table import Row
from machine_auth.testing._clients import ProbeRequest

# For another's path, if the machine may have the value that the request already holds.
_OTHER_VALUES = ("other", "2", "3", "00000000-0000-4000-8000-000000000001")
_MOST_OWN_VALUES_TRIED = 100


class FittedRequest(NamedTuple):
    """A request for one machine, and how many of the confinements to pass it does pass."""

    request: ProbeRequest
    confinements_passed: int


class ConfinedRequest:
    """One request for a row, whose confined segments can be changed to suit a machine.

    to_fail: the confinement that the request is to test, if any. It should pass all the others, or
        their refusal would hide a check that never runs.
    """

    def __init__(
        self,
        row: Row,
        request: ProbeRequest,
        precedence: Precedence,
        to_fail: RouteConfinement | None = None,
    ) -> None:
        self._route = row.route
        self._request = request
        self._precedence = precedence
        self._to_fail = to_fail
        # Only an alias with a DRF format suffix has a primary path beside its usual one.
        has_suffix = bool(row.route.location.route_paths[0].primary)
        path = request.path.rpartition(".")[0] if has_suffix else request.path
        self._suffix = request.path.removeprefix(path)
        self._segments = path.split("/")
        self._indexes = [index for index, segment in enumerate(self._segments) if segment]
        self._confinements = [
            each
            for each in row.confined_by
            if each.position < len(self._indexes) and each.match.covers_method(request.method)
        ]

    @property
    def to_pass(self) -> list[RouteConfinement]:
        """The confinements that the request should pass."""
        return [each for each in self._confinements if each is not self._to_fail]

    def own_claims(self) -> dict[str, list[str]]:
        """Return the claims of a machine that owns the request's path as it stands."""
        claims = defaultdict(list)
        for each in self._confinements:
            if isinstance(each.confinement.source, str):
                claims[each.confinement.source].append(self._text_at(each, self._segments))
        return dict(claims)

    def exempt_permissions(self) -> frozenset[str]:
        """Return the permissions that would get a machine past those to pass."""
        return frozenset(
            filter(None, (each.confinement.exempt_permission for each in self.to_pass))
        )

    def fitted_to(self, machine: MachineIdentity) -> FittedRequest | None:
        """Return the request with values that suit the machine, or None if it cannot be used."""
        try:
            allowed = {each: each.allowed_values(machine) for each in self._confinements}
        except Exception:  # a function may crash on a machine that it does not know
            return None
        segments = self._segments
        for each in self.to_pass:
            values = allowed[each]
            if values is not None and self._text_at(each, segments) not in values:
                own = sorted(itertools.islice(values, _MOST_OWN_VALUES_TRIED))
                segments = self._with_first(own, each, segments) or segments
        if self._to_fail is not None:
            values = allowed.get(self._to_fail)
            if values is None:
                return None
            texts = (self._text_at(self._to_fail, segments), *_OTHER_VALUES)
            others = [text for text in texts if text not in values]
            if (changed := self._with_first(others, self._to_fail, segments)) is None:
                return None
            segments = changed
        passed = sum(
            (values := allowed[each]) is None or self._text_at(each, segments) in values
            for each in self.to_pass
        )
        return FittedRequest(
            dataclasses.replace(self._request, path=self._path_of(segments)), passed
        )

    def _text_at(self, confinement: RouteConfinement, segments: list[str]) -> str:
        return segments[self._indexes[confinement.position]]

    def _path_of(self, segments: list[str]) -> str:
        return "/".join(segments) + self._suffix

    def _with_first(
        self, texts: Iterable[str], confinement: RouteConfinement, segments: list[str]
    ) -> list[str] | None:
        """Return the segments with the first of these texts that still leads to the route."""
        method, host = self._request.method, self._request.host
        for text in texts:
            changed = segments.copy()
            changed[self._indexes[confinement.position]] = text
            path = self._path_of(changed)
            if may_serve(self._route.location, host, path) and (
                self._precedence.shadowing_of(self._route, method, host, path).winner is None
            ):
                return changed
        return None
