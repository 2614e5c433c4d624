"""Finds one of an issuer's URLs in its metadata: OpenID Connect first, then RFC 8414."""

import httpx

from machine_auth._calls.http import Send
from machine_auth._common import urls
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.text import quoted
from machine_auth._keys.jwk import parse_document
from machine_auth._keys.pem import UnusableKeyError


class Address:
    """One of an issuer's URLs. Unless it was given, it is found on first use."""

    def __init__(self, member: str, given: httpx.URL | None, *, allow_http: bool) -> None:
        self._member, self._allow_http = member, allow_http
        self._given = self._known = given

    def at(self, issuer: str, send: Send) -> httpx.URL:
        """Return the URL, or raise LoadError."""
        url = self._known = self._known or _find_url(self._member, issuer, send, self._allow_http)
        return url

    def doubt(self) -> None:
        """Hear that a call has failed, so that what was found is looked up again."""
        self._known = self._given


def _find_url(member: str, issuer: str, send: Send, allow_http: bool) -> httpx.URL:
    base = httpx.URL(issuer)
    path = base.path.rstrip("/")
    problems = []
    for location in (
        f"{path}/.well-known/openid-configuration",
        f"/.well-known/oauth-authorization-server{path}",
    ):
        reply = send(base.copy_with(path=location), None)
        if reply.status == 429 or reply.retry_after:
            raise LoadError(f"{location}: {reply.describe()}", retry_after=reply.retry_after)
        try:
            if reply.status != 200:
                problems.append(f"{location}: {reply.describe()}")
            elif url := _url_in(reply.body, member, issuer, allow_http):
                return url
            else:
                problems.append(f"{location}: it has no {member}")
        except UnusableKeyError as reason:
            problems.append(f"{location}: {reason}")
    raise LoadError(f"discovery failed ({'; '.join(problems)})")


def _url_in(body: bytes, member: str, issuer: str, allow_http: bool) -> httpx.URL | None:
    metadata = parse_document(body)
    if metadata.get("issuer") != issuer:  # RFC 8414 3.3
        raise LoadError(
            f"the discovery document's issuer is {quoted(metadata.get('issuer'))}, "
            f"not {quoted(issuer)}"
        )
    if member not in metadata:
        return None
    try:
        url = urls.trusted_url(member, metadata[member], allow_http=allow_http)
    except ConfigurationError as error:
        raise LoadError(f"the discovery document is unusable: {error}") from None
    # The exception for loopback is the operator's to use, not a remote document's.
    if url.scheme == "http" and httpx.URL(issuer).scheme == "https" and not allow_http:
        raise LoadError(f"the discovery document leads from https to a plain http {member}")
    return url
