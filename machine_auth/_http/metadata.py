"""Resource metadata (RFC 9728): a public document that tells callers where to get a token."""

import json
import logging
import re
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

import httpx

from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted
from machine_auth._http.refusal import PreparedResponse
from machine_auth._http.request import RequestView

logger = logging.getLogger("machine_auth")

_WELL_KNOWN = "/.well-known/oauth-protected-resource"
# The document is public, and clients that run in a browser must be able to read it.
_HEADERS = {
    "Content-Type": "application/json",
    "Cache-Control": "max-age=300",
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Headers": "*",
}


class ResourceMetadata:
    """Tells callers, such as MCP clients, where to get a token for this service (RFC 9728).

    Pass this to the middleware as `metadata`. The middleware then serves the metadata document
    without asking for a token, and names it in each `WWW-Authenticate` header.

    resource: the service's URL as callers use it, with no query or fragment.
    scopes: the scopes that a caller should ask for.

    The document lists the verifier's issuers, your scopes and any bindings.

    Its path starts at the root of the host, even if the app is mounted under a prefix. Your proxy
    must route that path to the app, as if it were below the prefix. For a resource at `/api/mcp` in
    an app at `/api`, forward `/.well-known/oauth-protected-resource/api/mcp` as
    `/api/.well-known/oauth-protected-resource/api/mcp`. If the proxy strips the prefix itself,
    forward the path unchanged. If the app is mounted within another, give the outer app a route
    or a mount for the document's path that leads to the middleware too. A middleware under a
    prefix logs one warning about this, unless it can tell that the path reaches it.

    For example, beside `Mount("/billing", app)`, add
    `Route("/.well-known/oauth-protected-resource/billing/mcp", app)`. Under WSGI, mount the app a
    second time, at that path.
    """

    def __init__(self, resource: str, *, scopes: str | Iterable[str] = ()) -> None:
        urls.trusted_url("resource", resource)
        if re.search("[?#]", resource):
            raise ConfigurationError("resource must have no query or fragment")
        self._machine_auth_resource = resource
        self._machine_auth_scopes = options.strings("scopes", scopes, allow_empty=True)


class MetadataDocument:
    """The document that one middleware serves. Nothing in it comes from a request."""

    _may_warn = True  # until it has warned, or has seen that requests for the document arrive

    def __init__(
        self, metadata: object, issuers: Iterable[str], binding_members: Mapping[str, object]
    ) -> None:
        if not isinstance(metadata, ResourceMetadata):
            raise ConfigurationError("metadata must be ResourceMetadata(...)")
        resource = httpx.URL(metadata._machine_auth_resource)
        self.path = _WELL_KNOWN
        url = f"{resource.scheme}://{resource.netloc.decode()}{_WELL_KNOWN}"
        if resource.path != "/":  # RFC 9728 3.1
            self.path += resource.path
            url += resource.raw_path.decode()
        # No quote or backslash stays, so the URL is safe within a challenge.
        self.url = quote(url, safe="%/:[]@!$&'()*+=")

        members: dict[str, object] = {"resource": metadata._machine_auth_resource}
        if servers := list(issuers):  # RFC 9728 3.2 has an empty list left out.
            members["authorization_servers"] = servers
        if metadata._machine_auth_scopes:
            members["scopes_supported"] = metadata._machine_auth_scopes
        members["bearer_methods_supported"] = ["header"]
        members.update(binding_members)
        self._body = json.dumps(members).encode()

    def is_requested_by(self, request: RequestView) -> bool:
        """Tell whether the request asks for this document. Warn if it seems that none can."""
        paths, prefix = request.paths(), _mount_prefix(request.connection())
        if self.path in paths or (prefix == self.path.rstrip("/") and paths[0] in ("", "/")):
            self._may_warn = False
            return request.method() in ("GET", "HEAD", "OPTIONS")
        if prefix and self._may_warn:
            self._may_warn = False
            self._warn_unless_routed(prefix, request.connection())
        return False

    def response(self) -> PreparedResponse:
        """Return the response."""
        return PreparedResponse(200, dict(_HEADERS), self._body)

    def _warn_unless_routed(self, prefix: str, connection: Mapping[str, Any]) -> None:
        outer_routes = getattr(connection.get("router"), "routes", ())  # Starlette's outermost
        if any(getattr(route, "path", None) == self.path for route in outer_routes):
            return
        logger.warning(
            "the middleware names %s as its resource metadata, but that is outside the prefix %s "
            "at which it is mounted. Unless you have done so, route that URL's path to it too: in "
            "the outer app, with a Starlette Route or a DispatcherMiddleware mount for that path, "
            "or in a proxy, which must forward the path as if it were below the prefix",
            self.url,
            quoted(prefix),
        )


def _mount_prefix(connection: Mapping[str, Any]) -> str:
    """Return the path at which the app is mounted, from an ASGI scope or a WSGI environ."""
    prefix: str = connection.get("root_path") or connection.get("SCRIPT_NAME") or ""
    return prefix.rstrip("/")
