"""All that the guard may ask about a request. Nothing is read until it asks."""

from abc import ABC, abstractmethod
from collections.abc import MutableMapping
from typing import Any


class HeaderName:
    """A header's name as ASGI spells it, and as WSGI and Django do."""

    __slots__ = ("environ_key", "raw", "raw_vary", "text")

    def __init__(self, name: str) -> None:
        self.text = name
        self.raw = name.lower().encode()
        self.raw_vary = (b"vary", name.encode())
        self.environ_key = "HTTP_" + name.upper().replace("-", "_")


class RequestView(ABC):
    """Each adapter has one, over its framework's request."""

    __slots__ = ()

    @abstractmethod
    def header(self, name: HeaderName) -> str | None:
        """Return the header's value. Repeated ones are joined by commas."""

    @abstractmethod
    def paths(self) -> tuple[str, ...]:
        """Return the path below any mount prefix, and then any other that a router may see."""

    def path_as_sent(self) -> str:
        """For a DPoP proof, where a guess would let in one that was made for another view."""
        return self.paths()[0]

    def possible_paths(self, inner_roots: tuple[str, ...]) -> tuple[str, ...]:
        """For rules, where one too many does no harm. The app may set one of these root paths."""
        return self.paths()

    @abstractmethod
    def method(self) -> str:
        """Return the method. That of a WebSocket handshake is GET."""

    @abstractmethod
    def connection(self) -> MutableMapping[str, Any]:
        """Return the ASGI scope or the WSGI environ, where a server puts the client certificate."""

    def is_automatic_options(self) -> bool:
        """Tell whether this is an OPTIONS request that the framework answers without a view."""
        return False
