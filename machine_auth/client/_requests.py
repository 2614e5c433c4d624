"""MachineTokenAuth in requests, which itself keeps the header from another origin."""

from collections.abc import Callable
from typing import Any

from machine_auth._common.errors import ConfigurationError
from machine_auth._refresh.waiting import run
from machine_auth.client._tries import Tries


def authorize(request: Any, begin: Callable[[], Tries]) -> None:
    """Put a token on a PreparedRequest, with a hook that sends it again if that is due."""
    if not hasattr(request, "register_hook"):  # httpx2 takes any callable for an auth function
        raise ConfigurationError("for httpx2, pass auth=auth.for_httpx2()")
    tries = begin()

    def send_again(response: Any, **options: Any) -> Any:
        can_resend = isinstance(response.request.body, bytes | str | None)
        while run(tries.is_another_due(response)) and can_resend:
            retry, history = response.request.copy(), [*response.history, response]
            tries.authorize(retry)
            # requests builds any redirect from the first request, not from our copy.
            history[0].request.headers["Authorization"] = retry.headers["Authorization"]
            _ = response.content  # frees the connection
            response = response.connection.send(retry, **options)
            response.history = history
        return response

    tries.authorize(request)
    request.register_hook("response", send_again)
