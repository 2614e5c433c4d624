"""Where a site asks for a machine. With `USER_ON_OPEN_PATHS` off, it is a user only there.

If we cannot tell, the answer is no. A decorator that we overlook here still makes the machine the
user, once it runs and accepts that machine.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from django.http import HttpRequest

from machine_auth._core.identity import MachineIdentity
from machine_auth._http.authenticator import Authenticator
from machine_auth._route_listing.callers import passing_all
from machine_auth._route_listing.drf import conditions_in_use
from machine_auth._route_listing.routes import ANY_METHOD, Condition, Route
from machine_auth._route_listing.urlconf import routes_of_view
from machine_auth._routing.django import language_prefixes, primary_paths, without_language

NOT_CHOSEN = "Any verified machine passes login_required and SessionAuthentication on open paths."
HOW_TO_CHOOSE = (
    'Set "USER_ON_OPEN_PATHS": False in MACHINE_AUTH, so that a machine is request.user only where '
    "the site asks for a machine. Set it to True to keep things as they are."
)
_REMEMBERED_VIEWS = 4096


def path_asks_for_machine(authenticator: Authenticator, request: HttpRequest) -> bool:
    """Tell whether `REQUIRED` or a rule keeps people from the path, however it is read."""
    if not authenticator.has_open_paths:
        return True
    method, path = str(request.method), request.path_info
    urlconf = getattr(request, "urlconf", None)
    primary = primary_paths(path, urlconf, may_guess=False)
    # A rule for a view's canonical path covers its format suffixes and other languages too.
    if primary and authenticator.rule_set.always_covers(method, primary[-1]):
        return True
    # /notes.json needs a token although /notes/ is excluded, but it is the same view for people.
    # So may be /notes, and /de/notes/.
    prefixes = language_prefixes(path, authenticator.excluded.entries, urlconf)
    if prefixes is None:
        return False
    paths = {path, *primary}
    paths |= {prefix + without_language(each) for prefix in prefixes for each in paths}
    return all(
        authenticator.always_needs_token(method, each.removesuffix("/") + end or "/")
        for each in paths
        for end in ("", "/")
    )


def view_asks_for_machine(view: Callable[..., Any], method: str, machine: MachineIdentity) -> bool:
    """Tell whether a view has our decorator or DRF class, or names permissions of this machine."""
    routes = _routes_by_method(view)
    route = routes.get(method) or routes.get(ANY_METHOD)
    if route is None:
        return False
    if any(each.applies_rules and not each.is_overridden for each in route.location.middlewares):
        return True  # MachineAuthentication comes first
    # A decorator refuses a machine that falls short, whoever the user is.
    has_decorator = any(condition.needs_middleware for condition in route.conditions)
    return has_decorator or _is_intended(machine, route.conditions)


def running_view_asks_for_machine(view: Any, method: str, machine: MachineIdentity) -> bool:
    """Tell whether the permissions that a DRF view has chosen for a request name this machine."""
    # Once is enough, and the view's `get_permissions` may lead back here.
    if not hasattr(view, "get_permissions") or hasattr(view, "_machine_auth_was_asked"):
        return False
    view._machine_auth_was_asked = True  # noqa: SLF001 - ours
    return _is_intended(machine, conditions_in_use(view, method))


def _is_intended(machine: MachineIdentity, conditions: Iterable[Condition]) -> bool:
    """Tell whether the machine meets all the requirements of one way in, and there are some.

    A part is not enough: as a user, that machine might pass the other side of a `|`.
    """
    return any(
        caller.requirements and not any(each.unmet_by(machine) for each in caller.requirements)
        for caller in passing_all(condition.intended_callers for condition in conditions)
    )


@functools.lru_cache(_REMEMBERED_VIEWS)
def _routes_by_method(view: Callable[..., Any]) -> dict[str, Route]:
    return {route.method: route for route in routes_of_view(view)}
