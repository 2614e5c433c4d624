"""The Flask extension, and where it stands in an app's handling of a request."""

import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any

import flask

from machine_auth._common.context import RequestContext
from machine_auth._common.errors import AuthError, ConfigurationError, handler_for
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.decision import Decision, DecisionReporter
from machine_auth._http.marks import attributes_of, requirements_of
from machine_auth._http.metadata import ResourceMetadata
from machine_auth._http.possession import Bindings
from machine_auth._http.refusal import PreparedResponse, vary_header
from machine_auth._http.rules import Rule
from machine_auth._http.state import STATE_KEY, AuthState, observe_refusal, refusal_behind_response
from machine_auth._multi_issuer import AnyVerifier
from machine_auth._routing.asgi import parts_of
from machine_auth._routing.startup import check_for_flask
from machine_auth.flask._request import (
    FlaskRequestView,
    authenticate,
    current_request,
    extended_apps,
    state_of,
)
from machine_auth.flask._socketio import SocketIOCheck

logger = logging.getLogger("machine_auth")

Method = Callable[..., Any]

# In `g`, because the last teardown hooks run when the request is gone.
_WAS_REFUSED = "_machine_auth_was_refused"


class MachineAuth:
    """A Flask extension that refuses requests that carry no valid machine token.

    The extension stores the caller's `MachineIdentity`, or None, in `request.machine_identity`.

    app: the Flask app to protect. If you leave it out, call `init_app` later.
    verifier: the `Verifier` or `MultiIssuerVerifier` that checks tokens.
    exclude: the paths that need no token. Each is an exact path, or a prefix that ends in `/*`.
    required: if False, no path needs a token unless a rule, a decorator or `get_identity` asks for
        one.
    on_error: a function that makes your own response to a refusal. It takes the request and the
        `AuthError`, and returns anything that a view may return, or None for the default response.
        It may be async.
    rules: a list of `Rule` objects, which say what a machine needs for certain paths. A rule
        applies even if its path is excluded or `required` is False.
    token_header: the name of a header to read the token from, in place of Authorization.
    binding: accepts tokens that are bound to a key or a certificate. See `machine_auth.binding`.
    metadata: a `ResourceMetadata`, which tells callers where to get a token (RFC 9728).
    on_decision: a function that is called once for each request, for audit logs and metrics. It
        takes the same request as `on_error`, and a `Decision`. It may be async.
    api_key_header: the name of a header in which a request without a token may send one of the
        registry's API keys, bare or after one word. A key after `Bearer` needs no option.

    An `after_request` or teardown hook that relies on a `before_request` function may fail for a
    refused request. The caller still gets the refusal, and the failure is logged once. But the
    remaining hooks, such as one that adds CORS headers, do not run.
    """

    def __init__(
        self,
        app: flask.Flask | None = None,
        verifier: AnyVerifier | None = None,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[[flask.Request, AuthError], object] | None = None,
        rules: Iterable[Rule] = (),
        token_header: str | None = None,
        binding: Bindings = None,
        metadata: ResourceMetadata | None = None,
        on_decision: Callable[[flask.Request, Decision], object] | None = None,
        api_key_header: str | None = None,
    ) -> None:
        if verifier is None:
            raise ConfigurationError("MachineAuth needs a verifier: pass verifier=Verifier(...)")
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
        if app is not None:
            self.init_app(app)

    def init_app(self, app: flask.Flask) -> None:
        """Protect a Flask app, as in an app factory. An app can have only one `MachineAuth`."""
        if not isinstance(app, flask.Flask) or "machine_auth" in app.extensions:
            raise ConfigurationError("install MachineAuth once, on the Flask app itself")
        app.extensions["machine_auth"] = self
        extended_apps.add(app)
        _Hooks(app, self._machine_auth_authenticator).install()


class _Hooks:
    """Wraps some of one app's public methods.

    `before_request` and `errorhandler` would only give us a place among other hooks and handlers.
    One that was registered earlier could then answer before the token had been checked.

    Each wrapper is given the app's own method, and passes on any arguments that it does not know,
    because Flask's vary by version.
    """

    def __init__(self, app: flask.Flask, authenticator: Authenticator) -> None:
        self._app = app
        self._authenticator = authenticator
        self._reported: set[type] = set()
        self._has_refused = False
        self._startup_check = check_for_flask(app)

    def install(self) -> None:
        """Wrap the app's methods."""
        wrappers: dict[str, Method] = {
            # Authenticates before any hook of the app's own.
            "preprocess_request": self._preprocess_request,
            # Gets a view's AuthError before a catch-all handler can make a 500 of it.
            "dispatch_request": self._dispatch_request,
            # Adds Vary, calls on_decision, and keeps a refusal if an after_request hook fails.
            "full_dispatch_request": self._full_dispatch_request,
            # Keep a refusal when a teardown hook fails on it.
            "do_teardown_request": self._do_teardown,
            "do_teardown_appcontext": self._do_teardown,
            # Keeps Flask-RESTX and Flask-RESTful from logging a refusal as a crash.
            "log_exception": self._log_exception,
            # The only method that Socket.IO events go through.
            "request_context": SocketIOCheck(self._app).request_context,
        }
        for name, wrapper in wrappers.items():
            method = getattr(self._app, name)
            setattr(self._app, name, functools.wraps(method)(functools.partial(wrapper, method)))

    def _preprocess_request(self, preprocess: Method, *args: Any) -> Any:
        if not self._startup_check.has_passed:
            self._startup_check.run(self._authenticator)
            self._warn_of_mounts()
        if self._has_refused:  # an app context may span several requests
            flask.g.pop(_WAS_REFUSED, None)
        state = authenticate(self._authenticator, current_request())
        if state.document is not None:
            # The app's before_request hooks are skipped, as they are for a refusal.
            self._tolerate_teardown_errors()
            return self._remember_refusal(self._render(state.document))
        if state.rejection is not None:
            return self._refuse(state, state.rejection)
        try:
            with RequestContext(state):
                return preprocess(*args)
        except AuthError as error:
            return self._handle(state, error)

    def _dispatch_request(self, dispatch: Method, *args: Any) -> Any:
        request = current_request()
        state = state_of(request)
        if state is None:  # the app's own code calls this, and has skipped preprocess_request
            return dispatch(*args)
        try:
            with RequestContext(state):
                result = dispatch(*args)
        except AuthError as error:
            return self._handle(state, error)
        if state.raised is None:
            return result
        # A refusal was raised and caught: by the view, or by a catch-all decorator above ours.
        response = self._app.make_response(result)
        view = self._app.view_functions.get(request.endpoint)
        refusal = refusal_behind_response(
            state,
            response.status_code,
            exception=None,
            view_requirements=requirements_of(view, request.method),
            errors_are_hidden=False,
        )
        return response if refusal is None else self._unless_500(state, refusal, response)

    def _full_dispatch_request(self, full_dispatch: Method, *args: Any) -> Any:
        try:
            response = full_dispatch(*args)
        except Exception as error:
            response = self._refusal_after_error(error, *args)
            if response is None:
                flask.after_this_request(self._add_vary)  # to the 500 that Flask makes next
                raise
        finally:
            if on_decision := self._authenticator.on_decision:
                request = current_request()
                hook = self._app.ensure_sync(on_decision)
                DecisionReporter(hook, request, FlaskRequestView(request)).report(state_of(request))
        return self._add_vary(response)

    def _refusal_after_error(self, error: Exception, *args: Any) -> Any:
        """Return the refusal to send after a hook or an error handler has raised, if any."""
        request = current_request()
        refusal = getattr(request, "_machine_auth_refusal_response", None)
        if refusal is not None:
            self._report(error)
            return refusal
        if not isinstance(error, AuthError):
            return None
        # A receiver of `request_started` may raise before we have seen the request.
        state = state_of(request) or authenticate(self._authenticator, request)
        if state.answered_with is not None:
            return None
        response = self._handle(state, error)
        try:
            process_response: Method = self._app.process_response
            return process_response(*args, response)
        except Exception as failure:
            self._report(failure)
            return response

    def _do_teardown(self, teardown: Method, *args: Any, **kwargs: Any) -> None:
        try:
            teardown(*args, **kwargs)
        except Exception as failure:
            if _WAS_REFUSED not in flask.g:
                raise
            self._report(failure)

    def _log_exception(self, log: Method, *args: Any, **kwargs: Any) -> None:
        exc_info = kwargs.get("exc_info") or args[-1]
        is_refusal = exc_info and isinstance(exc_info[1], AuthError)
        if not (is_refusal and flask.has_request_context() and state_of(current_request())):
            log(*args, **kwargs)

    def _handle(self, state: AuthState, error: AuthError) -> Any:
        """Answer an AuthError from the app: by the user's handler for it, or else as a refusal."""
        observe_refusal(error)
        if self._has_own_error_handling():
            return self._hand_to_app(state, error)
        handler = self._users_handler(error)
        if handler is None:  # the usual case
            return self._refuse(state, error)
        state.record_refusal(error)
        return self._remember_refusal(self._app.ensure_sync(handler)(error))

    def _hand_to_app(self, state: AuthState, error: AuthError) -> Any:
        """Let the app's own error handling answer, unless it takes the refusal for a crash."""
        try:
            response = self._app.make_response(self._app.handle_user_exception(error))
        except Exception as failure:
            if failure is not error:
                self._report(failure)
            return self._refuse(state, error)
        if self._users_handler(error) is None:
            return self._unless_500(state, error, response)
        state.record_refusal(error)
        return self._remember_refusal(response)

    def _has_own_error_handling(self) -> bool:
        """Flask-RESTX, Flask-RESTful and a subclass of Flask may have handlers we cannot see."""
        if type(self._app).handle_user_exception is not flask.Flask.handle_user_exception:
            return True
        view = self._app.view_functions.get(current_request().endpoint)
        bases = getattr(attributes_of(view).get("view_class"), "__mro__", ())
        return any(base.__module__.startswith(("flask_restx", "flask_restful")) for base in bases)

    def _users_handler(self, error: AuthError) -> Any:
        for blueprint in (*current_request().blueprints, None):
            handlers = self._app.error_handler_spec.get(blueprint, {}).get(None, {})
            if handler := handler_for(error, handlers):
                return handler
        return None

    def _unless_500(self, state: AuthState, error: AuthError, response: Any) -> Any:
        """Keep the response that the app made of a refusal, unless it is a 500."""
        state.record_refusal(error)
        return self._refuse(state, error) if response.status_code == 500 else response

    def _refuse(self, state: AuthState, error: AuthError) -> Any:
        """Return what `on_error` makes of the error, or else the default response."""
        self._tolerate_teardown_errors()
        request, on_error = current_request(), state.responder.on_error
        prepared = state.refuse(error)
        try:
            result = self._app.ensure_sync(on_error)(request, error) if on_error else None
        except Exception as raised:
            # It may answer by `abort`, or through an error handler. That answer is the refusal.
            result = self._app.handle_user_exception(raised)
        return self._remember_refusal(self._render(prepared) if result is None else result)

    def _remember_refusal(self, result: Any) -> Any:
        """Make the response to a refusal, and keep it in case an after_request hook fails."""
        response = self._app.make_response(result)
        current_request()._machine_auth_refusal_response = response
        return response

    def _tolerate_teardown_errors(self) -> None:
        """They may fail on this request, since the before_request hooks may not have run."""
        self._has_refused = True
        setattr(flask.g, _WAS_REFUSED, True)

    def _render(self, prepared: PreparedResponse) -> Any:
        return self._app.response_class(prepared.body, prepared.status, prepared.headers)

    def _add_vary(self, response: Any) -> Any:
        ours = self._authenticator.responder.vary
        if present := response.headers.getlist("Vary"):
            response.headers["Vary"] = vary_header(ours, *present)
        else:
            response.headers.add("Vary", ours)
        return response

    def _report(self, failure: Exception) -> None:
        # Once for each kind of failure, since anyone can have a request refused.
        if type(failure) not in self._reported:
            self._reported.add(type(failure))
            logger.error(
                "a hook or an error handler failed on a refused request, for which "
                "before_request hooks may not have run; the refusal stands",
                exc_info=failure,
            )

    def _warn_of_mounts(self) -> None:
        if not self._authenticator.rule_set.rules:
            return
        has_mounts = any(hasattr(part, "mounts") for part in parts_of(self._app.wsgi_app))
        if has_mounts and STATE_KEY not in flask.request.environ:
            logger.warning(
                "apps that DispatcherMiddleware mounts never meet MachineAuth or its rules: "
                "wrap it in machine_auth.wsgi.MachineAuthMiddleware, and give that the rules"
            )
