"""HTTP calls bounded in time and size, which httpx does not offer by itself."""

import contextlib
import email.utils
import functools
import json
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC
from http import HTTPStatus
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar
from urllib.parse import urlencode

import httpx

from machine_auth._calls.connection import AbortableConnection, SyncClient, library_of
from machine_auth._calls.environment import advice_on_certificate
from machine_auth._common import options, urls
from machine_auth._common.concurrency import Deadline, ForkSafe, RecreatedAfterPatching
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._common.text import one_line, quoted
from machine_auth._common.version import VERSION

T = TypeVar("T")

_MAX_BODY = 1024 * 1024
_HEADERS = {
    "User-Agent": f"machine-auth/{VERSION}",
    "Accept-Encoding": "identity",
}
_CLOSE = {"Connection": "close"}
# After a jump in time of this many seconds, as when the computer has slept, connections are dead.
_TIME_JUMP = 1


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
            date = email.utils.parsedate_to_datetime(value)
            # RFC 9110 5.6.7: the form that names no zone is in UTC too.
            return max(date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time(), 0)
        except (ValueError, OverflowError):
            return 0

    def describe(self) -> str:
        """Name the status, and where a redirect points."""
        if 300 <= self.status < 400 and (location := self.headers.get("Location")):
            return (
                f"HTTP {self.status}, a redirect to {urls.shown(location)}, which is not followed"
            )
        return f"HTTP {self.status}"


class Post(NamedTuple):
    """A request's body, with the headers that belong to it alone."""

    content: bytes
    headers: Mapping[str, str]

    @classmethod
    def of_json(cls, body: Mapping[str, Any], **headers: str) -> Self:
        """Encode as JSON."""
        return cls(json.dumps(body).encode(), {"Content-Type": "application/json", **headers})

    @classmethod
    def of_form(cls, fields: Mapping[str, str | tuple[str, ...]], **headers: str) -> Self:
        """Encode as an HTML form. A tuple repeats its field."""
        kind = "application/x-www-form-urlencoded"
        return cls(urlencode(fields, doseq=True).encode(), {"Content-Type": kind, **headers})


# GET the URL, or POST if there is a body.
SendRequest: TypeAlias = Callable[[httpx.URL, Post | None], Reply]


class _NoReplyError(LoadError):
    """The connection failed before the server had begun its reply."""


class Fetcher(ForkSafe):
    """Calls a server with fixed headers, under one time limit for a whole exchange.

    accept: the Accept header, unless `headers` has one.
    keep_alive: reuse connections, one for each exchange that may run at a time. This is ignored
        for a user's own client, because we could not drop its connections after a fork.
    """

    def __init__(
        self,
        *,
        timeout: float,
        headers: Mapping[str, str] | None,
        client: SyncClient | None,
        accept: str = "application/json",
        keep_alive: bool = False,
    ) -> None:
        super().__init__()
        self._library = httpx if client is None else library_of(client, "Client")
        if self._library is None:
            raise ConfigurationError(
                "client must be an httpx.Client or an httpx2.Client, even in async code"
            )
        self._deadline = Deadline(options.seconds("timeout", timeout))
        self._keep_alive = keep_alive and client is None
        self._headers = httpx.Headers(_HEADERS | ({} if self._keep_alive else _CLOSE))
        self._headers["Accept"] = accept
        self._headers.update(checked_headers(headers))
        self._client = client
        self._idle_connections: RecreatedAfterPatching[list[AbortableConnection]] = (
            RecreatedAfterPatching(list)
        )
        self._stopwatch = Stopwatch()
        self._slept = self._stopwatch.slept()

    def exchange(
        self,
        send_requests: Callable[[SendRequest], T],
        may_retry: Callable[[], bool] = lambda: True,
    ) -> T:
        """Run `send_requests`, which may send several requests. Raise LoadError if one fails.

        If a connection fails before any reply, and `may_retry` agrees, `send_requests` is run once
        more. So it must make its assertions and proofs itself, and they are then new ones.
        """
        slept_before, self._slept = self._slept, self._stopwatch.slept()
        if self._slept - slept_before > _TIME_JUMP:
            self._close_idle_connections()
        idle = self._idle_connections.get()
        try:
            connection = idle.pop()
        except IndexError:
            connection = AbortableConnection(self._client)
        try:
            result = self._send_within_deadline(connection, send_requests, may_retry)
        except BaseException:
            connection.abort()
            # After a failover they are all dead, and each would take a timeout to find that out.
            self._close_idle_connections()
            raise
        if self._keep_alive:
            idle.append(connection)
        else:
            connection.close()
        return result

    def after_fork(self) -> None:
        """Leave the parent's connections to it."""
        super().after_fork()
        self._idle_connections = RecreatedAfterPatching(list)

    def _close_idle_connections(self) -> None:
        idle = self._idle_connections.get()
        with contextlib.suppress(IndexError):  # Other threads take from the list too.
            while True:
                idle.pop().close()

    def _send_within_deadline(
        self,
        connection: AbortableConnection,
        send_requests: Callable[[SendRequest], T],
        may_retry: Callable[[], bool],
    ) -> T:
        send = functools.partial(self._send, connection)

        def send_with_retry() -> T:
            try:
                return send_requests(send)
            except _NoReplyError:
                # If it is aborted, we closed it ourselves, when the time was up.
                if connection.is_aborted or not may_retry():
                    raise
            return send_requests(send)

        try:
            return self._deadline.run(send_with_retry)
        except LoadError as error:
            if connection.proxy is None:
                raise
            message = f"{error} (through the proxy in {connection.proxy.variable})"
            raise LoadError(message, retry_after=error.retry_after) from error.__cause__

    def _send(self, connection: AbortableConnection, url: httpx.URL, post: Post | None) -> Reply:
        library: Any = self._library
        headers = self._headers.copy()
        headers.update(post.headers if post else {})
        response = None
        try:
            with connection.client_for(url).stream(
                "POST" if post else "GET",
                str(url),
                content=post.content if post else None,
                headers=headers.raw,
                timeout=self._deadline.seconds,
                follow_redirects=False,
                extensions={"trace": connection.trace},
            ) as response:
                if response.status_code == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
                    raise LoadError("HTTP 407: the proxy wants other credentials")
                reply_headers = httpx.Headers(response.headers.raw)
                return Reply(response.status_code, reply_headers, _read(response))
        except library.LocalProtocolError:
            raise LoadError("a request header is not valid HTTP") from None  # it quotes the value
        except (library.HTTPError, library.InvalidURL, ImportError, OSError, zlib.error) as error:
            message = one_line(f"{type(error).__name__}: {error}", 200)
            if self._client is None and "CERTIFICATE_VERIFY_FAILED" in message:
                message += f". {advice_on_certificate()}"
            is_dropped = isinstance(error, library.NetworkError | library.RemoteProtocolError)
            raise (_NoReplyError if is_dropped and response is None else LoadError)(
                message
            ) from None


def forbid_copies_of_client(owner: Rebuilt, option: str, client: SyncClient | None) -> None:
    """A user's own HTTP client keeps its owner from being copied, unless its class says how."""
    if client is not None and type(client).__reduce__ is object.__reduce__:
        owner.forbid_copies(
            f"the client of {option}",
            "an HTTP client holds connections, so make the verifier in each process",
        )


def checked_headers(headers: object) -> dict[str, str]:
    """Check a `headers` option, and return a copy of it."""
    if headers is None:
        return {}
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
