"""All that the guard may ask about a request. Nothing is read until it asks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any


class RequestView(ABC):
    """Each adapter has one, over its framework's request."""

    __slots__ = ()

    @abstractmethod
    def header(self, name: str) -> str | None:
        """Return the header with this lower-case name. Repeated ones are joined by commas."""

    @abstractmethod
    def paths(self) -> tuple[str, ...]:
        """Return each path that the router may see, below any mount prefix. There is always one."""

    def is_automatic_options(self) -> bool:
        """Tell whether this is an OPTIONS request that the framework answers without a view."""
        return False


def environ_header(environ: Mapping[str, Any], name: str) -> str | None:
    """Read a header from a WSGI environ, or from Django's imitation of one."""
    return environ.get("HTTP_" + name.upper().replace("-", "_"))
