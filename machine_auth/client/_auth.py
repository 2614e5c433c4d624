"""Puts a token on each request of httpx, httpx2 or requests, and resends one that is refused."""

import asyncio
import functools
import inspect
import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from typing import Any, Self

import httpx

from machine_auth._calls.connection import library_of
from machine_auth._common import pasted
from machine_auth._common.concurrency import Deadline
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._refresh.policy import Policy
from machine_auth._refresh.value import RefreshedValue
from machine_auth._refresh.waiting import Waiting, arun, run
from machine_auth.client._errors import TokenRequestError
from machine_auth.client._lifetimes import ClockMonitor, LifetimeTracker
from machine_auth.client._supplied import EMPTY_FILE, NOT_UTF8
from machine_auth.client._token import BoundToken, GrantOnlyToken, Token, has_dpop_nonce

_SOURCE_TIMEOUT = 30
# If a service refuses every token, we get a new one this often, rather than for each request.
_REFUSAL_COOLDOWN = 30
_MAX_REDIRECTS = 5
_CHALLENGE_ERROR = re.compile(r'\berror\s*=\s*"?(\w+)', re.IGNORECASE)
# The key in an httpx request's `extensions` for the origin that its token was meant for.
_ORIGIN = "machine_auth.origin"


class MachineTokenAuth(httpx.Auth):
    """Adds a machine token to each request. Pass it as `auth` to httpx or requests.

    It reuses one token, and renews it when 80% of its lifetime has passed. Make one, and share it
    among all clients, threads and tasks.

    source: a token source such as `ClientCredentials`, or any function that takes no arguments and
        returns a JWT or a `Token`. The function may be async. It runs on a separate thread.

    A request waits at most 30 seconds for the source. An async source gets a new event loop on its
    thread, so it must not use a client that belongs to another loop. It is cancelled when the time
    is up. A plain function cannot be stopped, so give its own calls a timeout: while three earlier
    calls still hang, each one that hangs delays the next by five minutes. In an `atexit` handler
    where Python starts no new threads, the source runs on the calling thread, without the time
    limit.

    A token counts as expired 3 seconds early, or a tenth of its life if that is less, because it
    might not reach the service in time. A process that was frozen during a renewal may mint a
    second token.

    A JWT may come with quotes, a byte order mark or `Bearer` in front, or in base64.

    A JWT is not used past its own `exp`, whatever `expires_in` says. Its remaining life is read
    from the local clock, from the `Date` of an OAuth issuer's reply, and from an `expires_in` that
    is seen to count down. Setting the clock back by more than 5 seconds renews the token.

    If the local clock is ahead, a token from a file is dropped early, and at most twice as many
    tokens are minted. If JWTs lack `iat`, or are alike within a second, it may be many more. With
    no `Date`, calls may also fail for the first seconds. If the clock is behind, a token from a
    file can be used after it has expired, for no longer than the clock's error.

    A gateway that sends no current `Date` can look like a wrong clock, and an expired JWT is then
    sent. That happens if the JWT has expired when it first comes, with its old `Date`, or if the
    gateway takes turns between JWTs of the same age. A source that counts down to a time after
    `exp` looks like a wrong clock too.

    A pickled response holds no client secret or key, but it does hold the access token, because a
    response keeps its request's headers. If others can read your cache, store only the status and
    the body.

    With DPoP, each new nonce and each redirect costs one more attempt. A retry in a lower layer,
    such as urllib3's `Retry`, repeats the same proof and is refused.
    """

    def __init__(self, source: Callable[[], str | Awaitable[str]]) -> None:
        if not callable(source):
            raise ConfigurationError("source must be a callable that returns a JWT")
        self.__cache = _CurrentToken(_TokenSource(source))

    def __call__(self, request: Any) -> Any:
        """Authenticate a request of the requests library."""
        # httpx2 accepts any callable as `auth`, and would call this with a request of its own.
        if not hasattr(request, "register_hook"):
            raise ConfigurationError("for httpx2, pass auth=auth.for_httpx2()")
        authorizer = _RequestAuthorizer(self.token(), self.__replace_token)
        authorizer.authorize(request)
        request.register_hook("response", _RequestsRetryHook(authorizer))
        return request

    def for_httpx2(self) -> Any:
        """Return an object to pass as `auth` to httpx2. It shares this object's token."""
        import httpx2

        auth: Any = httpx2.Auth()
        auth.sync_auth_flow = self.sync_auth_flow
        auth.async_auth_flow = self.async_auth_flow
        return auth

    def token(self) -> str:
        """Return a valid token, for an HTTP client in which you set the header yourself.

        Raises `TokenRequestError` if there is no valid token and the source cannot give one.
        """
        return run(self.__cache.get())

    async def atoken(self) -> str:
        """Return a valid token as `token` does, without blocking the event loop."""
        return await arun(self.__cache.get())

    def sync_auth_flow(
        self, request: httpx.Request
    ) -> Generator[httpx.Request, httpx.Response, None]:
        """Send the request, and retry with a new token if the service refuses the old one.

        httpx calls this method, so you do not need to.

        request: the request to authenticate.
        """
        if _is_redirect_to_other_origin(request):
            yield request
            return
        flow = _HttpxFlow(request, _RequestAuthorizer(self.token(), self.__replace_token))
        response = yield flow.authorized(request)
        while retry := run(flow.retry_for(response)):
            response = yield retry

    async def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        """Do the same as `sync_auth_flow`, without blocking the event loop.

        request: the request to authenticate.
        """
        if _is_redirect_to_other_origin(request):
            yield request
            return
        flow = _HttpxFlow(request, _RequestAuthorizer(await self.atoken(), self.__replace_token))
        response = yield flow.authorized(request)
        while retry := await arun(flow.retry_for(response)):
            response = yield retry

    def __replace_token(self, refused: str) -> Waiting[str]:
        # The cache is looked up only now. A subclass that overrides `token` may not have one.
        return self.__cache.replace(refused)


class _TokenSource:
    """Calls the user's source, sync or async, on a thread with a time limit."""

    def __init__(self, source: Callable[[], str | Awaitable[str]]) -> None:
        self._source = source
        self._deadline = Deadline(_SOURCE_TIMEOUT)

    def get_token(self) -> str:
        try:
            token = self._deadline.run(self._call_source)
        except TokenRequestError as error:
            raise LoadError(str(error), retry_after=error.retry_after) from error
        except UnicodeDecodeError:
            raise LoadError(f"UnicodeDecodeError was raised by the source: {NOT_UTF8}") from None
        if not isinstance(token, str):
            raise LoadError(f"the source returned a {type(token).__name__}, not a JWT in a str")
        if isinstance(token, GrantOnlyToken):
            raise LoadError(
                "the source returned a token whose token_type is N_A, which is not for a service: "
                "give that source to JWTBearer or TokenExchange, or ask for an access token"
            )
        if isinstance(token, Token):
            return token
        if not pasted.bare(token):
            raise LoadError(f"the source returned no JWT, but an empty string: {EMPTY_FILE}")
        return pasted.token_in(token.strip(), pasted.COMPACT_JWT) or token

    def _call_source(self) -> object:
        result = self._source()
        return asyncio.run(self._within_limit(result)) if inspect.iscoroutine(result) else result

    async def _within_limit(self, result: Awaitable[str]) -> str:
        """The deadline cannot stop a thread, but a coroutine can be cancelled, which frees it."""
        try:
            async with asyncio.timeout(self._deadline.seconds) as limit:
                return await result
        except TimeoutError:
            if limit.expired():
                raise self._deadline.timed_out() from None
            raise


class _CurrentToken:
    """Holds the current token. All threads and tasks share each renewal."""

    def __init__(self, source: _TokenSource) -> None:
        lifetimes = LifetimeTracker(source.get_token)
        self._clock = ClockMonitor()
        policy = Policy(max_stale=0, cooldown=_REFUSAL_COOLDOWN)
        self._token = RefreshedValue(
            "a machine token", lifetimes.load, policy, _public_error, time_limit=_SOURCE_TIMEOUT
        )

    def get(self) -> Waiting[str]:
        """Return a valid token, or raise TokenRequestError."""
        was_clock_set_back = self._clock.was_set_back()
        token = self._token.get_nowait()
        if token is None:
            token = yield from self._token.get()
        if was_clock_set_back:
            # The token may now be dated in the future, as when a test freezes time in the past.
            # The cooldown limits the renewals that a service can cause, so it does not apply here.
            self._token.end_cooldown()
            token = yield from self.replace(token)
            # Until this point, other callers see the jump too, and wait for the same renewal.
            self._clock.reset()
        return token

    def replace(self, token: str) -> Waiting[str]:
        """Renew this token ahead of time. If that fails or is not allowed yet, return it again."""
        return self._token.reload_if_allowed(token)


def _public_error(message: str, retry_after: int, failure: LoadError) -> TokenRequestError:
    """Turn a failed renewal into the error that users catch, with the issuer's status and code."""
    error = TokenRequestError(message, retry_after=retry_after)
    error.__cause__ = failure.__cause__
    if isinstance(failure.__cause__, TokenRequestError):
        error.status = failure.__cause__.status
        error.code = failure.__cause__.code
    return error


class _RequestAuthorizer:
    """Sets the headers of one request, in any HTTP client, and decides whether to send it again.

    There is one retry for a refused token, one for a DPoP nonce that the server asks for, and one
    for each redirect that made a DPoP proof invalid.
    """

    def __init__(self, token: str, replace_token: Callable[[str], Waiting[str]]) -> None:
        self._token = token
        self._replace_token = replace_token
        self._has_replaced_token = False
        self._has_retried_with_nonce = False
        self._redirects = 0
        self._authorized_method = ""
        self._authorized_url = ""

    def authorize(self, request: Any) -> None:
        """Put the token on the request, with a new DPoP proof if the token is bound."""
        self._authorized_method = request.method
        self._authorized_url = str(request.url)
        request.headers["Authorization"] = self._authorization()
        if isinstance(self._token, BoundToken):
            proof = self._token.key.proof(request.method, str(request.url), self._token)
            request.headers["DPoP"] = proof

    def should_retry(self, response: Any) -> Waiting[bool]:
        """Tell whether to send the response's request again. This may wait for a new token."""
        request = response.request
        token = self._token
        # Clients drop the header on a redirect to another origin. A retry would put it back.
        if request.headers.get("Authorization") != self._authorization():
            return False
        url = str(request.url)
        if isinstance(token, BoundToken):
            # Any response may bring a nonce, even a successful one (RFC 9449 8.2).
            token.key.remember_nonce(url, response.headers)
        if response.status_code != 401:
            return False
        errors = _CHALLENGE_ERROR.findall(response.headers.get("WWW-Authenticate", "").lower())
        if "invalid_token" in errors and not self._has_replaced_token:
            self._has_replaced_token = True
            self._token = yield from self._replace_token(token)
            return self._token != token
        if not isinstance(token, BoundToken):
            return False
        has_nonce = has_dpop_nonce(response.headers)
        if "use_dpop_nonce" in errors and has_nonce and not self._has_retried_with_nonce:
            self._has_retried_with_nonce = True
            return True
        # A client that follows a redirect by itself sends the proof that names the first URL.
        was_redirected = request.method != self._authorized_method or url != self._authorized_url
        self._redirects += 1
        return (
            "invalid_dpop_proof" in errors and was_redirected and self._redirects <= _MAX_REDIRECTS
        )

    def _authorization(self) -> str:
        scheme = "DPoP" if isinstance(self._token, BoundToken) else "Bearer"
        return f"{scheme} {self._token}"


class _HttpxFlow:
    """The attempts at one request in httpx or httpx2, sync or async."""

    def __init__(self, request: httpx.Request, authorizer: _RequestAuthorizer) -> None:
        self._authorizer = authorizer
        self._method = request.method
        # Any other body is a stream, which cannot be sent a second time.
        self._is_body_in_memory = library_of(request.stream, "ByteStream") is not None

    def authorized(self, request: httpx.Request) -> httpx.Request:
        """Put the token on the request, and note the origin that it is meant for."""
        self._authorizer.authorize(request)
        request.extensions = {**request.extensions, _ORIGIN: _origin(request)}
        return request

    def retry_for(self, response: httpx.Response) -> Waiting[httpx.Request | None]:
        """Return the request to send next, or None if this response is the last."""
        should_retry = yield from self._authorizer.should_retry(response)
        # Such a GET has no body, so it can be sent again even if the first request's was a stream.
        was_redirected_to_get = self._method != "GET" and response.request.method == "GET"
        if should_retry and (self._is_body_in_memory or was_redirected_to_get):
            return self.authorized(response.request)
        return None


def _is_redirect_to_other_origin(request: httpx.Request) -> bool:
    """Recognise a `response.next_request` that must not get the token.

    A user who follows redirects by hand sends that request through us. It has inherited the
    extensions of the first request, so it still names the origin that the token was meant for.
    """
    return _ORIGIN in request.extensions and request.extensions[_ORIGIN] != _origin(request)


def _origin(request: httpx.Request) -> tuple[str, bytes]:
    return request.url.scheme, request.url.netloc


class _RequestsRetryHook:
    """The response hook that retries for the requests library.

    It stays on the request, so it is part of any Response that a user copies or pickles. requests
    itself keeps the Authorization header from following a redirect to another origin.
    """

    def __init__(self, authorizer: _RequestAuthorizer) -> None:
        self._authorizer = authorizer

    def __call__(self, response: Any, **options: Any) -> Any:
        is_body_in_memory = isinstance(response.request.body, bytes | str | None)
        while run(self._authorizer.should_retry(response)) and is_body_in_memory:
            history = [*response.history, response]
            retry = response.request.copy()
            self._authorizer.authorize(retry)
            # requests builds a later redirect from the first request, so that needs the new token.
            history[0].request.headers["Authorization"] = retry.headers["Authorization"]
            _ = response.content  # Reading the body frees the connection.
            response = response.connection.send(retry, **options)
            response.history = history
        return response

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy stays in this process, so its request can still renew the token."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a hook that does nothing, since this one refers to the secret and the keys.

        That hook is requests' own dispatcher with no hooks to run, so the pickle also loads where
        machine_auth is not installed.
        """
        from requests.hooks import dispatch_hook

        return functools.partial, (dispatch_hook, "response", {})
