"""What the stand-in's routes share."""

import hmac
import json
from collections.abc import Callable, Mapping
from typing import TypeAlias

from werkzeug.wrappers import Response

MAX_BODY = 64 * 1024

Route: TypeAlias = tuple[str, str, Callable[..., Response]]  # path, method, view


def owner_of(secret: str, secrets_by_name: Mapping[str, str]) -> str | None:
    """Return whose secret this is. Every one is compared, each in constant time."""
    given = secret.encode()
    names = [
        name for name, own in secrets_by_name.items() if hmac.compare_digest(own.encode(), given)
    ]
    return names[0] if names else None


def json_response(status: int, body: object) -> Response:
    """Return JSON that no cache may keep."""
    return Response(json.dumps(body), status, {"Cache-Control": "no-store"}, "application/json")
