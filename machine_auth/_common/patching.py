"""gevent and eventlet replace the socket and TLS classes, often after the app has been loaded."""

import socket
import ssl
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class RemadeAfterPatching(Generic[T]):
    """Keeps what `make` returns until then: an older socket would block every green thread."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._kept: tuple[object, T] | None = None

    def get(self) -> T:
        """Return the value, made on first use."""
        classes = (socket.socket, ssl.SSLContext)
        if self._kept is None or self._kept[0] != classes:
            self._kept = (classes, self._make())
        return self._kept[1]
