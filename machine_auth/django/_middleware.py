"""The Django middleware, sync and async."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import async_to_sync, iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.http import HttpRequest, HttpResponse

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._http.decorators import GUARDED_MARK
from machine_auth._http.requirements import Verdict
from machine_auth.django._order import SETS_USER, listed_after_ours
from machine_auth.django._settings import current_guard
from machine_auth.django._user import act_as_machine

VERDICT_ATTRIBUTE = "_machine_auth_verdict"
_REFUSED_ATTRIBUTE = "_machine_auth_refused"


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
        verdict = current_guard().judge(request.META.get("HTTP_AUTHORIZATION"))
        if error := _attach(request, verdict):
            return _refuse(request, error)
        response = self.get_response(request)
        if error := _preempted(request, verdict, response):
            return _refuse(request, error)
        return response

    async def _acall(self, request: HttpRequest) -> Any:
        verdict = await current_guard().ajudge(request.META.get("HTTP_AUTHORIZATION"))
        if error := _attach(request, verdict):
            return await _arefuse(request, error)
        response = await self.get_response(request)
        if error := _preempted(request, verdict, response):
            return await _arefuse(request, error)
        return response

    def process_exception(self, request: HttpRequest, exception: Exception) -> Any:
        """Answer the refusals that the decorators and `get_identity` raise."""
        return _refuse(request, exception) if isinstance(exception, AuthError) else None


def _attach(request: Any, verdict: Verdict) -> AuthError | None:
    """Put the verdict on the request. Return the error if the request must stop here."""
    setattr(request, VERDICT_ATTRIBUTE, verdict)
    if isinstance(verdict, AuthError):
        request.machine_identity = None
        return verdict if current_guard().protects(request.path_info) else None
    request.machine_identity = verdict
    act_as_machine(request, verdict)
    return None


def _preempted(request: HttpRequest, verdict: Verdict, response: Any) -> AuthError | None:
    """Return the error that a decorator would have raised, had CSRF or login not answered first.

    A caller renews its token on a 401, and can do nothing with a login page.
    """
    if not isinstance(verdict, AuthError) or response.status_code not in (302, 403):
        return None
    view = getattr(request.resolver_match, "func", None)
    method = getattr(getattr(view, "view_class", None), str(request.method).lower(), None)
    is_guarded = hasattr(view, GUARDED_MARK) or hasattr(method, GUARDED_MARK)
    return verdict if is_guarded and not hasattr(request, _REFUSED_ATTRIBUTE) else None


async def _arefuse(request: HttpRequest, error: AuthError) -> Any:
    if current_guard().on_error:  # it may use the database
        return await sync_to_async(_refuse)(request, error)
    return _refuse(request, error)


def _refuse(request: HttpRequest, error: AuthError) -> Any:
    setattr(request, _REFUSED_ATTRIBUTE, True)
    guard = current_guard()
    status, headers, body = guard.refuse(error)
    on_error = guard.on_error
    if on_error and iscoroutinefunction(on_error):
        on_error = async_to_sync(on_error)
    response = on_error(request, error) if on_error else None
    return HttpResponse(body, status=status, headers=headers) if response is None else response
