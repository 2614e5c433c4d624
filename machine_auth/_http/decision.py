"""The `on_decision` hook, which is given the outcome of each request."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any

import anyio

from machine_auth._common.errors import AuthError, with_safe_message
from machine_auth._core.identity import MachineIdentity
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

    A WebSocket is reported at its handshake, so a later refusal is not reported. If verifying never
    finished, because your `check` raised or the request was cancelled, `identity` and `error` are
    both None. In DRF without the middleware, only requests that reach `MachineAuthentication` are
    reported.
    """

    identity: MachineIdentity | None
    error: AuthError | None
    refused: bool


class DecisionReporter:
    """Calls `on_decision` for one request. Only the first report counts.

    An adapter reports as soon as the outcome is final, and again before it returns, in case it
    never was. `state` is None if authentication itself crashed or was cancelled.
    """

    def __init__(self, on_decision: Callable[..., object], request: object) -> None:
        self._on_decision = on_decision
        self._request = request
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
        return self._on_decision(self._request, _decision_in(state))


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


def _decision_in(state: AuthState | None) -> Decision:
    if state is None:
        return Decision(identity=None, error=None, refused=False)
    error = state.answered_with or state.failure
    return Decision(
        identity=state.identity,
        # A copy has no traceback, whose frames would hold the request and its token.
        error=None if error is None else with_safe_message(error),
        refused=state.answered_with is not None,
    )
