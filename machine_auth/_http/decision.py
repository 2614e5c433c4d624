"""The `on_decision` hook, which is given the outcome of each request."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any

import anyio

from machine_auth._common.copying import restore_fields
from machine_auth._common.errors import AuthError, with_safe_message
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.request import RequestView
from machine_auth._http.state import AuthState
from machine_auth._refresh.waiting import is_on_asyncio

logger = logging.getLogger("machine_auth")

# An event loop keeps only weak references to its tasks.
_unfinished_hooks: set[asyncio.Task[None]] = set()


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """The outcome of one request, as `on_decision` is given it. It never holds the token.

    identity: the verified machine, or None.
    error: the error that refused the request, or else the reason that there is no identity, or
        None.
    refused: whether the request was refused. If it is False and there is an error, the request
        went on without an identity, as it does on an excluded path or with `required=False`.
    method: the request's method. That of a WebSocket handshake is GET.
    path: the path as rules saw it when the request arrived: decoded, below any mount prefix, and
        without the query. The caller wrote it, so escape it before you log it.
    machine_id: the id of the verified machine. It is also set if a listed API key or a machine's
        well-signed token was not accepted, so never take it as proof that the caller got in. It
        is never taken from a person's token, or from one whose signature was not verified.

    `refused` covers only this library's checks and `ForbiddenError.because`. It is False if the app
    answers with a 403 of its own, another DRF permission class denies the request, or an MCP tool
    returns an error.

    A WebSocket is reported at its handshake, so a later refusal is not reported. If verifying never
    finished, because your `check` raised or the request was cancelled, `identity` and `error` are
    both None. In DRF without the middleware, only requests that reach `MachineAuthentication` are
    reported.
    """

    # Pickles hold these fields by their position, so add any new one at the end.
    identity: MachineIdentity | None
    error: AuthError | None
    refused: bool
    method: str | None = None
    path: str | None = None
    machine_id: str | None = None


Decision.__setstate__ = restore_fields  # type: ignore[attr-defined]


class DecisionReporter:
    """Calls `on_decision` for one request. Only the first report counts.

    An adapter reports as soon as the outcome is final, and again before it returns, in case it
    never was. `state` is None if authentication itself crashed or was cancelled.

    request: the framework's own, for the function.
    view: our view of that request. It is read only if there is no state, and so no app has run.
    """

    def __init__(
        self, on_decision: Callable[..., object], request: object, view: RequestView
    ) -> None:
        self._on_decision = on_decision
        self._request = request
        self._view = view
        self._has_reported = False

    def report(self, state: AuthState | None) -> None:
        """Call a plain function. An exception in it is logged, and changes no answer."""
        try:
            self._call_once(state)
        except Exception:
            logger.exception("on_decision failed")

    async def areport(self, state: AuthState | None) -> None:
        """Like `report`, for a function that may be async. Cancellation does not cut it short.

        Servers and frameworks cancel a request when its caller hangs up. The view may have run by
        then, and a caller must not be able to erase the record of that.
        """
        try:
            result = self._call_once(state)
        except Exception:
            logger.exception("on_decision failed")
            return
        if inspect.isawaitable(result):
            await _shielded(_logging_failure(result))

    def _call_once(self, state: AuthState | None) -> Any:
        if self._has_reported:
            return None
        self._has_reported = True
        return self._on_decision(self._request, _decision_in(state, self._view))


async def _logging_failure(hook: Awaitable[object]) -> None:
    try:
        await hook
    except Exception:
        logger.exception("on_decision failed")


async def _shielded(work: Coroutine[Any, Any, None]) -> None:
    """Finish the work, and only then let a cancellation take effect."""
    with anyio.CancelScope(shield=True):
        if not is_on_asyncio():
            await work
            return
        # That shield does not stop asyncio's own `Task.cancel`, so the work gets another task.
        task = asyncio.create_task(work)
        _unfinished_hooks.add(task)
        task.add_done_callback(_unfinished_hooks.discard)
        try:
            await asyncio.shield(task)
        except asyncio.CancelledError:
            await asyncio.wait([task])  # A second cancellation ends this wait, but not the work.
            raise


def _decision_in(state: AuthState | None, view: RequestView) -> Decision:
    if state is None:
        return Decision(
            identity=None, error=None, refused=False, method=view.method(), path=view.path()
        )
    error = state.answered_with or state.failure
    if error is not None:
        # A copy has no traceback, whose frames would hold the request and its token.
        error = with_safe_message(error)
        error._machine_auth_machine = state.machine  # A view may raise about some other token.
    return Decision(
        identity=state.identity,
        error=error,
        refused=state.answered_with is not None,
        method=state.method,
        path=state.path,
        machine_id=getattr(state.machine, "machine_id", None),  # A test's may be any stand-in.
    )
