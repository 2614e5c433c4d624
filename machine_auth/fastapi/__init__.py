"""FastAPI: the ASGI middleware, decorators that act as dependencies, and `machine_identity`."""

import inspect
from typing import Annotated, Any

from machine_auth._common import extras

extras.require("fastapi", "fastapi")

from fastapi import Security
from fastapi.security import HTTPBearer, SecurityScopes
from starlette.requests import HTTPConnection

from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import make_decorators, wrapped
from machine_auth._http.requirements import Requirement, require
from machine_auth._http.visit import VISIT_KEY
from machine_auth.asgi import MachineAuthMiddleware, _endpoints, get_identity
from machine_auth.fastapi._json import teach_fastapi

__all__ = [
    "MachineAuthMiddleware",
    "get_identity",
    "machine_identity",
    "requires_any_permission",
    "requires_claims",
    "requires_machine",
    "requires_permissions",
]


class _BearerScheme(HTTPBearer):
    """Only puts the scheme into OpenAPI: the middleware has read the header already."""

    async def __call__(self) -> None:  # type: ignore[override]
        return None


_Documented = Annotated[
    None, Security(_BearerScheme(scheme_name="MachineToken", bearerFormat="JWT"))
]


async def machine_identity(
    connection: HTTPConnection, security_scopes: SecurityScopes, _: _Documented
) -> MachineIdentity:
    """The dependency: `Security(machine_identity, scopes=[...])` requires all of the scopes."""
    return require(connection.get(VISIT_KEY), Requirement(tuple(security_scopes.scopes)))


def _protect(view: Any, requirement: Requirement) -> Any:
    """Add a dependency to the signature: a wrapper alone would run after body validation."""
    if inspect.isclass(view):
        return _endpoints.protect(view, requirement)

    async def enforce(connection: HTTPConnection, _: _Documented) -> MachineIdentity:
        return require(connection.get(VISIT_KEY), requirement)

    signature = inspect.signature(view)
    parameters = list(signature.parameters.values())
    name = f"_machine_auth_{len(parameters)}"  # differs for each decorator in a stack

    def take_dependency_out(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        # It is absent on a plain Starlette route, where nothing has been checked yet.
        identity = kwargs.pop(name, None)
        if not isinstance(identity, MachineIdentity) or requirement.unmet_by(identity):
            _endpoints.admit(requirement, (*args, *kwargs.values()))

    # FastAPI solves dependencies in order, so ours goes first.
    position = 1 if parameters and parameters[0].name in ("self", "cls") else 0
    annotation = Annotated[MachineIdentity, Security(enforce, scopes=requirement.permissions)]
    parameters.insert(
        position,
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=annotation),
    )
    wrapper = wrapped(view, take_dependency_out)
    wrapper.__signature__ = signature.replace(parameters=parameters)
    return wrapper


requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    _protect
)
teach_fastapi()
