"""An authentication class and permission classes for Django REST framework (DRF)."""

import importlib.util
from collections.abc import Iterable
from typing import Any, cast

from machine_auth._common import options

options.require_extra("rest_framework", "drf")

from rest_framework.authentication import BaseAuthentication
from rest_framework.exceptions import APIException
from rest_framework.permissions import SAFE_METHODS, BasePermission
from rest_framework.request import Request

from machine_auth._common.errors import (
    AuthError,
    ConfigurationError,
    MissingTokenError,
)
from machine_auth._core.engine import apply_custom_check
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._http.decorators import names_for
from machine_auth._http.refusal import PreparedResponse, vary_header
from machine_auth._http.requirements import Requirement
from machine_auth._http.state import AuthState
from machine_auth._route_listing.drf import mark_for_machines, mark_for_people
from machine_auth.django._drf_denials import (
    Denials,
    MachinePermission,
    Shortfall,
    add_other_headers,
    as_api_exception,
)
from machine_auth.django._drf_request import note_met, state_for, verified_machine
from machine_auth.django._open_paths import running_view_asks_for_machine
from machine_auth.django._request import keep_out_of_cache, plain_request, unreported
from machine_auth.django._settings import current_authenticator
from machine_auth.django._user import (
    act_as_machine,
    anonymous_machine,
    identity_of_user,
    make_machine_the_user,
)

if importlib.util.find_spec("drf_spectacular"):
    from machine_auth.django import _schema  # noqa: F401 - registers our scheme

__all__ = ["IsPerson", "MachineAuthentication", "has_permissions"]

# The codes that a person's bearer token fails with, as opposed to a machine's bad token.
_NOT_OURS = (
    "opaque_token",
    "inactive_token",
    "introspection_unavailable",  # so that people's tokens, which we cannot tell, still go on
    "issuers_unavailable",  # likewise
    "malformed_token",
    "unsupported_algorithm",
    "wrong_issuer",
    "not_a_machine",
    "unknown_api_key",
)


class MachineAuthentication(BaseAuthentication):
    """A DRF authentication class that accepts machine tokens. List it before any other class.

    For a valid token, `request.auth` is the `MachineIdentity`, and `request.user` stands for the
    machine. The class is configured by the `MACHINE_AUTH` setting, and works with or without the
    middleware.

    A request without a bearer token goes on to the next authentication class. So does a person's
    bearer token or an unknown API key, if `REQUIRED` is False or the path is excluded. On a path
    that a rule covers, no later class is tried. With `API_KEY_HEADER = "Authorization"`, a person's
    value in that header is treated as a bearer token is, until the registry has first been loaded.

    A token is not a machine's if it has another issuer or algorithm, if it is not a JWT and the
    issuer does not confirm it as an opaque token, or if it is a person's token from your own
    issuer.

    A token from your own issuer counts as a person's if its signature is good and it fails
    `subject_prefixes`, Clerk's rules or the provider's test for a machine. Such a token is passed
    on even if it also breaks another rule, such as the audience, `max_lifetime` or its expiry.

    With `subject_prefixes=None` and no provider preset, only your `check` function can tell people
    from machines. So DRF also calls `check` for tokens that broke another rule. If `check` raises
    an exception for such a token, or the claims are too malformed to make an identity, the token is
    refused.

    To accept machines in only a few views, list this class in the `authentication_classes` of those
    views instead of in the settings.
    """

    _machine_auth_current = staticmethod(current_authenticator)  # for the route table

    def authenticate(self, request: Request) -> tuple[Any, MachineIdentity] | None:
        """Return the machine's user and identity, or None to let the next class try.

        If the request must be refused, this raises an `APIException`.
        """
        state, view = state_for(request), (request.parser_context or {}).get("view")
        headers = getattr(view, "headers", {})
        headers["Vary"] = vary_header(state.responder.vary, headers.get("Vary", ""))
        # With the middleware, a request that is served a document or is rejected never gets here.
        if state.document is not None:
            raise _answer_with(state.document, view, code=None)
        if state.rejection is not None and state.rejected_by_rule:
            raise _refusal(state, view, state.rejection)
        if state.identity is not None:
            act_as_machine(plain_request(request), state.identity)
            keep_out_of_cache(request)
            return plain_request(request).user, state.identity
        failure = cast(AuthError, state.failure)
        is_persons_token = state.rejection is None and _is_persons_token(
            failure, state.responder.issuers
        )
        if isinstance(failure, MissingTokenError) or is_persons_token:
            if view is not None:  # Raising now would shut out the next authentication class.
                Denials.of(view, state).failure = failure
            return None
        raise _refusal(state, view, failure)

    def authenticate_header(self, request: Request) -> str:
        """Return the scheme for `WWW-Authenticate`, so that DRF answers 401 instead of 403."""
        return "Bearer"


class IsPerson(BasePermission):
    """A DRF permission class that lets in an authenticated user, and never a verified machine.

    It refuses a machine even if `USER` gives that machine an account. To let in some machines too,
    write `IsPerson | has_permissions(...)`.
    """

    def has_permission(self, request: Request, view: Any) -> bool:
        """Tell whether the request has an authenticated user, and no valid machine token."""
        keep_out_of_cache(request)
        if verified_machine(request) is not None:
            return False
        return bool(request.user and request.user.is_authenticated)


mark_for_people(IsPerson.has_permission)  # for the route table


def has_permissions(
    *permissions: str,
    read: str | Iterable[str] | None = None,
    write: str | Iterable[str] | None = None,
) -> type[BasePermission]:
    """Return a DRF permission class that lets in a machine that holds all of these permissions.

    The class never lets in a person. You can combine it with other permission classes by using `|`
    and `&`. If a view with such a combination denies a machine, its classes may be asked once more,
    to find the cause. The answer is `insufficient_permissions` only if that is known to be it.

    permissions: what a machine needs for every method.
    read: what it needs for GET, HEAD and OPTIONS. Give this with `write`, in place of
        `permissions`.
    write: what it needs for every other method.
    """
    if read is None and write is None:
        to_read = to_write = Requirement(names_for("has_permissions", permissions))
    elif read is None or write is None or permissions:
        raise ConfigurationError(
            "has_permissions takes either permissions for every method, or both read= and write="
        )
    else:
        to_read = Requirement(options.strings("has_permissions(read=...)", read))
        to_write = Requirement(options.strings("has_permissions(write=...)", write))

    def requirement_for(method: str) -> Requirement:
        return to_read if method in SAFE_METHODS else to_write

    class HasPermissions(MachinePermission):
        def has_permission(self, request: Request, view: Any) -> bool:
            # In a user's unit test, the request may have nothing but `user` and `auth`.
            if (machine := _calling_machine(request)) is None:
                return False
            keep_out_of_cache(request)
            requirement = to_write if to_read is to_write else requirement_for(str(request.method))
            if error := requirement.unmet_by(machine):
                if view is not None:  # Raising now would shut out the other side of a `|`.
                    self.code = error.code
                    Denials.of(view, state_for(request)).shortfalls.append(
                        Shortfall(error, machine)
                    )
                return False
            note_met(request, requirement)
            if anonymous_machine(request) is not None and running_view_asks_for_machine(
                view, str(plain_request(request).method), machine
            ):
                make_machine_the_user(request)
            return True

    mark_for_machines(HasPermissions.has_permission, requirement_for)  # for the route table
    return HasPermissions


def _calling_machine(request: Request) -> MachineIdentity | None:
    """Return the verified machine, unless DRF takes the request for someone else's."""
    # With the middleware, SessionAuthentication may answer first, for our user.
    machine = identity_of_user(request, request.user) or request.auth
    if isinstance(machine, MachineIdentity):
        return machine
    # Or no class has answered, because the machine is not a user until the view accepts it.
    waiting = anonymous_machine(request)
    return waiting if waiting is not None and request.successful_authenticator is None else None


def _is_persons_token(failure: AuthError, issuers: Issuers) -> bool:
    """Tell whether a refused token is a person's. If unsure, treat it as a machine's."""
    if failure.code in _NOT_OURS or failure._machine_auth_is_no_machine:
        return True
    identity = failure._machine_auth_identity
    if identity is None:
        return failure.code == "registry_unavailable"  # before we could tell if it is an API key
    # Where the user's `check` is the only test for a machine, it is asked here and no sooner. So it
    # sees a refused token only if the answer is needed.
    engine = issuers.engine_for(identity.issuer)
    if engine is None or engine.check is None or not engine.rules.only_check_tells_machines:
        return False
    try:
        apply_custom_check(engine.check, identity)
    except Exception as error:  # a check may crash on a token that it was not written for
        return isinstance(error, AuthError) and error.code == "not_a_machine"
    return False


def _refusal(state: AuthState, view: Any, error: AuthError) -> APIException:
    return _answer_with(state.refuse(error), view, code=error.code)


def _answer_with(prepared: PreparedResponse, view: Any, *, code: str | None) -> APIException:
    if view is not None:
        add_other_headers(view, prepared)
        handle = view.handle_exception
        view.handle_exception = lambda raised: unreported(handle(raised))
    return as_api_exception(prepared, code)
