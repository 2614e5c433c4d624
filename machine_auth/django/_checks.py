"""System checks: the start-up errors, and some likely mistakes, shown by `manage.py check`."""

import importlib.util
from collections.abc import Iterator, Mapping
from typing import Any

from django.conf import settings
from django.core import checks
from django.utils.module_loading import import_string

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.marks import attributes_of
from machine_auth._route_listing.table import RouteTable
from machine_auth._routing.django import OUR_AUTHENTICATION
from machine_auth._routing.startup import django_routes
from machine_auth.django._open_paths import HOW_TO_CHOOSE, NOT_CHOSEN
from machine_auth.django._settings import (
    SETS_USER,
    current_authenticator,
    is_listed,
    listed_after_ours,
    listed_before_ours,
    should_choose_user_on_open_paths,
    user_on_open_paths,
)

# Where Channels, asgiref, Socket.IO and most other ASGI middleware keep the app that they wrap.
_INNER = ("inner", "application", "app", "other_asgi_app")


@checks.register("machine_auth")
def _check_setting(**_: Any) -> list[checks.CheckMessage]:
    try:
        current_authenticator()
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
def _check_open_paths(**_: Any) -> list[checks.CheckMessage]:
    try:
        if should_choose_user_on_open_paths():
            return [checks.Warning(NOT_CHOSEN, HOW_TO_CHOOSE, id="machine_auth.W008")]
    except ConfigurationError:  # E001 reports it
        return []
    if user_on_open_paths():
        return []
    return [
        checks.Error(
            f"{entry} would send machines to the login page, even for a view that asks for one.",
            hint="Move it below MachineAuthMiddleware, since USER_ON_OPEN_PATHS is False.",
            id="machine_auth.E004",
        )
        for entry in listed_before_ours("django.contrib.auth.middleware.LoginRequiredMiddleware")
    ]


@checks.register("machine_auth")
def _check_drf_order(**_: Any) -> list[checks.CheckMessage]:
    classes = getattr(settings, "REST_FRAMEWORK", {}).get("DEFAULT_AUTHENTICATION_CLASSES", ())
    if OUR_AUTHENTICATION not in list(classes)[1:]:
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
            "Neither MachineAuthMiddleware nor DRF is in the settings.",
            hint="Add machine_auth.django.MachineAuthMiddleware to MIDDLEWARE.",
            id="machine_auth.W003",
        )
    ]


@checks.register("machine_auth")
def _check_sockets(**_: Any) -> list[checks.CheckMessage]:
    path = getattr(settings, "ASGI_APPLICATION", None)
    if path and any(map(importlib.util.find_spec, ("channels", "socketio"))):
        try:
            found = ", ".join(dict.fromkeys(_unprotected_sockets(import_string(path))))
            problem = found and f"Connections reach {found} without a machine token."
        except ImportError:
            problem = "ASGI_APPLICATION cannot be imported, so its connections may need no token."
    elif "channels" in settings.INSTALLED_APPS:
        problem = "ASGI_APPLICATION is not set, so Channels connections may need no token."
    else:
        problem = ""
    hint = (
        "Django's middleware never sees them. In asgi.py, wrap their router: "
        "machine_auth.asgi.MachineAuthMiddleware(router, get_verifier())."
    )
    return [checks.Warning(problem, hint, id="machine_auth.W004")] if problem else []


def _unprotected_sockets(app: Any, protocol: str = "") -> Iterator[str]:
    """Name each consumer or socket server that a connection reaches without our middleware."""
    held = attributes_of(app)
    if "_machine_auth_authenticator" in held:  # our ASGI middleware
        return
    if "engineio_server" in held:
        yield "Socket.IO"
    if "application_mapping" in held:
        for name in ("http", "websocket"):  # the others, such as workers, take no connections
            if name in app.application_mapping:
                yield from _unprotected_sockets(app.application_mapping[name], name)
        return
    inner = [held[name] for name in _INNER if held.get(name)]
    inner += [route.callback for route in held.get("routes", ()) if hasattr(route, "callback")]
    for each in inner:
        yield from _unprotected_sockets(each, protocol)
    if not inner and ("consumer_class" in held or protocol == "websocket"):
        yield getattr(app, "__name__", type(app).__name__)


@checks.register("machine_auth")
def _check_cache_order(**_: Any) -> list[checks.CheckMessage]:
    misplaced = listed_before_ours("django.middleware.cache.FetchFromCacheMiddleware")
    misplaced += listed_after_ours("django.middleware.cache.UpdateCacheMiddleware")
    return [
        checks.Warning(
            f"{entry} may give a machine's page to a request that should not have it.",
            hint="List UpdateCacheMiddleware above ours, and FetchFromCacheMiddleware below.",
            id="machine_auth.W005",
        )
        for entry in misplaced
    ]


@checks.register("machine_auth")
def _check_rules(**_: Any) -> list[checks.CheckMessage]:
    config = getattr(settings, "MACHINE_AUTH", None)
    if is_listed() or not (isinstance(config, Mapping) and config.get("RULES")):
        return []
    return [
        checks.Warning(
            "RULES hold only in views that list MachineAuthentication first.",
            hint="Add machine_auth.django.MachineAuthMiddleware to MIDDLEWARE.",
            id="machine_auth.W006",
        )
    ]


@checks.register("machine_auth")
def _check_routes(**_: Any) -> list[checks.CheckMessage]:
    try:
        authenticator = current_authenticator()
    except ConfigurationError:  # E001 reports it
        return []
    routes = django_routes()
    table = RouteTable(routes)
    errors = [
        checks.Error("A route is open by mistake.", hint, id="machine_auth.E003")
        for hint in table.misplaced(routes)
    ]
    warnings = [
        checks.Warning(
            "An entry in RULES or EXCLUDE matches no route of ROOT_URLCONF.",
            hint,
            id="machine_auth.W007",
        )
        for hint in table.unmatched(authenticator)
    ]
    return [*errors, *warnings]
