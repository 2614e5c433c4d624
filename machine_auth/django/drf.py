"""Django REST framework: an authentication class and a permission factory."""

import importlib.util
import json
from typing import Any, cast

from machine_auth._common import extras

extras.require("rest_framework", "drf")

from rest_framework.authentication import BaseAuthentication
from rest_framework.exceptions import APIException
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from machine_auth._common.errors import AuthError, ForbiddenError, MissingTokenError
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import names_for
from machine_auth._http.requirements import Requirement, explained
from machine_auth._http.vary import merged
from machine_auth._http.visit import Visit
from machine_auth.django._request import VISIT_ATTRIBUTE, DjangoView, keep_out_of_cache, unreported
from machine_auth.django._settings import current_guard
from machine_auth.django._user import act_as_machine, machine_behind

if importlib.util.find_spec("drf_spectacular"):
    from machine_auth.django import _schema  # noqa: F401 - registers our scheme

__all__ = ["MachineAuthentication", "has_permissions"]

# Not the middleware's attribute: without the middleware, nothing would answer for a decorator.
_OWN_VISIT = "_machine_auth_drf_visit"
# What a person's bearer token comes to, as opposed to a machine's that has gone wrong.
_NOT_OURS = (
    "opaque_token",
    "inactive_token",
    "introspection_unavailable",  # so that people's tokens, which we cannot tell, still go on
    "malformed_token",
    "unsupported_algorithm",
    "wrong_issuer",
    "not_a_machine",
)


class MachineAuthentication(BaseAuthentication):
    """Sets `request.auth` to the MachineIdentity. Works with or without the middleware.

    Other schemes go on to the next class. Where no token is required, so do people's bearers.
    """

    def authenticate(self, request: Request) -> tuple[Any, MachineIdentity] | None:
        """Return the machine, refuse its bad token, or pass."""
        visit, view = _visit_of(request), (request.parser_context or {}).get("view")
        headers = getattr(view, "headers", {})
        headers["Vary"] = merged(visit.guard.header.text, headers.get("Vary", ""))
        if visit.is_stop_final and visit.stopped_by:
            raise _refusal(request, view, visit.stopped_by)
        if visit.identity is not None:
            act_as_machine(_plain(request), visit.identity)
            keep_out_of_cache(request)
            return _plain(request).user, visit.identity
        failure = cast(AuthError, visit.failure)
        if isinstance(failure, MissingTokenError) or (
            failure.code in _NOT_OURS and not visit.stopped_by
        ):
            _explain_denial(view, failure)
            return None
        raise _refusal(request, view, failure)

    def authenticate_header(self, request: Request) -> str:
        """Name the scheme, which makes DRF answer 401 and not 403."""
        return "Bearer"


def has_permissions(*permissions: str) -> type[BasePermission]:
    """Return a permission class that admits a machine holding all of these permissions."""
    requirement = Requirement(names_for("has_permissions", permissions))

    class HasPermissions(BasePermission):
        def has_permission(self, request: Request, view: Any) -> bool:
            # With the middleware, SessionAuthentication may answer first, for our user.
            machine = machine_behind(request, request.user) or request.auth
            if not isinstance(machine, MachineIdentity):
                return False
            keep_out_of_cache(request)
            if error := requirement.unmet_by(machine):
                _explain_denial(view, explained(error, machine, current_guard()))
            return error is None

    return HasPermissions


def _plain(request: Request) -> Any:
    return request._request  # noqa: SLF001 - DRF's


def _visit_of(request: Request) -> Visit:
    plain = _plain(request)
    visit: Visit | None = getattr(plain, VISIT_ATTRIBUTE, None) or getattr(plain, _OWN_VISIT, None)
    if visit is None:
        visit = current_guard().judge(DjangoView(plain))
        setattr(plain, _OWN_VISIT, visit)
    return visit


def _explain_denial(view: Any, error: AuthError) -> None:
    """Have this request's view answer with our error, should it deny the request in the end.

    Raising at once would shut out the next authentication class, or the other side of a `|`.
    """
    if view is None:
        return
    deny_as_usual = view.permission_denied

    def permission_denied(request: Request, *args: Any, **kwargs: Any) -> None:
        if isinstance(error, ForbiddenError) or not request.successful_authenticator:
            raise _refusal(request, view, error)
        deny_as_usual(request, *args, **kwargs)

    view.permission_denied = permission_denied


def _refusal(request: Request, view: Any, error: AuthError) -> APIException:
    # Not AuthenticationFailed, whose status DRF changes to suit the first authentication class.
    status, headers, body = _visit_of(request).refuse(error)
    del headers["Content-Type"]  # the renderer's to choose
    refusal: Any = APIException(json.loads(body), error.code)
    refusal.status_code = status
    # DRF's own ways to these two headers. They apply only if the exception is answered.
    refusal.auth_header = headers.pop("WWW-Authenticate", None)
    refusal.wait = int(headers.pop("Retry-After", 0))
    if view is not None:
        getattr(view, "headers", {}).update(headers)
        handle = view.handle_exception
        view.handle_exception = lambda raised: unreported(handle(raised))
    return refusal  # type: ignore[no-any-return]
