"""Guards a Starlette endpoint, in Starlette or in FastAPI."""

from typing import Any

from starlette.endpoints import HTTPEndpoint, WebSocketEndpoint
from starlette.requests import HTTPConnection

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.decorators import guarded
from machine_auth._http.requirements import Requirement, require
from machine_auth._http.visit import VISIT_KEY

_HOLDS_SCOPE = (HTTPConnection, HTTPEndpoint, WebSocketEndpoint)


def admit(requirement: Requirement, arguments: tuple[Any, ...]) -> object:
    """Hold the request among an endpoint's arguments to the requirement."""
    for argument in arguments:
        if isinstance(argument, _HOLDS_SCOPE):
            return require(argument.scope.get(VISIT_KEY), requirement)
    raise ConfigurationError(
        "the decorated endpoint was given no request: "
        "in FastAPI, take the decorators from machine_auth.fastapi"
    )


def protect(view: Any, requirement: Requirement) -> Any:
    """Guard a function or an endpoint class."""
    return guarded(view, requirement, admit, entry_point="dispatch")
