"""What Django views use: `get_identity` and the decorators."""

from typing import Any

from django.http import HttpRequest

from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import guarded, make_decorators
from machine_auth._http.requirements import ANY_MACHINE, Requirement, Verdict
from machine_auth.django._middleware import VERDICT_ATTRIBUTE


def get_identity(request: HttpRequest) -> MachineIdentity:
    """Return the machine behind the request, or raise its AuthError."""
    return ANY_MACHINE.enforce(_find_verdict((request,)))


def _find_verdict(arguments: tuple[Any, ...]) -> Verdict | None:
    # By attribute, not by type: DRF's request is no HttpRequest, but passes attributes through.
    verdicts = (getattr(argument, VERDICT_ATTRIBUTE, None) for argument in arguments)
    return next(filter(None, verdicts), None)


def _protect(view: Any, requirement: Requirement) -> Any:
    return guarded(view, requirement, _find_verdict, entry_point="dispatch")


requires_permissions, requires_any_permission, requires_machine = make_decorators(_protect)
