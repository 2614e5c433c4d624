"""Middleware for any WSGI app. For a Flask app, use `machine_auth.flask` instead."""

import re
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, MutableMapping, Sized
from contextlib import closing
from typing import Any, Literal, overload
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from werkzeug.wrappers import Request, Response
from werkzeug.wsgi import ClosingIterator, get_path_info

from machine_auth._common import options
from machine_auth._common.context import RequestContext
from machine_auth._common.errors import AuthError
from machine_auth._common.imported import is_instance
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.decision import Decision, DecisionReporter
from machine_auth._http.metadata import ResourceMetadata
from machine_auth._http.paths import path_variants
from machine_auth._http.possession import Bindings
from machine_auth._http.refusal import PreparedResponse, vary_header
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.rules import Rule
from machine_auth._http.state import STATE_KEY, AuthState, identity_from, refusal_behind_response
from machine_auth._multi_issuer import AnyVerifier
from machine_auth._routing.django import DJANGO_APP, format_suffix_of, primary_paths
from machine_auth._routing.startup import check_for_wrapper

__all__ = ["MachineAuthMiddleware", "get_identity"]

_ERROR_STATUS = re.compile("[45][0-9][0-9]")


class MachineAuthMiddleware:
    """Refuses requests that carry no valid machine token.

    The middleware stores the caller's `MachineIdentity`, or None, in
    `environ["machine_auth.identity"]`.

    app: the WSGI app to protect.
    verifier: the `Verifier` or `MultiIssuerVerifier` that checks tokens.
    exclude: the paths that need no token. Each is an exact path, or a prefix that ends in `/*`.
    required: if False, no path needs a token unless a rule or `get_identity` asks for one.
    on_error: a function that makes your own response to a refusal. It takes a Werkzeug `Request`
        and the `AuthError`, and returns a response, or None for the default response. It must not
        be async.
    rules: a list of `Rule` objects, which say what a machine needs for certain paths. A rule
        applies even if its path is excluded or `required` is False.
    token_header: the name of a header to read the token from, in place of Authorization.
    binding: accepts tokens that are bound to a key or a certificate. See `machine_auth.binding`.
    metadata: a `ResourceMetadata`, which tells callers where to get a token (RFC 9728).
    on_decision: a function that is called once for each request, for audit logs and metrics. It
        takes the same request as `on_error`, and a `Decision`. It must not be async.
    api_key_header: the name of a header in which a request without a token may send one of the
        registry's API keys, bare or after one word. A key after `Bearer` needs no option.
    """

    def __init__(
        self,
        app: WSGIApplication,
        verifier: AnyVerifier,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[[Request, AuthError], WSGIApplication | None] | None = None,
        rules: Iterable[Rule] = (),
        token_header: str | None = None,
        binding: Bindings = None,
        metadata: ResourceMetadata | None = None,
        on_decision: Callable[[Request, Decision], object] | None = None,
        api_key_header: str | None = None,
    ) -> None:
        self.app = app
        if on_decision is not None:
            options.plain_function("on_decision", on_decision)
        self._machine_auth_authenticator = Authenticator(
            verifier,
            exclude=exclude,
            required=required,
            on_error=on_error,
            rules=rules,
            token_header=token_header,
            binding=binding,
            metadata=metadata,
            on_decision=on_decision,
            api_key_header=api_key_header,
        )
        self.__startup_check = check_for_wrapper(self)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Handle one request."""
        authenticator = self._machine_auth_authenticator
        if not self.__startup_check.has_passed:
            self.__startup_check.run(authenticator)
        view = _WSGIRequestView(environ, self.app)
        state = reporter = body = None
        if authenticator.on_decision is not None:
            reporter = DecisionReporter(authenticator.on_decision, Request(environ), view)
        try:
            state = authenticator.authenticate(view)
            environ[STATE_KEY] = state
            environ["machine_auth.identity"] = state.identity
            sender = _WSGIResponseSender(state, environ, start_response, reporter)
            if state.document is not None:
                body = _render(state.document)(environ, sender.start_response)
            elif state.rejection is not None:
                body = sender.refuse(state.rejection)
            else:
                body = sender.run(self.app)
            return body
        finally:
            if reporter is not None and not isinstance(body, _LazyBody):
                reporter.report(state)


@overload
def get_identity(
    request: Mapping[str, Any] | Request, *, optional: Literal[False] = False
) -> MachineIdentity: ...
@overload
def get_identity(
    request: Mapping[str, Any] | Request, *, optional: bool
) -> MachineIdentity | None: ...
def get_identity(
    request: Mapping[str, Any] | Request, *, optional: bool = False
) -> MachineIdentity | None:
    """Return the identity of the machine that is calling.

    If the request has no valid token, this raises an `AuthError`, which becomes the response,
    usually a 401. If no middleware has seen the request, it raises `ConfigurationError`.

    request: a WSGI environ, or a request object that has one as its `environ`.
    optional: if True, return None for a request without a valid token.
    """
    environ: Any = getattr(request, "environ", request)
    return identity_from(environ.get(STATE_KEY), optional=optional)


class _WSGIRequestView(RequestView):
    def __init__(self, environ: WSGIEnvironment, app: object) -> None:
        self._environ = environ
        self._app = app

    def header(self, name: HeaderName) -> str | None:
        return self._environ.get(name.environ_key)

    def method(self) -> str:
        return str(self._environ.get("REQUEST_METHOD", "GET"))

    def path(self) -> str:
        return get_path_info(self._environ)

    def paths_for_rules(self) -> tuple[str, ...]:
        path = get_path_info(self._environ)
        return path_variants((path, *primary_paths(path)))  # the app may be Django's

    def format_suffix(self) -> str:
        is_django = is_instance(self._app, DJANGO_APP)  # Any other app may route it elsewhere.
        return format_suffix_of(get_path_info(self._environ)) if is_django else ""

    def connection(self) -> MutableMapping[str, Any]:
        return self._environ


class _LazyBody(ClosingIterator):
    """The body of an app that may yet refuse while it is iterated. It reports its own decision."""


class _WSGIResponseSender:
    """Stands between the app and the server's `start_response`, for one request."""

    def __init__(
        self,
        state: AuthState,
        environ: WSGIEnvironment,
        start_response: StartResponse,
        reporter: DecisionReporter | None,
    ) -> None:
        self._state = state
        self._environ = environ
        self._server_start_response = start_response
        self._reporter = reporter
        self._has_started = False
        self._pending_refusal: AuthError | None = None  # to send in place of the app's body

    def run(self, app: WSGIApplication) -> Iterable[bytes]:
        """Call the app, and return its body or a refusal."""
        try:
            with RequestContext(self._state):
                body = app(self._environ, self.start_response)
        except AuthError as error:
            return self.refuse(error)
        # A generator, or any app that has not started its response, does its work when iterated.
        has_run = isinstance(body, Sized) or (self._has_started and not isinstance(body, Generator))
        if has_run and self._pending_refusal is None:
            return body  # as it is, because the server may want its length or its file
        on_close = [self._report, body.close] if hasattr(body, "close") else [self._report]
        return _LazyBody(self._stream(body), on_close)

    def start_response(self, status: str, headers: Any, exc_info: Any = None) -> Any:
        """Pass the app's status and headers on, unless they are a 500 made from a refusal."""
        if _ERROR_STATUS.match(status) and self._state.answered_with is None:
            error = refusal_behind_response(
                self._state,
                int(status[:3]),
                exception=exc_info[1] if exc_info else sys.exception(),
                view_requirements=(),
                errors_are_hidden=True,  # we know nothing of this app's error handling
            )
            if error is not None:
                self._state.record_refusal(error)
                if status.startswith("500"):
                    self._pending_refusal = error
                    return lambda chunk: None  # in place of WSGI's `write`
        return self._start(status, headers, exc_info)

    def refuse(self, error: AuthError) -> Iterable[bytes]:
        """Answer with what `on_error` makes of the error, or else the default response."""
        prepared = self._state.refuse(error)
        on_error = self._state.responder.on_error
        response: Any = on_error(Request(self._environ), error) if on_error else None
        app: WSGIApplication = _render(prepared) if response is None else response
        # PEP 3333: only a call with exc_info may replace headers that were already given.
        replacing = (type(error), error, error.__traceback__) if self._has_started else None

        def start_response(status: str, headers: Any, exc_info: Any = None) -> Any:
            return self._start(status, headers, exc_info or replacing)

        return app(self._environ, start_response)

    def _start(self, status: str, headers: list[tuple[str, str]], exc_info: Any) -> Any:
        self._has_started = True
        present = [value for name, value in headers if name.lower() == "vary"]
        # A new list, because apps reuse theirs.
        headers = [header for header in headers if header[0].lower() != "vary"]
        headers.append(("Vary", vary_header(self._state.responder.vary, *present)))
        if exc_info is None:
            return self._server_start_response(status, headers)
        return self._server_start_response(status, headers, exc_info)

    def _stream(self, body: Iterable[bytes]) -> Iterator[bytes]:
        try:
            with RequestContext(self._state):
                chunks = iter(body)
            while self._pending_refusal is None:
                # Not around the yield, where the server's own code runs.
                with RequestContext(self._state):
                    chunk = next(chunks, None)
                if chunk is None or self._pending_refusal is not None:
                    break
                if chunk:  # the server sends the status now
                    self._report()
                yield chunk
        except AuthError as error:
            self._pending_refusal = error
        finally:
            if self._pending_refusal is not None:
                self._state.record_refusal(self._pending_refusal)
            self._report()
        if self._pending_refusal is not None:
            with closing(ClosingIterator(self.refuse(self._pending_refusal))) as refusal:
                yield from refusal

    def _report(self) -> None:
        if self._reporter is not None:
            self._reporter.report(self._state)


def _render(prepared: PreparedResponse) -> Response:
    return Response(prepared.body, prepared.status, prepared.headers)
