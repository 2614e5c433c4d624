"""MachineTokenAuth in requests, which itself keeps the header from another origin."""

from collections.abc import Callable
from typing import Any

from machine_auth._common.errors import ConfigurationError


def authorize(request: Any, get_token: Callable[[], str], renew: Callable[..., str | None]) -> None:
    """Put a token on a PreparedRequest. `renew` takes a response and the token that it refused."""
    if not hasattr(request, "register_hook"):  # httpx2 takes any callable for an auth function
        raise ConfigurationError("for httpx2, pass auth=auth.for_httpx2()")
    token = get_token()

    def send_once_more(response: Any, **options: Any) -> Any:
        renewed = renew(response, token)
        if not renewed or not isinstance(response.request.body, bytes | str | None):
            return response
        retry = response.request.copy()
        retry.headers["Authorization"] = f"Bearer {renewed}"
        _ = response.content  # frees the connection
        second = response.connection.send(retry, **options)
        second.history.append(response)
        return second

    request.headers["Authorization"] = f"Bearer {token}"
    request.register_hook("response", send_once_more)
