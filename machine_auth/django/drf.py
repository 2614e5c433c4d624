"""Django REST framework: an authentication class and a permission factory."""

import json
from typing import Any

from machine_auth._common import extras

extras.require("rest_framework", "drf")

from rest_framework.authentication import BaseAuthentication
from rest_framework.exceptions import APIException
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from machine_auth._common.errors import AuthError, ForbiddenError, MissingTokenError
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import names_for
from machine_auth._http.requirements import Requirement, Verdict
from machine_auth.django._middleware import VERDICT_ATTRIBUTE
from machine_auth.django._settings import current_guard
from machine_auth.django._user import MachineUser, act_as_machine

__all__ = ["MachineAuthentication", "has_permissions"]

# Not the middleware's attribute: without the middleware, nothing would answer for a decorator.
_OWN_VERDICT = "_machine_auth_drf_verdict"
# What a person's bearer token comes to, as opposed to a machine's that has gone wrong.
_NOT_OURS = (
    "opaque_token",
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
        verdict = _verdict_of(request)
        if isinstance(verdict, MachineIdentity):
            act_as_machine(request._request, verdict)
            return request._request.user, verdict
        view = (request.parser_context or {}).get("view")
        if isinstance(verdict, MissingTokenError) or (
            verdict.code in _NOT_OURS and not current_guard().protects(request._request.path_info)
        ):
            _explain_denial(view, verdict)
            return None
        raise _refusal(view, verdict)

    def authenticate_header(self, request: Request) -> str:
        """Name the scheme, which makes DRF answer 401 and not 403."""
        return "Bearer"


def has_permissions(*permissions: str) -> type[BasePermission]:
    """Return a permission class that admits a machine holding all of these permissions."""
    requirement = Requirement(names_for("has_permissions", permissions))

    class HasPermissions(BasePermission):
        def has_permission(self, request: Request, view: Any) -> bool:
            # With the middleware, SessionAuthentication may answer first, for our user.
            machine = (
                request.user.identity if isinstance(request.user, MachineUser) else request.auth
            )
            if not isinstance(machine, MachineIdentity):
                return False
            try:
                requirement.enforce(machine)
            except ForbiddenError as error:
                _explain_denial(view, error)
                return False
            return True

    return HasPermissions


def _verdict_of(request: Request) -> Verdict:
    plain = request._request
    verdict = getattr(plain, VERDICT_ATTRIBUTE, None) or getattr(plain, _OWN_VERDICT, None)
    if verdict is None:
        verdict = current_guard().judge(plain.META.get("HTTP_AUTHORIZATION"))
        setattr(plain, _OWN_VERDICT, verdict)
    return verdict


def _explain_denial(view: Any, error: AuthError) -> None:
    """Have this request's view answer with our error, should it deny the request in the end.

    Raising at once would shut out the next authentication class, or the other side of a `|`.
    """
    if view is None:
        return
    deny_as_usual = view.permission_denied

    def permission_denied(request: Request, *args: Any, **kwargs: Any) -> None:
        if isinstance(error, ForbiddenError) or not request.successful_authenticator:
            raise _refusal(view, error)
        deny_as_usual(request, *args, **kwargs)

    view.permission_denied = permission_denied


def _refusal(view: Any, error: AuthError) -> APIException:
    # Not AuthenticationFailed, whose status DRF changes to suit the first authentication class.
    status, headers, body = current_guard().refuse(error)
    del headers["Content-Type"]  # the renderer's to choose
    refusal: Any = APIException(json.loads(body), error.code)
    refusal.status_code = status
    # DRF's own ways to these two headers. They apply only if the exception is answered.
    refusal.auth_header = headers.pop("WWW-Authenticate", None)
    refusal.wait = int(headers.pop("Retry-After", 0))
    getattr(view, "headers", {}).update(headers)
    return refusal  # type: ignore[no-any-return]
