"""Answers the metadata's path, from the configuration and never from the request."""

import json
from typing import TYPE_CHECKING
from urllib.parse import quote

import httpx

from machine_auth._http.metadata import Resource
from machine_auth._http.refusal import Refusal
from machine_auth._http.request import RequestView
from machine_auth._http.visit import Visit

if TYPE_CHECKING:
    from machine_auth._http.guard import Guard, LastStep

_WELL_KNOWN = "/.well-known/oauth-protected-resource"
# The document is public, and clients that run in a browser must be able to read it.
_HEADERS = {
    "Content-Type": "application/json",
    "Cache-Control": "max-age=300",
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Headers": "*",
}


class Publisher:
    """Makes every challenge name the document. Other requests go on to `next_step`."""

    def __init__(self, resource: Resource, guard: "Guard", next_step: "LastStep | None") -> None:
        url = httpx.URL(resource.url)
        is_bare = url.path == "/"  # RFC 9728 3.1
        self._path = _WELL_KNOWN + ("" if is_bare else url.path)
        location = f"{url.scheme}://{url.netloc.decode()}{_WELL_KNOWN}"
        location += "" if is_bare else url.raw_path.decode()
        # No quote or backslash stays, so the challenge is valid for any URL.
        location = quote(location, safe="%/:[]@!$&'()*+=")
        for parameters in guard.offers.parameters.values():
            parameters.append(f'resource_metadata="{location}"')
        document = {
            "resource": resource.url,
            "authorization_servers": guard.issuers,
            **({"scopes_supported": resource.scopes} if resource.scopes else {}),
            **guard.ways_to_send_a_token(),
        }
        self._reply = Refusal(200, _HEADERS, json.dumps(document).encode())
        self._next_step = next_step

    def apply(self, request: RequestView, visit: Visit) -> Visit:
        """Have the document served, whatever the token and the rules."""
        if self._path in request.paths() and request.method() in ("GET", "HEAD", "OPTIONS"):
            visit.serve(self._reply)
            return visit
        return visit if self._next_step is None else self._next_step.apply(request, visit)
