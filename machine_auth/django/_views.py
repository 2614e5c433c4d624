"""What Django views and Channels consumers use: `get_identity` and the decorators."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, overload

from django.http import HttpRequest
from django.urls import ResolverMatch

from machine_auth._common.errors import ConfigurationError
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import make_decorators, protect_view, wrapped
from machine_auth._http.requirements import Requirement
from machine_auth._http.state import NO_MIDDLEWARE, STATE_KEY, AuthState, identity_from, require
from machine_auth._routing.startup import misplaced_in_django, raise_first
from machine_auth.django._drf_request import verified_machine
from machine_auth.django._request import is_drf_request, keep_out_of_cache, state_of
from machine_auth.django._user import make_machine_the_user


@overload
def get_identity(
    request: HttpRequest | Mapping[str, Any], *, optional: Literal[False] = False
) -> MachineIdentity: ...
@overload
def get_identity(
    request: HttpRequest | Mapping[str, Any], *, optional: bool
) -> MachineIdentity | None: ...
def get_identity(
    request: HttpRequest | Mapping[str, Any], *, optional: bool = False
) -> MachineIdentity | None:
    """Return the identity of the machine that is calling.

    If the request has no valid token, this raises an `AuthError`, which becomes the response,
    usually a 401. If no middleware has seen the request, it raises `ConfigurationError`.

    request: a Django or DRF request, or the scope of a Channels consumer.
    optional: if True, return None for a request without a valid token. With DRF's request, this
        needs no middleware.
    """
    if optional and is_drf_request(request) and state_of(request) is None:
        keep_out_of_cache(request)
        return verified_machine(request)
    return identity_from(_state_among((request,)), optional=optional)


def _enforce(requirement: Requirement, arguments: tuple[Any, ...]) -> None:
    require(_state_among(arguments), requirement)
    if request := next(filter(state_of, arguments), None):
        make_machine_the_user(request)


def _state_among(arguments: tuple[Any, ...]) -> AuthState | None:
    """Find the request among a view's arguments, keep its page out of caches, return its state."""
    for argument in arguments:
        if state := state_of(argument):
            keep_out_of_cache(argument)
            return state
    # The ASGI middleware leaves it in the scope, which a consumer or a request holds.
    for argument in arguments:
        scope = getattr(argument, "scope", argument)
        if isinstance(scope, Mapping) and isinstance(state := scope.get(STATE_KEY), AuthState):
            if hasattr(argument, "META"):
                keep_out_of_cache(argument)
            return state
    # Django has routed a real request, or DRF has authenticated one. `acting_as` is not for those.
    for argument in arguments:
        is_routed = isinstance(getattr(argument, "resolver_match", None), ResolverMatch)
        if is_routed or isinstance(getattr(argument, "_machine_auth_drf_state", None), AuthState):
            raise ConfigurationError(NO_MIDDLEWARE)
    return None


def _protect(view: Any, requirement: Requirement) -> Any:
    if operation := getattr(view, "_ninja_operation", None):
        _check_routes_on_first_use(operation)
    # A consumer's `dispatch` runs for each message, and its `__call__` once, at the handshake.
    entry_point = "__call__" if hasattr(view, "as_asgi") else "dispatch"
    return protect_view(view, requirement, _enforce, entry_point=entry_point)


def _check_routes_on_first_use(operation: Any) -> None:
    """django-ninja has a route for this function already, so the decorator may be misplaced.

    The middleware checks ROOT_URLCONF. This covers a site without it, and a request's own URLconf.
    """
    misplaced_in = functools.cache(misplaced_in_django)

    def before(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        raise_first(misplaced_in(getattr(args[0], "urlconf", None) if args else None))

    operation.view_func = wrapped(operation.view_func, before)


requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    _protect
)
