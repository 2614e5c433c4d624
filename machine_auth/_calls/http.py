"""HTTP calls bounded in time and size, which httpx does not offer by itself."""

import contextlib
import email.utils
import socket
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import httpx

from machine_auth._calls.deadline import Deadline
from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.fork import no_fork
from machine_auth._common.patching import RemadeAfterPatching
from machine_auth._common.text import one_line, quoted
from machine_auth._common.version import VERSION

T = TypeVar("T")

_MAX_BODY = 1024 * 1024
_HEADERS = {
    "User-Agent": f"machine-auth/{VERSION}",
    "Accept": "application/json",
    "Accept-Encoding": "identity",
    # A pooled connection would be shared across a fork, and we could not cut it at the deadline.
    "Connection": "close",
}


@dataclass(frozen=True, slots=True)
class Reply:
    """A response, read whole."""

    status: int
    headers: httpx.Headers
    body: bytes

    @property
    def retry_after(self) -> float:
        """Seconds that the server asks us to stay away, or 0."""
        value = self.headers.get("Retry-After", "").strip()
        try:
            if value.isdecimal():
                return float(value)
            return max(email.utils.parsedate_to_datetime(value).timestamp() - time.time(), 0)
        except (ValueError, OverflowError):
            return 0

    def describe(self) -> str:
        """Name the status, and where a redirect points."""
        if 300 <= self.status < 400 and (location := self.headers.get("Location")):
            return (
                f"HTTP {self.status}, a redirect to {urls.shown(location)}, which is not followed"
            )
        return f"HTTP {self.status}"


# GET the URL, or POST the JSON body if there is one.
Send: TypeAlias = Callable[[httpx.URL, Mapping[str, Any] | None], Reply]


class Fetcher:
    """Calls a server with fixed headers, under one time limit for a whole exchange."""

    def __init__(
        self, *, timeout: float, headers: Mapping[str, str] | None, client: httpx.Client | None
    ) -> None:
        if client is not None and not isinstance(client, httpx.Client):
            raise ConfigurationError("client must be an httpx.Client, even in async code")
        self._deadline = Deadline(options.seconds("timeout", timeout))
        self._headers = httpx.Headers(_HEADERS)
        self._headers.update(_checked_headers({} if headers is None else headers))
        self._client = client
        self._tls = RemadeAfterPatching(httpx.create_ssl_context)  # slow to make

    def exchange(self, conversation: Callable[[Send], T]) -> T:
        """Run `conversation`, which may send several requests. Raise LoadError if one fails."""
        connections = _Connections()
        try:
            return self._deadline.run(
                lambda: conversation(lambda url, body: self._send(url, body, connections))
            )
        except LoadError:
            connections.cut()
            raise
        finally:
            connections.release()

    def _send(
        self, url: httpx.URL, body: Mapping[str, Any] | None, connections: "_Connections"
    ) -> Reply:
        try:
            with (
                self._client_for(url) as client,
                client.stream(
                    "GET" if body is None else "POST",
                    url,
                    json=body,
                    headers=self._headers,
                    timeout=self._deadline.seconds,
                    follow_redirects=False,
                    extensions={"trace": connections.trace},
                ) as response,
            ):
                return Reply(response.status_code, response.headers, _read(response))
        except httpx.LocalProtocolError:
            raise LoadError("a request header is not valid HTTP") from None  # it quotes the value
        except (httpx.HTTPError, httpx.InvalidURL, ImportError, OSError, zlib.error) as error:
            raise LoadError(one_line(f"{type(error).__name__}: {error}", 200)) from None

    def _client_for(self, url: httpx.URL) -> contextlib.AbstractContextManager[httpx.Client]:
        if self._client is not None:
            return contextlib.nullcontext(self._client)
        with no_fork:  # httpx imports its transport on first use
            return httpx.Client(verify=self._tls.get(), trust_env=not urls.is_loopback(url.host))


class _Connections:
    """The sockets of one exchange. Cutting them frees a thread that a server drips bytes to."""

    def __init__(self) -> None:
        self._sockets: list[socket.socket] = []
        self._is_cut = False

    def trace(self, event: str, details: Mapping[str, Any]) -> None:
        if event.endswith("connect_tcp.complete"):
            # A duplicate, because the TLS handshake takes the original over.
            self._sockets.append(details["return_value"].get_extra_info("socket").dup())
            if self._is_cut:
                self.cut()
                self.release()

    def cut(self) -> None:
        self._is_cut = True
        for connection in list(self._sockets):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def release(self) -> None:
        """Close our duplicates only: a user's HTTP/2 client keeps its connection."""
        with contextlib.suppress(IndexError):
            while True:
                self._sockets.pop().close()


def _checked_headers(headers: object) -> dict[str, str]:
    if not isinstance(headers, Mapping):
        raise ConfigurationError("headers must be a dict of strings")
    for part in (*headers, *headers.values()):
        if not (
            options.text("each name and value in headers", part).isascii() and part.isprintable()
        ):
            raise ConfigurationError("headers must be printable ASCII: look for a stray line end")
    return dict(headers)


def _read(response: httpx.Response) -> bytes:
    if response.is_stream_consumed:  # by a mock transport or an event hook, which also decoded it
        return _within_limit(response.content)
    body = b""
    for chunk in response.iter_raw(64 * 1024):
        body = _within_limit(body + chunk)
    # httpx would decompress without a limit, so we do it here.
    encoding = response.headers.get("Content-Encoding", "").strip().lower()
    if encoding in ("", "identity"):
        return body
    if encoding not in ("gzip", "deflate"):
        raise LoadError(f"the reply has the unsupported Content-Encoding {quoted(encoding)}")
    gzip_or_zlib = zlib.MAX_WBITS | 32
    return _within_limit(zlib.decompressobj(gzip_or_zlib).decompress(body, _MAX_BODY + 1))


def _within_limit(body: bytes) -> bytes:
    if len(body) > _MAX_BODY:
        raise LoadError("the reply is larger than 1 MiB")
    return body
