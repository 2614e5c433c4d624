"""httpx2 has the API of httpx, and classes of its own. It is loaded only if the user loads it."""

import sys
from typing import Any, Protocol

import httpx


class SyncClient(Protocol):
    """An `httpx.Client` or an `httpx2.Client`."""

    @property
    def stream(self) -> Any:
        """What we send with."""

    def close(self) -> None:
        """The async clients have none."""


def library_of(value: object, class_name: str) -> Any:
    """Return httpx or httpx2, whichever has the value's class under this name, or else None."""
    for library in (httpx, sys.modules.get("httpx2")):
        if isinstance(value, getattr(library, class_name, ())):
            return library
    return None
