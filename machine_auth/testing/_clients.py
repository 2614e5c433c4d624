"""Calls an ASGI or WSGI app in this process, as a server would, and reads only the status.

Starlette's test client needs a package that we do not depend on, and waits for the whole body.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from urllib.parse import quote
from wsgiref.util import setup_testing_defaults

import anyio
import anyio.from_thread
import anyio.lowlevel

from machine_auth._common.errors import AuthError
from machine_auth._http.request import HeaderName
from machine_auth._http.state import observed_refusals
from machine_auth._route_listing.apps import is_asgi
from machine_auth._route_listing.routes import WEBSOCKET

# Seconds for an ASGI app to answer, and then to finish. A view that is open may stream for ever.
_TIME_TO_ANSWER = 30
_TIME_TO_FINISH = 1


@dataclass(frozen=True, slots=True)
class ProbeRequest:
    """A request over HTTPS, so that no app redirects it. The path is not percent-encoded."""

    method: str
    host: str
    path: str
    query: str = ""
    headers: dict[str, str] = field(default_factory=dict, repr=False)

    def all_headers(self) -> dict[str, str]:
        """Return the headers, with those that every request or handshake has."""
        headers = {"Host": self.host, "Accept": "*/*", **self.headers}
        if self.method == WEBSOCKET:
            origin = f"https://{self.host}"
            headers |= {"Connection": "Upgrade", "Upgrade": "websocket", "Origin": origin}
        return headers


@dataclass(slots=True)
class ProbeResponse:
    """What became of a request.

    status: 101 for a WebSocket that was accepted, and None if there was no response.
    refusals: the errors that we refused the request with.
    crash: what the app raised.
    """

    status: int | None = None
    refusals: list[AuthError] = field(default_factory=list)
    crash: Exception | None = None


CallApp: TypeAlias = Callable[[ProbeRequest], ProbeResponse]


@contextlib.contextmanager
def running(app: Any) -> Iterator[CallApp]:
    """Start the app, and yield a function that sends it a request."""
    with _keeping_djangos_connections():
        if not is_asgi(app):
            yield lambda request: _send_wsgi(app, request)
            return
        # The event loop has a thread of its own, so the test may be sync or async.
        with anyio.from_thread.start_blocking_portal() as portal:
            lifespan = portal.call(_Lifespan, app)
            task = portal.start_task_soon(lifespan.run)
            portal.call(lifespan.has_started.wait)
            try:
                if not lifespan.is_serving:
                    task.result()  # raises if the start-up failed
                yield lambda request: portal.call(_send_asgi, app, request, lifespan.state)
            finally:
                portal.call(lifespan.should_stop.set)
                task.result()


@contextlib.contextmanager
def _keeping_djangos_connections() -> Iterator[None]:
    """Django closes database connections around a request, which would end a test's transaction."""
    with contextlib.ExitStack() as undo:
        if "django.db" in sys.modules:
            from django.core.signals import request_finished, request_started
            from django.db import close_old_connections

            for signal in (request_started, request_finished):
                if signal.disconnect(close_old_connections):
                    undo.callback(signal.connect, close_old_connections)
        yield


@contextlib.contextmanager
def _observing() -> Iterator[ProbeResponse]:
    answer = ProbeResponse()
    previous = observed_refusals.set(answer.refusals)
    try:
        yield answer
    except Exception as error:
        answer.crash = error
    finally:
        observed_refusals.reset(previous)


def _send_wsgi(app: Any, request: ProbeRequest) -> ProbeResponse:
    environ: dict[str, Any] = {
        "REQUEST_METHOD": "GET" if request.method == WEBSOCKET else request.method,
        "SCRIPT_NAME": "",
        "PATH_INFO": request.path.encode().decode("latin-1"),
        "QUERY_STRING": request.query,
        "SERVER_NAME": request.host.partition(":")[0],
        "SERVER_PROTOCOL": "HTTP/1.1",
        "REMOTE_ADDR": "127.0.0.1",
        "HTTPS": "on",
        "wsgi.errors": sys.stderr,
    }
    for name, value in request.all_headers().items():
        environ[HeaderName(name).environ_key] = value
    setup_testing_defaults(environ)
    with _observing() as answer:

        def start_response(status: str, headers: Any, exc_info: Any = None) -> Any:
            answer.status = int(status[:3])
            return lambda chunk: None

        body = app(environ, start_response)
        try:
            next(iter(body), None)  # until its first chunk, an app may still change the status
        finally:
            if hasattr(body, "close"):
                body.close()
    return answer


async def _send_asgi(app: Any, request: ProbeRequest, state: dict[str, Any]) -> ProbeResponse:
    is_websocket = request.method == WEBSOCKET
    first = {"type": "websocket.connect"} if is_websocket else {"type": "http.request", "body": b""}
    waiting = [first]
    has_ended = anyio.Event()

    async def receive() -> dict[str, Any]:
        if waiting:
            return waiting.pop()
        await has_ended.wait()
        if is_websocket:
            return {"type": "websocket.disconnect", "code": 1000}
        return {"type": "http.disconnect"}

    async def send(message: dict[str, Any]) -> None:
        status = 101 if message["type"] == "websocket.accept" else message.get("status")
        if status is not None:
            answer.status = status
            time_limit.deadline = anyio.current_time() + _TIME_TO_FINISH
        if "status" not in message and not message.get("more_body"):
            has_ended.set()
        await anyio.lowlevel.checkpoint()  # or an endless stream could never be cancelled

    with _observing() as answer, anyio.move_on_after(_TIME_TO_ANSWER) as time_limit:
        await app(_scope_for(request, state), receive, send)
    return answer


def _scope_for(request: ProbeRequest, state: dict[str, Any]) -> dict[str, Any]:
    headers = request.all_headers().items()
    scope = {
        "asgi": {"version": "3.0", "spec_version": "2.3"},
        "http_version": "1.1",
        "server": (request.host.partition(":")[0], 443),
        "client": ("127.0.0.1", 50000),
        "root_path": "",
        "path": request.path,
        "raw_path": quote(request.path).encode(),
        "query_string": request.query.encode(),
        "headers": [(name.lower().encode(), value.encode()) for name, value in headers],
        "state": dict(state),
    }
    if request.method != WEBSOCKET:
        return scope | {"type": "http", "scheme": "https", "method": request.method}
    return scope | {
        "type": "websocket",
        "scheme": "wss",
        "subprotocols": [],
        "extensions": {"websocket.http.response": {}},
    }


class _Lifespan:
    """An ASGI app's start-up and shutdown. Make it within the event loop."""

    def __init__(self, app: Any) -> None:
        self.state: dict[str, Any] = {}
        self.has_started = anyio.Event()
        self.should_stop = anyio.Event()
        self.is_serving = False
        self._app = app
        self._was_told_to_start = False
        self._has_failed = False

    async def run(self) -> None:
        """Call the app, which returns once it has shut down. Raise if it fails."""
        scope = {"type": "lifespan", "asgi": {"version": "3.0"}, "state": self.state}
        try:
            await self._app(scope, self._receive, self._send)
        except Exception:
            # An app that has no lifespan, such as Django's, says so by raising.
            if self.is_serving or self._has_failed:
                raise
        finally:
            self.has_started.set()
        if self._has_failed:
            raise AssertionError("the app reported that its lifespan failed")

    async def _receive(self) -> dict[str, Any]:
        if not self._was_told_to_start:
            self._was_told_to_start = True
            return {"type": "lifespan.startup"}
        await self.should_stop.wait()
        return {"type": "lifespan.shutdown"}

    async def _send(self, message: dict[str, Any]) -> None:
        if message["type"].endswith(".failed"):
            self._has_failed = True
            self.should_stop.set()
        elif message["type"] == "lifespan.startup.complete":
            self.is_serving = True
            self.has_started.set()
