"""System checks: the start-up errors, and some likely mistakes, shown by `manage.py check`."""

from typing import Any

from django.conf import settings
from django.core import checks

from machine_auth._common.errors import ConfigurationError
from machine_auth.django._order import SETS_USER, is_listed, listed_after_ours
from machine_auth.django._settings import current_guard

_DRF_CLASS = "machine_auth.django.drf.MachineAuthentication"


@checks.register("machine_auth")
def _check_setting(**_: Any) -> list[checks.CheckMessage]:
    try:
        current_guard()
    except ConfigurationError as error:
        return [
            checks.Error("Machine tokens are misconfigured.", str(error), id="machine_auth.E001")
        ]
    return []


@checks.register("machine_auth")
def _check_middleware_order(**_: Any) -> list[checks.CheckMessage]:
    errors = [
        checks.Error(
            f"{entry} would make a machine act as the cookie's user.",
            hint="Move it above MachineAuthMiddleware in MIDDLEWARE.",
            id="machine_auth.E002",
        )
        for entry in listed_after_ours(*SETS_USER)
    ]
    warnings = [
        checks.Warning(
            f"{entry} will not see preflight requests, which carry no token.",
            hint="Move it above MachineAuthMiddleware in MIDDLEWARE.",
            id="machine_auth.W001",
        )
        for entry in listed_after_ours("corsheaders.middleware.CorsMiddleware")
    ]
    return [*errors, *warnings]


@checks.register("machine_auth")
def _check_drf_order(**_: Any) -> list[checks.CheckMessage]:
    classes = getattr(settings, "REST_FRAMEWORK", {}).get("DEFAULT_AUTHENTICATION_CLASSES", ())
    if _DRF_CLASS not in list(classes)[1:]:
        return []
    return [
        checks.Warning(
            "An earlier authentication class may answer for a machine and not set request.auth.",
            hint="Put MachineAuthentication first in DEFAULT_AUTHENTICATION_CLASSES.",
            id="machine_auth.W002",
        )
    ]


@checks.register("machine_auth")
def _check_installation(**_: Any) -> list[checks.CheckMessage]:
    # DRF views may name their authentication class one by one, where we cannot see it.
    if (
        is_listed()
        or hasattr(settings, "REST_FRAMEWORK")
        or "rest_framework" in settings.INSTALLED_APPS
    ):
        return []
    return [
        checks.Warning(
            "Nothing checks machine tokens.",
            hint="Add machine_auth.django.MachineAuthMiddleware to MIDDLEWARE.",
            id="machine_auth.W003",
        )
    ]
