"""What the local server's Clerk routes and OAuth routes share."""

import hmac
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from werkzeug.wrappers import Response

MAX_BODY = 64 * 1024


@dataclass(frozen=True, slots=True)
class IssuerRoute:
    """One endpoint. Its view is given the request, and any parameters in the path."""

    method: str
    path: str
    view: Callable[..., Response]


def find_owner(secret: str, secrets_by_owner: Mapping[str, str]) -> str | None:
    """Return whose secret this is. Every secret is compared, each in constant time."""
    owners = [
        owner
        for owner, expected in secrets_by_owner.items()
        if hmac.compare_digest(expected.encode(), secret.encode())
    ]
    return owners[0] if owners else None


def json_response(status: int, body: object) -> Response:
    """Return JSON that no cache may keep."""
    return Response(json.dumps(body), status, {"Cache-Control": "no-store"}, "application/json")
