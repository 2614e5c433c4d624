"""How a DRF view comes to answer with one of our errors.

A permission class only returns False, and DRF may then let the request in by the other side of a
`|`. DRF also tries permissions just to learn the answer: for OPTIONS, a schema or a form. So an
error of ours is used only if it is why the view denies the request, and is recorded only if the
view answers with it.
"""

import json
from typing import Any, NamedTuple, cast

from django.http import HttpResponseBase
from rest_framework.exceptions import APIException
from rest_framework.permissions import AND, NOT, OR, BasePermission
from rest_framework.request import Request

from machine_auth._common.errors import AuthError, ForbiddenError
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.refusal import PreparedResponse
from machine_auth._http.state import AuthState
from machine_auth.django._request import plain_request, unreported

_ATTRIBUTE = "_machine_auth_denials"  # of a view, which serves one request


class MachinePermission(BasePermission):
    """The base of the classes that `has_permissions` makes."""


class Shortfall(NamedTuple):
    """What one of our permission classes has found a machine to lack."""

    error: ForbiddenError
    machine: MachineIdentity


class Denials:
    """Takes the place of one view's `permission_denied` and `handle_exception`.

    failure: why the request has no machine, if our authentication class has passed it on.
    shortfalls: those that our permission classes have found, in order.
    """

    def __init__(self, view: Any, state: AuthState) -> None:
        self.failure: AuthError | None = None
        self.shortfalls: list[Shortfall] = []
        self._view = view
        self._state = state
        self._is_asking_again = False
        self._raised: tuple[APIException, AuthError] | None = None  # the latest
        self._deny_as_usual, self._handle_as_usual = view.permission_denied, view.handle_exception
        view.permission_denied = self._permission_denied
        view.handle_exception = self._handle_exception

    @classmethod
    def of(cls, view: Any, state: AuthState) -> "Denials":
        """Return the view's own, which is installed at the first call."""
        if _ATTRIBUTE not in vars(view):
            setattr(view, _ATTRIBUTE, cls(view, state))
        return cast(Denials, getattr(view, _ATTRIBUTE))

    def _permission_denied(self, request: Request, *args: Any, **kwargs: Any) -> None:
        if not self._is_plainly_a_question(request):
            if self.shortfalls and (cause := self._find_cause(request, args, kwargs)):
                self._state.responder.add_advice(cause.error, cause.machine)
                raise self._refusal(cause.error)
            if self.failure is not None and not request.successful_authenticator:
                raise self._refusal(self.failure)
        self._deny_as_usual(request, *args, **kwargs)

    def _is_plainly_a_question(self, request: Request) -> bool:
        """Code that asks about another method, or for a form, may catch only DRF's own errors.

        Our own search for a cause is a question too, and a class may deny from within it.
        """
        is_answered = isinstance(vars(self._view).get("response"), HttpResponseBase)
        is_other_method = request.method != plain_request(request).method
        return self._is_asking_again or is_answered or is_other_method

    def _refusal(self, error: AuthError) -> APIException:
        state = self._state
        prepared = state.responder.response_for(error, state.failure, state.scheme)
        exception = as_api_exception(prepared, error.code)
        self._raised = exception, error
        return exception

    def _handle_exception(self, exception: Exception) -> Any:
        """If one of our exceptions gets here, it was no mere question, and is the answer."""
        if self._raised is None or self._raised[0] is not exception:
            return self._handle_as_usual(exception)
        add_other_headers(self._view, self._state.refuse(self._raised[1]))
        return unreported(self._handle_as_usual(exception))

    def _find_cause(
        self, request: Request, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Shortfall | None:
        self._is_asking_again = True
        try:
            return self._cause_of_denial(request, args, kwargs)
        except APIException:  # A class has denied the request by itself, so it is the cause.
            return None
        finally:
            self._is_asking_again = False

    def _cause_of_denial(
        self, request: Request, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Shortfall | None:
        """Return the shortfall that the request is denied for. If in doubt, return None."""
        latest, found_before = self.shortfalls[-1], len(self.shortfalls)
        if kwargs.get("code") == latest.error.code:  # DRF passes on the denying class's `code`.
            return latest
        # Of a combination DRF says nothing, so we ask its classes again.
        permissions = self._view.get_permissions()
        for permission in permissions:
            is_allowed, cause = self._ask(permission, request)
            if not is_allowed:
                return cause
        if args or kwargs.get("message") is not None:  # Someone else has given a reason.
            return None
        if "code" in kwargs:  # DRF has checked an object, which we are not shown.
            return None if any(map(_may_deny_object, permissions)) else latest
        # The view denies the request itself. It may have asked one of our classes itself, too.
        return latest if len(self.shortfalls) == found_before else None

    def _ask(self, permission: Any, request: Request) -> tuple[bool, Shortfall | None]:
        """Return whether a permission allows the request, and if not, any shortfall to blame."""
        if isinstance(permission, AND):
            first, second = _sides_of(permission)
            is_allowed, cause = self._ask(first, request)
            return self._ask(second, request) if is_allowed else (False, cause)
        if isinstance(permission, OR):
            first, second = _sides_of(permission)
            is_allowed, first_cause = self._ask(first, request)
            if is_allowed:
                return True, None
            is_allowed, second_cause = self._ask(second, request)
            return is_allowed, None if is_allowed else second_cause or first_cause
        found_before = len(self.shortfalls)
        if permission.has_permission(request, self._view):
            return True, None
        is_ours = len(self.shortfalls) > found_before and not isinstance(permission, NOT)
        return False, self.shortfalls[-1] if is_ours else None


def _sides_of(combination: Any) -> tuple[Any, Any]:
    return combination.op1, combination.op2


def _may_deny_object(permission: Any) -> bool:
    """Tell whether this could deny an object to a machine that held every permission."""
    if _asks_only_for_permissions(permission):
        return False
    if isinstance(permission, AND | OR):
        return any(map(_may_deny_object, _sides_of(permission)))
    return _checks_objects(permission)


def _asks_only_for_permissions(permission: Any) -> bool:
    """Tell whether there is a way through this that consists of our classes alone."""
    if isinstance(permission, AND | OR):
        sides = map(_asks_only_for_permissions, _sides_of(permission))
        return any(sides) if isinstance(permission, OR) else all(sides)
    return isinstance(permission, MachinePermission) and not _checks_objects(permission)


def _checks_objects(permission: Any) -> bool:
    method = getattr(type(permission), "has_object_permission", None)
    return method is not BasePermission.has_object_permission


def as_api_exception(prepared: PreparedResponse, code: str | None) -> APIException:
    """An exception is the only way in which DRF lets a class of ours answer a request."""
    # Not AuthenticationFailed, whose status DRF changes to suit the first authentication class.
    exception: Any = APIException(json.loads(prepared.body), code)
    exception.status_code = prepared.status
    # DRF's own ways to these two headers.
    exception.auth_header = prepared.headers.get("WWW-Authenticate")
    exception.wait = int(prepared.headers.get("Retry-After", 0))
    return cast(APIException, exception)


def add_other_headers(view: Any, prepared: PreparedResponse) -> None:
    """Give the view's response those headers that neither the exception nor a renderer sets."""
    for name, value in prepared.headers.items():
        if name not in ("Content-Type", "WWW-Authenticate", "Retry-After"):
            getattr(view, "headers", {})[name] = value
