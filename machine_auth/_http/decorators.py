"""The route decorators. An adapter supplies only the way to find the request.

A decorator on a class changes that class in place. To serve one function both with and without a
requirement, a user registers the function for one route, and `requires_permissions(...)(function)`
for another route of the same app.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Protocol, TypeAlias, TypeVar

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._http.marks import mark_decorated, mark_wrapper
from machine_auth._http.requirements import RequiredClaims, Requirement

View = TypeVar("View", bound=Callable[..., Any])
# Finds the request among a view's arguments, and raises unless it meets the requirement.
Enforce: TypeAlias = Callable[[Requirement, tuple[Any, ...]], object]
# Runs before a view, with its arguments. It may take keyword arguments out.
BeforeView: TypeAlias = Callable[[tuple[Any, ...], dict[str, Any]], object]
# Returns a view or a class that enforces the requirement.
Protect: TypeAlias = Callable[[Any, Requirement], Any]
# Returns what a user gets in place of the decorator for the requirement.
Adapt: TypeAlias = Callable[[Any, Requirement], Callable[[Any], Any]]


class PermissionDecorator(Protocol):
    """Makes a decorator that leaves the view's type as it was."""

    def __call__(self, *permissions: str) -> Callable[[View], View]: ...


class MachineDecorator(Protocol):
    """Makes a decorator that leaves the view's type as it was."""

    def __call__(self, *machine_ids: str, issuer: str | None = None) -> Callable[[View], View]: ...


class ClaimsDecorator(Protocol):
    """Makes a decorator that leaves the view's type as it was."""

    def __call__(self, claims: Mapping[str, Any]) -> Callable[[View], View]: ...


def make_decorators(
    protect: Protect, adapt: Adapt | None = None
) -> tuple[PermissionDecorator, PermissionDecorator, MachineDecorator, ClaimsDecorator]:
    """Return requires_permissions, requires_any_permission, requires_machine, requires_claims."""

    def decorator_for(requirement: Requirement) -> Callable[[View], View]:
        def decorate(view: View) -> View:
            if not callable(view):
                raise ConfigurationError("a requires_* decorator goes on a function or a class")
            protected: View = protect(view, requirement)
            if protected is not view:
                mark_wrapper(protected, requirement)
                mark_decorated(view, requirement)
            return protected

        # Flask-RESTful's `method_decorators` holds this itself, and applies it at each request.
        mark_wrapper(decorate, requirement)
        return decorate if adapt is None else adapt(decorate, requirement)

    def requires_permissions(*permissions: str) -> Callable[[View], View]:
        """Let a machine call the view only if it holds all of these permissions.

        Any other machine gets a 403. Put this decorator below the route's decorator.

        A Clerk machine chooses its own claims, and so its own permissions. With Clerk, give the
        verifier `grants`, which say what each machine may hold.
        """
        return decorator_for(Requirement(names_for("requires_permissions", permissions)))

    def requires_any_permission(*permissions: str) -> Callable[[View], View]:
        """Let a machine call the view only if it holds at least one of these permissions.

        Any other machine gets a 403. Put this decorator below the route's decorator.
        """
        names = names_for("requires_any_permission", permissions)
        return decorator_for(Requirement(names, one_is_enough=True))

    def requires_machine(*machine_ids: str, issuer: str | None = None) -> Callable[[View], View]:
        """Let only these machines call the view.

        Any other machine gets a 403. Put this decorator below the route's decorator.

        machine_ids: the ids of the machines. If you give none, any verified machine may call.
        issuer: the issuer that the machine's token must come from, if you trust several.
        """
        names = names_for("requires_machine", machine_ids) if machine_ids else ()
        issuer = None if issuer is None else options.text("issuer", issuer)
        return decorator_for(Requirement(machines=names, issuer=issuer))

    def requires_claims(claims: Mapping[str, Any]) -> Callable[[View], View]:
        """Let a machine call the view only if its custom claims have these values.

        Each claim must equal its value, or be a list that holds the value. Any other machine gets a
        403. Put this decorator below the route's decorator.

        A Clerk machine chooses its own claims. With Clerk, this decorator therefore catches a
        caller's mistakes, but does not stop a dishonest caller.
        """
        return decorator_for(Requirement(claims=RequiredClaims("requires_claims(...)", claims)))

    factories = requires_permissions, requires_any_permission, requires_machine, requires_claims
    for each in factories:
        refuse_as_dependency(each, f"write {each.__name__}(...), with parentheses")
    return factories


def refuse_as_dependency(function: Callable[..., Any], advice: str) -> None:
    """Make FastAPI raise a ConfigurationError for a route that has `Depends(function)`.

    FastAPI would fill the function's parameters from the query or the body. It asks pydantic how
    to validate them when the route is added, and pydantic asks the annotation that we put here.
    """

    class NotFromRequest:  # It is local, so that no pickle of the function names it.
        def __get_pydantic_core_schema__(self, *_: object) -> None:
            raise ConfigurationError(f"this is not a FastAPI dependency: {advice}")

    annotations = function.__annotations__
    first = next(iter(inspect.signature(function).parameters))
    annotations[first] = Annotated[annotations[first], NotFromRequest()]


def names_for(caller: str, names: tuple[object, ...]) -> tuple[str, ...]:
    """Check the arguments of a decorator."""
    if names and callable(names[0]):
        raise ConfigurationError(f"{caller} needs parentheses: write {caller}(...)")
    return options.strings(f"{caller}(...)", names)


def protect_view(view: Any, requirement: Requirement, enforce: Enforce, *, entry_point: str) -> Any:
    """Enforce the requirement before each call. It raises, and the adapter answers the error.

    A class is changed in place, for its subclasses too: `entry_point` names the method that its
    requests go through.
    """

    def before(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        enforce(requirement, (*args, *kwargs.values()))

    if not inspect.isclass(view):
        return wrapped(view, before)
    if not hasattr(view, entry_point):
        raise ConfigurationError(
            f"{view.__name__} is not a class-based view: it has no {entry_point} method"
        )

    def protect_class(cls: Any) -> None:
        def inherited(self: Any, *args: Any, **kwargs: Any) -> Any:
            # Looked up for each call, so that a subclass's other bases keep their turn.
            return getattr(super(cls, self), entry_point)(*args, **kwargs)

        method = getattr(cls, entry_point)
        wrapper = wrapped(method, before, method if entry_point in vars(cls) else inherited)
        mark_wrapper(wrapper, requirement)
        setattr(cls, entry_point, wrapper)

    protect_class(view)
    _on_each_subclass(view, protect_class)
    return view


def _on_each_subclass(cls: Any, action: Callable[[type], None]) -> None:
    """A subclass may replace the entry point without calling ours, as Flask's usually do."""
    own_hook = vars(cls).get("__init_subclass__")

    def hook(subclass: Any, /, **options: Any) -> None:
        if own_hook is not None:
            own_hook.__get__(None, subclass)(**options)
        else:
            super(cls, subclass).__init_subclass__(**options)
        action(subclass)

    cls.__init_subclass__ = classmethod(hook)


def wrapped(view: Any, before: BeforeView, target: Callable[..., Any] | None = None) -> Any:
    """Return a function like `view`, sync or async as it is, that calls `before` and then `view`.

    If `target` is given, that is called in place of `view`.
    """
    call_view = view if target is None else target

    def call(*args: Any, **kwargs: Any) -> Any:
        before(args, kwargs)
        return call_view(*args, **kwargs)

    async def acall(*args: Any, **kwargs: Any) -> Any:
        before(args, kwargs)
        return await call_view(*args, **kwargs)

    is_async = inspect.iscoroutinefunction(view) or inspect.iscoroutinefunction(type(view).__call__)
    return functools.wraps(view)(acall if is_async else call)
