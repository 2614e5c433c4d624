"""Lists the methods of a Django REST framework view, and what its classes ask of a caller."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

from machine_auth._common.imported import is_subclass, loaded
from machine_auth._http.marks import attributes_of, enforced_by
from machine_auth._http.requirements import Requirement
from machine_auth._route_listing.callers import (
    ANY_MACHINE,
    ANY_PERSON,
    ANYONE,
    UNKNOWN_CALLERS,
    Caller,
    CallerKind,
    passing_all,
    passing_any,
    restricts_machines,
)
from machine_auth._route_listing.routes import (
    ANY_METHOD,
    Condition,
    Location,
    Middleware,
    Route,
    condition_for,
    decorators_on,
    is_implied,
    name_of,
    with_head,
)
from machine_auth._route_listing.wrappers import closure_of, package_that_defines
from machine_auth._routing.django import OUR_AUTHENTICATION

_SESSION_AUTHENTICATION = "rest_framework.authentication.SessionAuthentication"
_SOURCE = "permission class"
_MARK = "_machine_auth_condition_for"
# A view that overrides one of these may not apply the classes that it lists.
_AUTHENTICATION_HOOKS = ("dispatch", "initial", "get_authenticators", "perform_authentication")
_PERMISSION_HOOKS = ("dispatch", "initial", "get_permissions", "check_permissions")


def mark_for_people(has_permission: Any) -> None:
    """Record that this method of a permission class lets in people, and no machine."""
    setattr(has_permission, _MARK, lambda method: Condition(ANY_PERSON, "a person", _SOURCE))


def mark_for_machines(has_permission: Any, requirement_for: Callable[[str], Requirement]) -> None:
    """Record what this method of a permission class asks of a machine, for each HTTP method."""

    def condition(method: str) -> Condition:
        return condition_for(requirement_for(method), _SOURCE, needs_middleware=False)

    setattr(has_permission, _MARK, condition)


def is_drf_view(view: Any) -> bool:
    """Tell whether a view in the URLconf is DRF's."""
    return is_subclass(attributes_of(view).get("cls"), "rest_framework.views.APIView")


def view_routes(view: Any, location: Location) -> Iterator[Route]:
    """List a view, a viewset's view or an `@api_view` function."""
    authenticators = list(_option(view, "authentication_classes"))
    ours: list[Any] = [cls for cls in authenticators if is_subclass(cls, OUR_AUTHENTICATION)]
    is_overridden = _overrides(view.cls, _AUTHENTICATION_HOOKS) or any(
        package_that_defines(cls, "authenticate") != "machine_auth" for cls in ours
    )
    if ours:
        authenticator = ours[0]._machine_auth_current()
        if all(each.authenticator is not authenticator for each in location.middlewares):
            is_first = authenticators[0] is ours[0]
            location = location.behind(
                Middleware(authenticator, is_overridden, is_drf_class=True, applies_rules=is_first)
            )
    others = [cls for cls in authenticators if cls not in ours]
    users = _condition_with_other_classes(others) if ours and not is_overridden else None

    handlers = _handlers(view)

    def route_for(method: str, handler: Any, options: Route | None = None) -> Route:
        conditions = decorators_on(view, view.cls.dispatch, handler)
        if _overrides(view.cls, _PERMISSION_HOOKS):
            conditions.append(Condition(UNKNOWN_CALLERS, "the view's own code", _SOURCE))
        else:
            for permission in _option(view, "permission_classes"):
                conditions.append(_condition_of(permission, method, users))
        is_function = view.cls.__qualname__ == "WrappedAPIView"
        return Route(
            location,
            method,
            name_of(handler if is_function else view.cls),
            tuple(conditions),
            is_implied=is_implied(method, handlers),
            has_drf_class=bool(ours) and not is_overridden,
            automatic_options=options,
        )

    has_options = "options" in _option(view, "http_method_names") and "OPTIONS" not in handlers
    options = route_for("OPTIONS", view.cls.options) if has_options else None
    for method, handler in handlers.items():
        yield route_for(method, handler, options)


def conditions_in_use(view: Any, method: str) -> list[Condition]:
    """Describe the permissions that a view's instance has chosen for the request that it serves."""
    return [_condition_of(_class_of(each), method, None) for each in view.get_permissions()]


def _class_of(permission: Any) -> Any:
    """Return what `permission_classes` would list for this permission object."""
    from rest_framework.permissions import AND, OR, OperandHolder

    cls: Any = type(permission)
    if cls in (OR, AND):
        return OperandHolder(cls, _class_of(permission.op1), _class_of(permission.op2))
    return cls


def _option(view: Any, name: str) -> Any:
    """`as_view` and `@action` may replace what the class says."""
    return view.initkwargs.get(name, getattr(view.cls, name))


def _overrides(cls: Any, hooks: tuple[str, ...]) -> bool:
    from rest_framework.views import APIView

    # Our own decorator on the class wraps `dispatch`, which changes nothing here.
    return any(
        inspect.unwrap(getattr(cls, name)) is not inspect.unwrap(getattr(APIView, name))
        for name in hooks
    )


def _handlers(view: Any) -> dict[str, Any]:
    """Map each HTTP method to its function, but for the OPTIONS that DRF adds."""
    from rest_framework.views import APIView

    actions = attributes_of(view).get("actions") or {}
    handlers = {}
    names = _option(view, "http_method_names")
    for name in names:
        handler = getattr(view.cls, actions.get(name, name), None)
        if getattr(handler, "__module__", None) == "rest_framework.decorators":
            handler = closure_of(handler).get("func", handler)  # the function under `@api_view`
        if handler is not None and handler is not APIView.options:
            handlers[name.upper()] = handler
    if "head" in names:
        handlers = with_head(handlers)
    return handlers or {ANY_METHOD: None}


def _condition_with_other_classes(others: list[Any]) -> Condition | None:
    """Say who counts as authenticated if a view lists these classes beside ours, if we can tell.

    A session is a person's. Any other class may serve scripts too, or let everyone in.
    """
    if not others:
        return Condition(ANY_MACHINE, "any machine", _SOURCE)
    if others == [loaded(_SESSION_AUTHENTICATION)]:
        return Condition(ANY_PERSON + ANY_MACHINE, "(a person or any machine)", _SOURCE)
    return None


def _condition_of(permission: Any, method: str, users: Condition | None) -> Condition:
    """Describe a permission class, or a combination of several with `|` and `&`.

    users: what `IsAuthenticated` means in this view, if we know.
    """
    from rest_framework import permissions

    operator = getattr(permission, "operator_class", None)
    if operator in (permissions.OR, permissions.AND):
        left = _condition_of(permission.op1_class, method, users)
        right = _condition_of(permission.op2_class, method, users)
        return _either(left, right) if operator is permissions.OR else _both(left, right)

    has_permission = getattr(permission, "has_permission", None)
    for requirement in enforced_by(has_permission):  # it has one of our decorators
        return condition_for(requirement, _SOURCE, needs_middleware=False)
    # The mark is on the method, so a subclass that overrides it does not inherit the mark.
    if describe := attributes_of(has_permission).get(_MARK):
        condition: Condition = describe(method)
        return condition
    is_for_writes = permission is permissions.IsAuthenticatedOrReadOnly
    if permission is permissions.AllowAny or (is_for_writes and method in permissions.SAFE_METHODS):
        return Condition(ANYONE, "anyone", _SOURCE)
    needs_user = permission is permissions.IsAuthenticated or (
        is_for_writes and method != ANY_METHOD
    )
    if needs_user and users is not None:
        return users
    return Condition(UNKNOWN_CALLERS, name_of(permission).rpartition(".")[2], _SOURCE)


def _both(left: Condition, right: Condition) -> Condition:
    callers = passing_all([left.callers, right.callers])
    intended = passing_all([left.intended_callers, right.intended_callers])
    text = f"({left.text} and {right.text})"
    return Condition(callers, text, _SOURCE, intended=intended, void=left.void + right.void)


def _either(left: Condition, right: Condition) -> Condition:
    callers = passing_any([left.callers, right.callers])
    intended = passing_any([left.intended_callers, right.intended_callers])
    if (left.requirements or right.requirements) and not restricts_machines(callers):
        # A machine that falls short of one side, or that the app's own class refuses there, might
        # pass the other side, which asks for nothing.
        intended = tuple(each for each in intended if each.requirements and each.is_certain)
    void: tuple[str, ...] = ()
    for side, other in ((left, right), (right, left)):
        is_void = side.requirements and Caller(CallerKind.MACHINE) in other.callers
        void += (side.text,) if is_void else side.void
    text = f"({left.text} or {right.text})"
    return Condition(callers, text, _SOURCE, intended=intended, void=void)
