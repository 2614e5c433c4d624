"""Answers the metadata's path, from the configuration and never from the request."""

import copy
import json
from urllib.parse import quote

import httpx

from machine_auth._common.errors import AuthError, MissingTokenError
from machine_auth._http.guard import Guard
from machine_auth._http.metadata import Resource
from machine_auth._http.refusal import Reply
from machine_auth._http.request import RequestView
from machine_auth._http.visit import Visit

_WELL_KNOWN = "/.well-known/oauth-protected-resource"
# The document is public, and clients that run in a browser must be able to read it.
_HEADERS = {
    "Content-Type": "application/json",
    "Cache-Control": "max-age=300",
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Headers": "*",
}


class _Served(Visit):
    """Stops the request as a refusal would, but is answered with the document."""

    is_stop_final = True

    def __init__(self, judged: Visit, document: bytes) -> None:
        self.identity, self.failure = judged.identity, judged.failure
        self.guard = copy.copy(judged.guard)
        self.guard.on_error = None  # this is no error
        self.stopped_by = MissingTokenError("missing_token", "none is needed here")
        self._document = document

    def refuse(self, error: AuthError) -> Reply:
        return Reply(200, dict(_HEADERS), self._document)


def publish(resource: Resource, ways_in: dict[str, object], guard: Guard) -> None:
    """Have the guard name the document in every challenge, and serve it whatever the rules."""
    url = httpx.URL(resource.url)
    is_bare = url.path == "/"  # RFC 9728 3.1
    path = _WELL_KNOWN + ("" if is_bare else url.path)
    location = f"{url.scheme}://{url.netloc.decode()}{_WELL_KNOWN}"
    location += "" if is_bare else url.raw_path.decode()
    # No quote or backslash stays, so the challenge is valid for any URL.
    location = quote(location, safe="%/:[]@!$&'()*+=")
    guard.in_every_challenge.append(f'resource_metadata="{location}"')
    members = {
        "resource": resource.url,
        "authorization_servers": list(guard.engines),
        **({"scopes_supported": resource.scopes} if resource.scopes else {}),
    }
    document, next_step = json.dumps(members | ways_in).encode(), guard.last_step

    def serve_or_go_on(request: RequestView, visit: Visit) -> Visit:
        if path in request.paths() and request.method() in ("GET", "HEAD", "OPTIONS"):
            return _Served(visit, document)
        return visit if next_step is None else next_step(request, visit)

    guard.last_step = serve_or_go_on
