"""The Django middleware, sync and async."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.http import HttpRequest, HttpResponse

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._http.decorators import GUARDED_MARK
from machine_auth._http.raising import note_crash, refusal_behind
from machine_auth._http.vary import merged
from machine_auth._http.visit import Visit
from machine_auth.django._order import SETS_USER, listed_after_ours
from machine_auth.django._request import VISIT_ATTRIBUTE, DjangoView, unreported
from machine_auth.django._settings import as_sync, current_guard
from machine_auth.django._user import act_as_machine


class MachineAuthMiddleware:
    """Refuses requests that carry no valid machine token. List it after AuthenticationMiddleware.

    The identity, or None, is `request.machine_identity`. A verified request skips the CSRF
    check, and its `request.user` stands for the machine, whatever cookies it has.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        # Servers run no system checks, but an error here does stop them.
        current_guard()
        if misplaced := listed_after_ours(*SETS_USER):
            raise ConfigurationError(
                f"move {misplaced[0]} above MachineAuthMiddleware in MIDDLEWARE: "
                "below it, a machine would act as the cookie's user"
            )
        self.get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        """Handle one request."""
        if self._is_async:
            return self._acall(request)
        visit = _attach(request, current_guard().judge(DjangoView(request)))
        response = None if visit.stopped_by else self.get_response(request)
        if error := visit.stopped_by or _hidden_refusal(request, visit, response):
            response = _refuse(request, visit, error)
        return _with_vary(visit, response)

    async def _acall(self, request: HttpRequest) -> Any:
        visit = _attach(request, await current_guard().ajudge(DjangoView(request)))
        response = None if visit.stopped_by else await self.get_response(request)
        if error := visit.stopped_by or _hidden_refusal(request, visit, response):
            response = await _arefuse(request, visit, error)
        return _with_vary(visit, response)

    def process_exception(self, request: HttpRequest, exception: Exception) -> Any:
        """Answer an AuthError from a view, before Django reports it as a crash."""
        # A subclass may have let the request pass unjudged.
        visit = getattr(request, VISIT_ATTRIBUTE, None)
        if isinstance(exception, AuthError):
            return _refuse(request, visit or current_guard().judge(DjangoView(request)), exception)
        if visit:
            note_crash(visit, exception)
        return None


def _attach(request: Any, visit: Visit) -> Visit:
    setattr(request, VISIT_ATTRIBUTE, visit)
    request.machine_identity = visit.identity
    if visit.identity is not None:
        act_as_machine(request, visit.identity)
    return visit


def _hidden_refusal(request: HttpRequest, visit: Visit, response: Any) -> AuthError | None:
    """Return the error behind a 500, or the one that CSRF or login kept a decorator from raising.

    A caller renews its token on a 401, and can do nothing with a login page.
    """
    status = response.status_code
    if visit.failure is None or visit.is_refused or status not in (302, 403):
        return refusal_behind(visit, status) if status >= 400 else None
    view = getattr(request.resolver_match, "func", None)
    method = getattr(getattr(view, "view_class", None), str(request.method).lower(), None)
    return visit.failure if hasattr(view, GUARDED_MARK) or hasattr(method, GUARDED_MARK) else None


def _with_vary(visit: Visit, response: Any) -> Any:
    ours = visit.guard.header.text
    response["Vary"] = merged(ours, response["Vary"]) if "Vary" in response else ours
    return response


async def _arefuse(request: HttpRequest, visit: Visit, error: AuthError) -> Any:
    if visit.guard.on_error:  # it may use the database
        return await sync_to_async(_refuse)(request, visit, error)
    return _refuse(request, visit, error)


def _refuse(request: HttpRequest, visit: Visit, error: AuthError) -> Any:
    status, headers, body = visit.refuse(error)
    on_error = visit.guard.on_error
    response = as_sync(on_error)(request, error) if on_error else None
    if response is None:
        response = HttpResponse(body, status=status, headers=headers)
    return unreported(response)
