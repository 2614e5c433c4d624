"""Where we stand in a Flask app's handling of a request.

We wrap the app's own methods. Its lists of hooks and handlers would give us only a place among
others, and the extension that registered last would decide whether a request is checked.
"""

import functools
from collections.abc import Callable
from typing import Any

import flask

from machine_auth._common.errors import AuthError, handler_for
from machine_auth._common.log import logger
from machine_auth._http.guard import Guard
from machine_auth._http.placement import parts_of
from machine_auth._http.raising import note_crash, refusal_behind
from machine_auth._http.vary import merged
from machine_auth._http.visit import VISIT_KEY, Visit
from machine_auth.flask._request import current_request, current_visit, judge
from machine_auth.flask._socketio import SocketWatch

_REFUSED = "_machine_auth_refused"  # in `g`, since the last teardown hooks have no request

Method = Callable[..., Any]


class Hooks:
    """Each wrapper passes on any arguments that it does not know: Flask's vary by version."""

    def __init__(self, app: flask.Flask, guard: Guard) -> None:
        self._app = app
        self._guard = guard
        self._reported: set[type] = set()
        self._has_refused = False
        self._has_looked_for_mounts = not guard.has_rules

    def install(self) -> None:
        """Wrap the app's methods."""
        wrappers: dict[str, Method] = {
            "request_context": SocketWatch(self._app).request_context,
            "preprocess_request": self._check_first,
            "_find_error_handler": self._pass_over_catch_alls,
            "log_exception": self._note_crash,
            "full_dispatch_request": self._outlast_handlers,
            "process_response": self._finish_response,
            "do_teardown_request": self._tear_down,
            "do_teardown_appcontext": self._tear_down,
        }
        for name, wrapper in wrappers.items():
            method = getattr(self._app, name)
            setattr(self._app, name, functools.wraps(method)(functools.partial(wrapper, method)))

    def _check_first(self, preprocess: Method, *args: Any) -> Any:
        if not self._has_looked_for_mounts:
            self._warn_of_mounts()
        if self._has_refused:  # an app context may span several requests
            flask.g.pop(_REFUSED, None)
        visit = judge(self._guard)
        return self._refuse(visit, visit.stopped_by) if visit.stopped_by else preprocess(*args)

    def _warn_of_mounts(self) -> None:
        self._has_looked_for_mounts = True
        has_mounts = any(hasattr(part, "mounts") for part in parts_of(self._app.wsgi_app))
        if has_mounts and VISIT_KEY not in flask.request.environ:
            logger.warning(
                "apps that DispatcherMiddleware mounts never meet MachineAuth or its rules: "
                "wrap it in machine_auth.wsgi.MachineAuthMiddleware, and give that the rules"
            )

    def _pass_over_catch_alls(self, find: Method, error: Exception, blueprints: list[str]) -> Any:
        visit = current_visit()
        if visit is not None:
            note_crash(visit, getattr(error, "original_exception", None) or error)
        if not isinstance(error, AuthError):
            return find(error, blueprints)
        visit = visit or judge(self._guard)
        for name in (*blueprints, None):
            if handler := handler_for(error, self._app.error_handler_spec[name][None]):
                visit.is_refused = True
                visit.count(error)
                return handler
        return functools.partial(self._refuse, visit)

    def _note_crash(self, log: Method, *args: Any, **named: Any) -> None:
        """Flask-RESTX and Flask-RESTful ask for no handler, but they do come here."""
        args += tuple(named.values())
        visit, crash = current_visit(), args[-1] and args[-1][1]
        if visit is not None and crash:
            note_crash(visit, crash)
        if visit is None or not isinstance(crash, AuthError):
            log(*args)

    def _outlast_handlers(self, dispatch: Method, *args: Any) -> Any:
        """A catch-all may itself crash on a refusal. Flask-RESTX would then skip the rest."""
        try:
            return dispatch(*args)
        except Exception as crash:
            if (visit := current_visit()) is None:
                raise
            note_crash(visit, crash)
            if (error := refusal_behind(visit, 500)) is None:
                raise
            self._report(crash)
        finalize: Method = self._app.finalize_request
        return finalize(*args, self._refuse(visit, error))

    def _finish_response(self, process: Method, *args: Any, **named: Any) -> Any:
        *context, response = (*args, *named.values()) if named else args
        visit = current_visit() if response.status_code >= 400 else None
        if visit is not None and (error := refusal_behind(visit, response.status_code)):
            response = self._app.make_response(self._refuse(visit, error))
        try:
            response = process(*context, response)
        except Exception as failure:
            if (visit := current_visit()) is None or not visit.is_refused:
                raise
            self._report(failure)
        headers = response.headers
        if present := headers.getlist("Vary"):
            headers["Vary"] = merged(self._guard.header.text, *present)
        else:
            headers.add("Vary", self._guard.header.text)
        return response

    def _tear_down(self, tear_down: Method, *args: Any, **named: Any) -> None:
        try:
            tear_down(*args, **named)
        except Exception as failure:
            if _REFUSED not in flask.g:
                raise
            self._report(failure)

    def _refuse(self, visit: Visit, error: AuthError) -> Any:
        self._has_refused = True
        setattr(flask.g, _REFUSED, True)
        app, on_error = self._app, visit.guard.on_error
        status, headers, body = visit.refuse(error)
        response = app.ensure_sync(on_error)(current_request(), error) if on_error else None
        return app.response_class(body, status, headers) if response is None else response

    def _report(self, failure: Exception) -> None:
        # Once for each kind, since anyone can have a request refused.
        if type(failure) not in self._reported:
            self._reported.add(type(failure))
            logger.error(
                "a hook or an error handler failed on a refused request, for which "
                "before_request hooks may not have run; the refusal stands",
                exc_info=failure,
            )
