"""One request's tries, in any HTTP client: what each is sent with, and whether one more is due."""

import re
from collections.abc import Callable
from typing import Any

from machine_auth._refresh.waiting import Waiting
from machine_auth.client._dpop import BoundToken

_ERROR = re.compile(r'\berror\s*=\s*"?(\w+)', re.IGNORECASE)
_MAX_REDIRECTS = 5


class Tries:
    """A refused token and a missing nonce each earn one more try. So does a redirect's proof."""

    def __init__(self, token: str, get_other: Callable[[str], Waiting[str]]) -> None:
        self._token, self._get_other = token, get_other
        self._has_renewed = self._has_taken_nonce = False
        self._redirects = 0
        self._authorization = ""
        self._signed_for = ("", "")

    def authorize(self, request: Any) -> None:
        """Put the token on the request, with a new proof if it is bound."""
        token, self._signed_for = self._token, (request.method, str(request.url))
        self._authorization = f"{'DPoP' if isinstance(token, BoundToken) else 'Bearer'} {token}"
        request.headers["Authorization"] = self._authorization
        if isinstance(token, BoundToken):
            request.headers["DPoP"] = token.key.proof(*self._signed_for, token)

    def is_another_due(self, response: Any) -> Waiting[bool]:
        """Learn from the response, and tell whether its request should be sent again."""
        request, token = response.request, self._token
        # Clients drop the header on a redirect to another origin, which must get no retry.
        if request.headers.get("Authorization") != self._authorization:
            return False
        url = str(request.url)
        has_nonce = isinstance(token, BoundToken) and token.key.note_nonce(url, response.headers)
        if response.status_code != 401:
            return False
        errors = _ERROR.findall(response.headers.get("WWW-Authenticate", "").lower())
        if "invalid_token" in errors and not self._has_renewed:
            self._has_renewed = True
            self._token = yield from self._get_other(token)
            return self._token != token
        if "use_dpop_nonce" in errors and has_nonce and not self._has_taken_nonce:
            self._has_taken_nonce = True
            return True
        # The client followed a redirect by itself, with the proof that was made for the first URL.
        self._redirects += 1
        return (
            isinstance(token, BoundToken)
            and "invalid_dpop_proof" in errors
            and (request.method, url) != self._signed_for
            and self._redirects <= _MAX_REDIRECTS
        )
