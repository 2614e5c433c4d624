"""All that the guard may ask about a request. Nothing is read until it asks."""

from abc import ABC, abstractmethod


class HeaderName:
    """A header's name as ASGI spells it, and as WSGI and Django do."""

    __slots__ = ("environ_key", "raw")

    def __init__(self, name: str) -> None:
        self.raw = name.lower().encode()
        self.environ_key = "HTTP_" + name.upper().replace("-", "_")


class RequestView(ABC):
    """Each adapter has one, over its framework's request."""

    __slots__ = ()

    @abstractmethod
    def header(self, name: HeaderName) -> str | None:
        """Return the header's value. Repeated ones are joined by commas."""

    @abstractmethod
    def paths(self) -> tuple[str, ...]:
        """Return each path that the router may see, below any mount prefix. There is always one."""

    def is_automatic_options(self) -> bool:
        """Tell whether this is an OPTIONS request that the framework answers without a view."""
        return False
