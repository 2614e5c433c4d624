"""The Django middleware, sync and async."""

import functools
import logging
import sys
from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.core.signals import got_request_exception
from django.dispatch import receiver
from django.http import HttpRequest, HttpResponse

from machine_auth._common.context import RequestContext
from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._http.admission import note_admission
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.decision import DecisionReporter
from machine_auth._http.marks import requirements_of
from machine_auth._http.refusal import PreparedResponse, vary_header
from machine_auth._http.state import AuthState, refusal_behind_response
from machine_auth._routing.django import ninja_operations
from machine_auth._routing.startup import check_for_django
from machine_auth.django._open_paths import (
    HOW_TO_CHOOSE,
    NOT_CHOSEN,
    path_asks_for_machine,
    view_asks_for_machine,
)
from machine_auth.django._request import DjangoRequestView, in_worker_thread, state_of, unreported
from machine_auth.django._settings import (
    SETS_USER,
    as_sync,
    current_authenticator,
    has_exception_hook_after_ours,
    listed_after_ours,
    should_choose_user_on_open_paths,
    user_on_open_paths,
)
from machine_auth.django._user import (
    act_as_anonymous,
    act_as_machine,
    anonymous_machine,
    make_machine_the_user,
)

logger = logging.getLogger("machine_auth")


class MachineAuthMiddleware:
    """Refuses requests that carry no valid machine token.

    List it in `MIDDLEWARE` after `AuthenticationMiddleware`, and configure it with the
    `MACHINE_AUTH` setting. It works under both WSGI and ASGI.

    The middleware stores the caller's `MachineIdentity`, or None, in `request.machine_identity`. A
    request with a valid token skips the CSRF check. Its `request.user` stands for the machine, and
    any session cookie is ignored. If `USER_ON_OPEN_PATHS` is False, the user is `AnonymousUser`
    instead wherever the site does not ask for a machine, or None without `django.contrib.auth`.

    In a middleware that comes after `MachineAuthMiddleware`, read `request.machine_identity`. If
    `get_identity` raises there, the caller gets the right refusal, but Django logs it as a crash.

    When a token cannot be checked because of an outage, the 503 is logged only to the
    `machine_auth` logger. Otherwise Django would email the admins about each one.

    With `USER_ON_OPEN_PATHS` off, the user is also anonymous on a path that might lead to an open
    one, such as `/admin/../jobs`, or that differs from one only in its final slash, format suffix
    or language prefix. Other aliases of an open path are not recognised.

    The `USER` function may use the database, and may be async. If it returns None, the machine gets
    no account. An unknown key in `MACHINE_AUTH` stops the server from starting. In tests,
    `override_settings` takes effect at once.
    """

    sync_capable = async_capable = True
    _machine_auth_current = staticmethod(current_authenticator)  # for the route table

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        # Servers run no system checks, but an error here does stop them.
        authenticator = current_authenticator()
        if misplaced := listed_after_ours(*SETS_USER):
            raise ConfigurationError(
                f"move {misplaced[0]} above MachineAuthMiddleware in MIDDLEWARE: "
                "below it, a machine would act as the cookie's user"
            )
        if should_choose_user_on_open_paths():
            _warn_of_open_paths(authenticator)
        self.get_response = get_response
        self.__has_later_exception_hook = has_exception_hook_after_ours()
        self.__startup_check = check_for_django()
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)
        # In an async site, Django would run a sync hook in a thread, for every request.
        if not hasattr(self, "process_view"):  # a subclass may have its own
            self.process_view = _aprocess_view if self._is_async else _process_view

    def __call__(self, request: HttpRequest) -> Any:
        """Handle one request."""
        if not self.__startup_check.has_passed:
            self.__startup_check.run(current_authenticator())
        if self._is_async:
            return self._acall(request)
        authenticator = current_authenticator()
        try:
            return self.__serve(authenticator, request)
        finally:
            if on_decision := authenticator.on_decision:
                reporter = DecisionReporter(
                    as_sync(on_decision), request, DjangoRequestView(request)
                )
                reporter.report(state_of(request))

    async def _acall(self, request: HttpRequest) -> Any:
        authenticator = current_authenticator()
        try:
            return await self.__aserve(authenticator, request)
        finally:
            if on_decision := authenticator.on_decision:
                if not iscoroutinefunction(on_decision):  # it may use the database
                    on_decision = sync_to_async(on_decision)
                reporter = DecisionReporter(on_decision, request, DjangoRequestView(request))
                await reporter.areport(state_of(request))

    def __serve(self, authenticator: Authenticator, request: HttpRequest) -> Any:
        view = DjangoRequestView(request)
        state = authenticator.authenticate(view)
        note_admission(authenticator, view, state, in_worker_thread)
        if (answer := _answer_without_app(authenticator, state, request)) is None:
            with RequestContext(state):
                response = self.get_response(request)
            answer = self.__record_hidden_refusal(state, request, response) or response
        if isinstance(answer, AuthError):
            answer = _refuse(state, request, answer)
        return _add_vary(state, answer)

    async def __aserve(self, authenticator: Authenticator, request: HttpRequest) -> Any:
        view = DjangoRequestView(request)
        state = await authenticator.aauthenticate(view)
        note_admission(authenticator, view, state)
        if (answer := _answer_without_app(authenticator, state, request)) is None:
            with RequestContext(state):
                response = await self.get_response(request)
            answer = self.__record_hidden_refusal(state, request, response) or response
        if isinstance(answer, AuthError):
            answer = await _arefuse(state, request, answer)
        return _add_vary(state, answer)

    def process_exception(self, request: HttpRequest, exception: Exception) -> Any:
        """Turn an `AuthError` from a view into a response, so that Django logs no crash."""
        if not isinstance(exception, AuthError):
            _note_exception(request=request, exception=exception)
            return None
        # A subclass may have let the request pass without authenticating it.
        state = state_of(request) or current_authenticator().authenticate(
            DjangoRequestView(request)
        )
        return _refuse(state, request, exception)

    def __record_hidden_refusal(
        self, state: AuthState, request: Any, response: Any
    ) -> AuthError | None:
        """Count a response that stands for a refusal. Return the refusal if it must replace it."""
        status = response.status_code
        is_ordinary = status < 400 and status != 302 and state.raised is None
        if is_ordinary or state.answered_with is not None:
            return None
        view = getattr(request.resolver_match, "func", None)
        view_requirements = requirements_of(view, str(request.method))
        # CSRF or login middleware answered before a decorator could refuse. A caller renews its
        # token on a 401, and can do nothing with a login page.
        if status in (302, 403) and state.failure is not None and view_requirements:
            return state.failure
        error = refusal_behind_response(
            state,
            status,
            exception=getattr(request, "_machine_auth_exception", None),
            view_requirements=view_requirements,
            errors_are_hidden=(
                self.__has_later_exception_hook
                or getattr(response, "exception", None) is True  # DRF's handler made the response
                or bool(ninja_operations(view))
            ),
        )
        if error is None:
            return None
        state.record_refusal(error)
        return error if status == 500 else None


@receiver(got_request_exception)
def _note_exception(request: Any = None, exception: Exception | None = None, **_: Any) -> None:
    """Keep what the app failed on. The signal tells us of exceptions in later middleware too."""
    if state_of(request) is not None:
        request._machine_auth_exception = exception or sys.exception()


@functools.lru_cache(1)
def _warn_of_open_paths(authenticator: Authenticator) -> None:
    """Log this once for a setting, although each test client rebuilds the middleware."""
    logger.warning("%s %s", NOT_CHOSEN, HOW_TO_CHOOSE)


def _answer_without_app(
    authenticator: Authenticator, state: AuthState, request: Any
) -> HttpResponse | AuthError | None:
    """Put the state on the request. Return None if the request may go on to the app."""
    request._machine_auth_state = state
    request.machine_identity = state.identity
    if state.identity is not None:
        # Each of these sets the user, lifts CSRF and drops the session.
        if user_on_open_paths() or path_asks_for_machine(authenticator, request):
            act_as_machine(request, state.identity)
        else:
            act_as_anonymous(request, state.identity)
    return state.rejection if state.document is None else _render(state.document)


def _process_view(request: HttpRequest, view: Any, *_: Any) -> None:
    """Make the machine the user if the view asks for it, before any login check runs."""
    machine = anonymous_machine(request)
    if machine is not None and view_asks_for_machine(view, str(request.method), machine):
        make_machine_the_user(request)


async def _aprocess_view(request: HttpRequest, view: Any, *_: Any) -> None:
    _process_view(request, view)


def _add_vary(state: AuthState, response: Any) -> Any:
    present = [response["Vary"]] if "Vary" in response else []
    response["Vary"] = vary_header(state.responder.vary, *present)
    return response


async def _arefuse(state: AuthState, request: HttpRequest, error: AuthError) -> Any:
    if state.responder.on_error:  # it may use the database
        return await sync_to_async(_refuse)(state, request, error)
    return _refuse(state, request, error)


def _refuse(state: AuthState, request: HttpRequest, error: AuthError) -> Any:
    """Return what `ON_ERROR` makes of the error, or else the default response."""
    prepared = state.refuse(error)
    on_error = state.responder.on_error
    response = as_sync(on_error)(request, error) if on_error else None
    return unreported(_render(prepared) if response is None else response)


def _render(prepared: PreparedResponse) -> HttpResponse:
    return HttpResponse(prepared.body, status=prepared.status, headers=prepared.headers)
