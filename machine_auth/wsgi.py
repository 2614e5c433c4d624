"""WSGI middleware, for any WSGI app."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from werkzeug.wrappers import Request, Response
from werkzeug.wsgi import ClosingIterator, get_path_info

from machine_auth._common.errors import AuthError
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.multi import AnyVerifier
from machine_auth._http.guard import Guard
from machine_auth._http.requirements import ANY_MACHINE

__all__ = ["MachineAuthMiddleware", "get_identity"]

_IDENTITY_KEY = "machine_auth.identity"
_VERDICT_KEY = "machine_auth.verdict"


class MachineAuthMiddleware:
    """Refuses requests that carry no valid machine token.

    The identity, or None, is `environ["machine_auth.identity"]`.

    exclude: paths that need no token, exact or ending in `/*`.
    required: if False, refuse nothing here, and leave that to `get_identity`.
    on_error: takes a werkzeug Request and the error; returns a response or None.
    """

    def __init__(
        self,
        app: WSGIApplication,
        verifier: AnyVerifier,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[[Request, AuthError], WSGIApplication | None] | None = None,
    ) -> None:
        self.app = app
        self._guard = Guard(verifier, exclude, required, on_error)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Handle one request."""
        verdict = environ[_VERDICT_KEY] = self._guard.judge(environ.get("HTTP_AUTHORIZATION"))
        if not isinstance(verdict, AuthError):
            environ[_IDENTITY_KEY] = verdict
            return self.app(environ, start_response)
        environ[_IDENTITY_KEY] = None
        if self._guard.protects(get_path_info(environ)):
            return self._response_to(environ, verdict)(environ, start_response)
        return self._call_without_identity(environ, start_response)

    def _call_without_identity(
        self, environ: WSGIEnvironment, start_response: StartResponse
    ) -> Iterable[bytes]:
        """Run the app, and answer the error that its `get_identity` may raise."""
        has_started = False

        def watched_start(*args: Any, **kwargs: Any) -> Callable[[bytes], object]:
            nonlocal has_started
            has_started = True
            return start_response(*args, **kwargs)

        def refuse(error: AuthError) -> Iterable[bytes]:
            # PEP 3333: only a call with exc_info may replace headers that were already given.
            exc_info = [(type(error), error, error.__traceback__)] if has_started else []
            response: Callable[..., Iterable[bytes]] = self._response_to(environ, error)
            return response(environ, lambda *args: start_response(*args, *exc_info))

        def stream(body: Iterator[bytes]) -> Iterator[bytes]:
            try:
                yield from body
            except AuthError as error:
                with closing(ClosingIterator(refuse(error))) as refusal:
                    yield from refusal

        try:
            body = self.app(environ, watched_start)
        except AuthError as error:
            return refuse(error)
        # An app that is a generator has not run yet.
        return stream(body) if isinstance(body, Generator) else body

    def _response_to(self, environ: WSGIEnvironment, error: AuthError) -> WSGIApplication:
        status, headers, body = self._guard.refuse(error)
        on_error = self._guard.on_error
        response: Any = on_error(Request(environ), error) if on_error else None
        return Response(body, status, headers) if response is None else response


def get_identity(request: Mapping[str, Any] | Request) -> MachineIdentity:
    """Return the machine behind an environ or a request, or raise its AuthError."""
    environ: Any = getattr(request, "environ", request)
    return ANY_MACHINE.enforce(environ.get(_VERDICT_KEY))
