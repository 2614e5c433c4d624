"""The ASGI middleware's `reverify_every`: ends a WebSocket or a stream when its token ends.

Only a response shows whether it is a stream, and by then the app is running. A task group around
every request would cost more than the rest of the middleware. So the timer is a task of its own,
which starts when the connection turns out to be a long-lived one, and ends when the app does.
"""

import asyncio
import contextlib
import contextvars
import functools
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Literal, TypeAlias

import anyio
from anyio.lowlevel import checkpoint
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from machine_auth._common.errors import AuthError
from machine_auth._common.imported import is_instance
from machine_auth._common.text import quoted
from machine_auth._http.admission import collect_admissions
from machine_auth._refresh.waiting import is_on_asyncio

logger = logging.getLogger("machine_auth")

# IANA has this close code as Unauthorized. Daphne refuses 1008, and some clients never reconnect
# after that one.
UNAUTHORIZED = 3000
# An app that has not learned of its connection's end after this many seconds is cancelled.
_GRACE = 5
_BATCHES_PER_INTERVAL = 20
_BODY_MESSAGES = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")

# Any streamed response that is not an event stream counts as a download.
_ConnectionKind: TypeAlias = Literal["websocket", "event stream", "download"]


class _ConnectionEndedError(OSError):
    """What `send` raises on a closed connection, as ASGI 2.4 asks."""


class ReverifiedConnection:
    """Stands between the server and the app, for a request that may become a long-lived one.

    all_streams: whether to watch any response that is streamed, and not only an event stream.
    """

    def __init__(
        self,
        app: ASGIApp,
        scope: Scope,
        receive: Receive,
        send: Send,
        *,
        interval: float,
        all_streams: bool,
    ) -> None:
        self._app = app
        self._scope = scope
        self._interval = interval
        self._all_streams = all_streams
        self._admissions = collect_admissions(scope)
        self._server_receive = receive
        self._server_send = send
        self._cancel_app: Callable[[], object]
        self._has_cancelled_app = False
        self._has_app_returned = False
        # It has received a disconnect, has had a `send` fail, or has finished its response.
        self._app_knows_of_end = False
        self._timer: _Timer | None = None
        self._waiting_receives: set[anyio.CancelScope] = set()
        self._ending: _Ending | None = None

    async def run_app(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Call the app. Its `receive` and `send` must lead to those of this object."""
        # On asyncio, `Task.cancel` needs nothing set up beforehand, unlike a cancel scope.
        task: Any = asyncio.current_task() if is_on_asyncio() else None
        try:
            if task is None:
                with anyio.CancelScope() as cancel_scope:
                    self._cancel_app = cancel_scope.cancel
                    await self._app(scope, receive, send)
            else:
                self._cancel_app = task.cancel
                await self._app(scope, receive, send)
        except asyncio.CancelledError:
            if not self._has_cancelled_app or task.cancelling() > 1:  # The server cancelled it.
                raise
        except Exception as error:
            if self._ending is None:
                raise
            _log_unless_disconnect(error)
        finally:
            self._has_app_returned = True
            if task is not None and self._has_cancelled_app:
                task.uncancel()
            if self._timer is not None:
                await self._stop_timer(self._timer)
            self._admissions.clear()  # They lead back to the scope, which holds this list.
        if self._ending is not None and self._ending.for_client is None:
            await _abort_response(self._server_send)

    async def receive(self) -> Message:
        """Return the server's next message, or a disconnect once we have ended the connection."""
        while self._ending is None:
            with anyio.CancelScope() as waiting:
                self._waiting_receives.add(waiting)
                try:
                    message = await self._server_receive()
                finally:
                    self._waiting_receives.discard(waiting)
                if self._ending is None:
                    if message["type"] in ("websocket.disconnect", "http.disconnect"):
                        self._app_knows_of_end = True
                        self._cancel_timer()
                    return message
        # An app that only asks again must not keep the event loop to itself. But the first answer
        # comes at once, since Starlette's `is_disconnected` cancels a call that would wait.
        if self._ending.is_received:
            await checkpoint()
        self._ending.is_received = self._app_knows_of_end = True
        return dict(self._ending.for_app)

    def send(self, message: Message) -> Awaitable[None]:
        """Pass the app's message on. Those of an ordinary response go straight to the server."""
        if self._timer is not None:
            return self._send_while_watched(message)
        if kind := _kind_opened_by(message, self._all_streams):
            return self._open(kind, message)
        return self._server_send(message)

    async def _open(self, kind: _ConnectionKind, message: Message) -> None:
        await self._server_send(message)  # Nothing can be closed before it is open.
        if self._admissions and not self._has_app_returned:
            self._timer = _Timer(functools.partial(self._watch, kind))

    async def _send_while_watched(self, message: Message) -> None:
        if self._ending is not None:
            await checkpoint()
            is_error = message["type"] != "websocket.close" and _expects_send_errors(self._scope)
            if is_error or _is_last(message):
                self._app_knows_of_end = True
            if is_error:
                raise _ConnectionEndedError("the connection was ended, since its token is refused")
            return
        if _is_last(message):
            self._cancel_timer()
        try:
            await self._server_send(message)
        except Exception:
            # The timer goes on, because the fault may be in the message and not the connection.
            self._app_knows_of_end = True
            raise

    async def _watch(self, kind: _ConnectionKind) -> None:
        """Wait until the token is refused. Then end the connection, and an app that misses that."""
        reason = await self._first_refusal()
        self._ending = ending = _Ending(kind, reason)
        cancel_at = anyio.current_time() + _GRACE
        for waiting in self._waiting_receives:
            waiting.cancel()
        try:
            # The client may have left, or may have stopped reading.
            with anyio.CancelScope(deadline=cancel_at), contextlib.suppress(Exception):
                if ending.for_client is not None:
                    await self._server_send(ending.for_client)
        finally:
            ending.is_sent.set()
        await anyio.sleep_until(cancel_at)
        if not self._has_app_returned and not self._app_knows_of_end:
            logger.warning(
                "the app is cancelled, since it has not noticed in %s seconds that its connection "
                "to %s was ended. To clean up in its own time, it must receive the disconnect",
                _GRACE,
                quoted(self._scope["path"]),
            )
            self._has_cancelled_app = True
            self._cancel_app()

    async def _first_refusal(self) -> str:
        """Verify the token again and again. Return the code of the error that refuses it."""
        # With thousands of connections, anyio's layers around asyncio's sleep are a large cost.
        sleep = asyncio.sleep if is_on_asyncio() else anyio.sleep
        try:
            while True:
                interval = _delay_until_next_batch(self._interval)
                await sleep(min(each.next_check_in(interval) for each in self._admissions))
                for admission in self._admissions:
                    await admission.reverify()
        except AuthError as error:
            admission.state.refuse(error.with_traceback(None))  # Its frames hold the token.
            return error.code
        except Exception:  # from the user's `check`, which would fail a new request too
            logger.exception("could not verify a connection's token again, so it is ended")
            return ""

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    async def _stop_timer(self, timer: "_Timer") -> None:
        try:
            if self._ending is not None:
                # Once we return, the server closes the connection in its own way.
                await self._ending.is_sent.wait()
        finally:
            timer.cancel()
        await timer.has_ended.wait()


class _Ending:
    """The last message to each side of a connection that we end.

    A download has none for the client, because that would say that it is complete.
    """

    def __init__(self, kind: _ConnectionKind, reason: str) -> None:
        self.is_sent = anyio.Event()
        self.is_received = False  # by the app
        self.for_client: Message | None = None
        self.for_app: Message = {"type": "http.disconnect"}
        if kind == "event stream":
            self.for_client = {"type": "http.response.body", "body": b"", "more_body": False}
        elif kind == "websocket":
            self.for_client = {"type": "websocket.close", "code": UNAUTHORIZED, "reason": reason}
            self.for_app = {"type": "websocket.disconnect", "code": UNAUTHORIZED, "reason": reason}


class _Timer:
    """A task on asyncio or trio that belongs to no task group. Its work must not raise."""

    def __init__(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self.has_ended = anyio.Event()
        self._cancel_scope = anyio.CancelScope()
        if is_on_asyncio():
            self._task = asyncio.create_task(self._run(work))  # The loop keeps no strong reference.
        else:
            import trio  # It is already loaded, since it is running this code.

            trio.lowlevel.spawn_system_task(self._run, work, context=contextvars.copy_context())

    def cancel(self) -> None:
        self._cancel_scope.cancel()

    async def _run(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        try:
            with self._cancel_scope:
                await work()
        finally:
            self.has_ended.set()


def may_be_long_lived(scope: Scope) -> bool:
    """Tell whether this is a WebSocket, or a request whose response may be an event stream."""
    return bool(scope["type"] == "websocket" or scope["method"] == "GET")


def _delay_until_next_batch(interval: float) -> float:
    """Return a little less than the interval, to end at a moment that other connections share.

    Checks that run one after another cost less than checks that each wake the process.
    """
    return interval - anyio.current_time() % (interval / _BATCHES_PER_INTERVAL)


def _kind_opened_by(message: Message, all_streams: bool) -> _ConnectionKind | None:
    """Return the kind of connection to watch once this message is sent, or None."""
    if message["type"] == "websocket.accept":
        return "websocket"
    if message["type"] == "http.response.start":
        if (_header(message, b"content-type") or b"").startswith(b"text/event-stream"):
            return "event stream"
        # Most responses that state their length follow in one piece, and need no timer.
        is_streaming = all_streams and _header(message, b"content-length") is None
    else:
        is_streaming = all_streams and message["type"] in _BODY_MESSAGES and not _is_last(message)
    return "download" if is_streaming else None


def _header(message: Message, wanted: bytes) -> bytes | None:
    for name, value in message.get("headers", ()):
        if name.lower() == wanted:
            return bytes(value).lower().lstrip()
    return None


def _is_last(message: Message) -> bool:
    if message["type"] in _BODY_MESSAGES:
        return not message.get("more_body")
    return bool(message["type"] == "websocket.close")


async def _abort_response(send: Send) -> None:
    """Make the client see that its response is incomplete. ASGI has no message for that.

    Most servers drop the connection when the app returns without having finished its response.
    """
    with contextlib.suppress(Exception):
        # Daphne would keep it open. Its `send` is a partial function of Twisted's request.
        for argument in send.args if isinstance(send, functools.partial) else ():
            if is_instance(argument, "daphne.http_protocol.WebRequest"):
                argument.transport.abortConnection()
        # Starlette's BaseHTTPMiddleware would finish the response, even if we raised. But it fails
        # on a message that it does not know. A server refuses one too, which does no harm.
        await send({"type": "machine_auth.response_broken_off"})


def _expects_send_errors(scope: Scope) -> bool:
    """Before ASGI 2.4, a server drops what is sent on a closed connection, and apps expect that."""
    version = scope.get("asgi", {}).get("spec_version", "2.0")
    return tuple(map(int, version.split("."))) >= (2, 4)


def _log_unless_disconnect(error: Exception) -> None:
    """Apps often let a disconnect escape. The server would log it as a crash, and we caused it."""
    disconnects = (_ConnectionEndedError, ClientDisconnect, WebSocketDisconnect)
    _, others = ExceptionGroup("", [error]).split(disconnects)
    if others is not None:
        logger.warning("the app raised %s after its connection was ended", type(error).__name__)
        logger.debug("this is what the app raised", exc_info=error)
