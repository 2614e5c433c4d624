"""Finds one of an issuer's URLs in its metadata, by OpenID Connect Discovery or RFC 8414."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import httpx

from machine_auth._calls.http import Reply, SendRequest
from machine_auth._common import urls
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.text import quoted
from machine_auth._keys.jwk import parse_document
from machine_auth._keys.pem import UnusableKeyError

NOT_THERE = (404, 410)


class DiscoveredURL:
    """One of an issuer's URLs. Unless it was given, it is found on first use."""

    def __init__(
        self,
        member: str,
        given: httpx.URL | None,
        *,
        allow_http: bool,
        allowed_by: str = "allow_http=True",
    ) -> None:
        self._member = member
        self._allow_http, self._allowed_by = allow_http, allowed_by
        self._given = self._known = given

    def resolve(self, issuer: str, send: SendRequest) -> httpx.URL:
        """Return the URL, or raise LoadError."""
        url = self._known = self._known or self._checked(_find(self._member, issuer, send), issuer)
        return url

    def invalidate(self) -> None:
        """Forget a discovered URL after a failed call, so that it is looked up again."""
        self._known = self._given

    def note_failure(self, error: LoadError) -> None:
        """Forget a discovered URL, and name it in the error, since the user has never seen it."""
        url = self._known
        if url is not None and self._given is None:
            error.args = (f"its {self._member} is {urls.shown(url)}: {error}",)
        self.invalidate()

    def _checked(self, value: object, issuer: str) -> httpx.URL:
        member, allow_http = self._member, self._allow_http
        try:
            url = urls.trusted_url(
                member, value, allow_http=allow_http, allowed_by=self._allowed_by
            )
        except ConfigurationError as error:
            raise LoadError(f"the discovery document is unusable: {error}") from None
        # The exception for loopback is the operator's to use, not a remote document's.
        if url.scheme == "http" and httpx.URL(issuer).scheme == "https" and not allow_http:
            raise LoadError(f"the discovery document leads from https to a plain http {member}")
        return url


class _Lookup(NamedTuple):
    """What one location holds: the issuer's metadata, or else a problem."""

    location: str
    status: int
    metadata: dict[str, Any] | None = None
    problem: str = ""


def metadata_names_keys(issuer: str, send: SendRequest, *, must_have_metadata: bool) -> bool:
    """Tell whether any of the issuer's metadata has a jwks_uri. Raise LoadError if unsure."""
    lookups = []
    for lookup in _look_up(issuer, send):
        if lookup.metadata and lookup.metadata.get("jwks_uri") is not None:
            return True
        lookups.append(lookup)
    if any(lookup.metadata for lookup in lookups):
        is_certain = all(lookup.status < 500 for lookup in lookups)
    else:
        is_certain = not must_have_metadata and all(each.status in NOT_THERE for each in lookups)
    if not is_certain:
        problems = _problems_in(lookups, "jwks_uri")
        raise LoadError(f"no keys are at the usual place, and discovery failed ({problems})")
    return False


def _find(member: str, issuer: str, send: SendRequest) -> object:
    lookups = []
    for lookup in _look_up(issuer, send):
        if lookup.metadata and lookup.metadata.get(member) is not None:
            return lookup.metadata[member]
        lookups.append(lookup)
    raise LoadError(f"discovery failed ({_problems_in(lookups, member)})")


def _look_up(issuer: str, send: SendRequest) -> Iterator[_Lookup]:
    """Ask at each usual location in turn. Those of the two standards come first."""
    base = httpx.URL(issuer)
    path = base.path.rstrip("/")
    locations = (
        f"{path}/.well-known/openid-configuration",
        f"/.well-known/oauth-authorization-server{path}",
        f"{path}/.well-known/oauth-authorization-server",
        f"/.well-known/openid-configuration{path}",
    )
    for location in dict.fromkeys(locations):  # without a path, the last two repeat the first two
        reply = send(base.copy_with(path=location), None)
        if reply.status == 429 or reply.retry_after:
            raise LoadError(f"{location}: {reply.describe()}", retry_after=reply.retry_after)
        yield _read(location, reply, issuer)


def _read(location: str, reply: Reply, issuer: str) -> _Lookup:
    if reply.status != 200:
        return _Lookup(location, reply.status, problem=reply.describe())
    try:
        metadata = parse_document(reply.body)
    except UnusableKeyError as reason:
        return _Lookup(location, reply.status, problem=str(reason))
    # RFC 8414 3.3. Issuers may share a host, so ours may yet be at another location.
    if metadata.get("issuer") != issuer:
        problem = f"its issuer is {quoted(metadata.get('issuer'))}, not {quoted(issuer)}"
        return _Lookup(location, reply.status, problem=problem)
    return _Lookup(location, reply.status, metadata)


def _problems_in(lookups: list[_Lookup], member: str) -> str:
    return "; ".join(
        f"{each.location}: {each.problem or f'it has no {member}'}" for each in lookups
    )
