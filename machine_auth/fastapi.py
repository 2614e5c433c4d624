"""The middleware, the endpoint decorators and the `machine_identity` dependency for FastAPI.

A FastAPI app can be pickled only with cloudpickle and a reducer for Starlette's `State`. If an
endpoint returns a `MachineIdentity`, the process that loads the app must import this module.

Each decorator is also a dependency that gives the identity, as in
`Depends(requires_permissions("jobs:read"))`. The `scopes` of a `Security` are required as
permissions wherever one of this module's decorators or dependencies is below it, at any depth.

A machine must hold every permission that OpenAPI lists under the `MachineToken` scheme. So OpenAPI
does not list those of `requires_any_permission`, of which one is enough. Nor does it show the
middleware's `rules`, `token_header` or `api_key_header`.

In older releases of FastAPI, these things differ:

- Before 0.122.1, all the dependencies below a `Security` with scopes share one list of scopes. A
  machine may then need a permission that only a neighbouring dependency names.
- Before 0.123, OpenAPI shows the `MachineToken` scheme without the permissions.
- Before 0.123.8, a route that has both a decorator and `Security(machine_identity)`, or two such
  dependencies, may show the scheme twice, as if they were alternatives. Both are enforced. Stacked
  decorators always show as one.
- Before 0.123.5, a name in a decorated endpoint's annotations must be defined above the endpoint.
- Before 0.134, an endpoint cannot be a generator. Return a `StreamingResponse` instead.
"""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args, overload

from machine_auth._common import options

options.require_extra("fastapi", "fastapi")

from fastapi import Depends, Security
from fastapi.encoders import ENCODERS_BY_TYPE
from fastapi.security import HTTPBearer, SecurityScopes
from pydantic_core import SchemaSerializer, core_schema
from starlette.requests import HTTPConnection

from machine_auth._common.context import current_state
from machine_auth._common.signatures import resolved_signature
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.decorators import make_decorators, wrapped
from machine_auth._http.requirements import Requirement
from machine_auth._http.state import identity_from, require, state_in_scope
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.starlette import _protect as _protect_starlette_endpoint
from machine_auth.starlette import _scope_among

__all__ = [
    "MachineAuthMiddleware",
    "get_identity",
    "machine_identity",
    "requires_any_permission",
    "requires_claims",
    "requires_machine",
    "requires_permissions",
]

_IDENTITY_PARAMETER = "_machine_auth_identity"
_NO_SCOPES = SecurityScopes()


class _MachineToken(HTTPBearer):
    """Puts our scheme into OpenAPI. It reads no header, since the middleware has done that."""

    def __init__(self) -> None:
        super().__init__(scheme_name="MachineToken", bearerFormat="JWT")

    async def __call__(self) -> None:  # type: ignore[override]
        return None


class _RequirementDependency(_MachineToken):
    """The dependency that decorators add. It is its own scheme, to spare FastAPI a second.

    Stacked decorators share one, since FastAPI before 0.123.8 would list several in OpenAPI as
    alternatives.
    """

    # An app that 0.4 has pickled passes no scopes, or has those of `requires_any_permission` among
    # them. It goes on checking its decorators alone.
    enforces_scopes = False

    def __init__(self, requirements: list[Requirement]) -> None:
        super().__init__()
        self.requirements = requirements
        self.enforces_scopes = True

    async def __call__(  # type: ignore[override]
        self, connection: HTTPConnection, security_scopes: SecurityScopes = _NO_SCOPES
    ) -> MachineIdentity:
        state = state_in_scope(connection.scope)
        for requirement in self.requirements:
            identity = require(state, requirement)
        # The scopes are what OpenAPI lists: our own, and those of each `Security` above us.
        if self.enforces_scopes and security_scopes.scopes:
            require(state, Requirement(tuple(security_scopes.scopes)))
        return identity


async def machine_identity(
    connection: HTTPConnection,
    security_scopes: SecurityScopes,
    _: Annotated[None, Security(_MachineToken())],
) -> MachineIdentity:
    """A FastAPI dependency that gives an endpoint the identity of the machine that is calling.

    Declare a parameter as `Annotated[MachineIdentity, Security(machine_identity)]`. To require
    permissions, pass them to `Security` as `scopes`. The machine must then hold all of them, or it
    gets a 403. A request without a valid token gets a 401.

    The app must have `MachineAuthMiddleware`, which verifies the token. FastAPI supplies this
    function's arguments.
    """
    return require(state_in_scope(connection), Requirement(tuple(security_scopes.scopes)))


def _never_optional() -> Any:
    """Supply `optional` under `Depends(get_identity)`, or FastAPI would read it from the query.

    This also brings in `machine_identity`, which enforces the scopes and shows in OpenAPI.
    """

    # It is local, so that no pickle of an app names it.
    async def optional(_: Annotated[MachineIdentity, Depends(machine_identity)]) -> bool:
        return False

    return Depends(optional)


@overload
def get_identity(
    request: Mapping[str, Any], *, optional: Literal[False] = False
) -> MachineIdentity: ...
@overload
def get_identity(request: Mapping[str, Any], *, optional: bool) -> MachineIdentity | None: ...
def get_identity(  # type: ignore[misc]  # FastAPI needs to see HTTPConnection, but any scope will do
    request: HTTPConnection, *, optional: Annotated[bool, _never_optional()] = False
) -> MachineIdentity | None:
    """Return the identity of the machine that is calling.

    If the request has no valid token, this raises an `AuthError`, which becomes the response,
    usually a 401. If no middleware has seen the request, it raises `ConfigurationError`.

    In `Depends` or `Security`, this acts as `machine_identity` does, and always needs a token. For
    an optional identity, call it from a dependency of your own.

    request: a `Request` or `WebSocket`, or an ASGI scope.
    optional: if True, return None for a request that has no valid token.
    """
    return identity_from(state_in_scope(request), optional=optional)


def _also_as_dependency(decorate: Any, requirement: Requirement) -> Any:
    """Return a decorator that works in `Depends` too, where it gives the identity."""

    def requires(view: Any = None, **solved: MachineIdentity) -> Any:
        return solved[_IDENTITY_PARAMETER] if solved else decorate(view)

    # FastAPI goes by the signature, so it passes no view, and runs the check before it calls this.
    requires.__signature__ = _with_dependency(inspect.Signature(), [requirement])  # type: ignore[attr-defined]
    return requires


def _protect(view: Any, requirement: Requirement) -> Any:
    """Add a dependency to the view's signature, and wrap the view to take that argument out.

    A wrapper alone would run after the body had been validated and the other dependencies had run.
    """
    if inspect.isclass(view):
        return _protect_starlette_endpoint(view, requirement)

    signature = resolved_signature(view)
    inner_requirements = _requirements_in(signature)

    def before(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        identity = kwargs.get(_IDENTITY_PARAMETER)
        if not inner_requirements:  # the innermost decorator of a stack takes the argument out
            kwargs.pop(_IDENTITY_PARAMETER, None)
        state = current_state()
        if state is not None and identity is not None and identity is state.identity:
            require(state, requirement)  # Another endpoint may have passed its arguments on.
            return
        # The dependency has run, but this thread or task lacks the request's context.
        if (
            state is None
            and isinstance(identity, MachineIdentity)
            and not requirement.unmet_by(identity)
        ):
            return
        # No dependency has run. This is a plain Starlette route, or other code calls the endpoint.
        scope = _scope_among((*args, *kwargs.values()))
        require(state if scope is None else state_in_scope(scope), requirement)

    wrapper = wrapped(view, before)
    wrapper.__signature__ = _with_dependency(signature, [requirement, *inner_requirements])
    return wrapper


def _requirements_in(signature: inspect.Signature) -> list[Requirement]:
    """Return what the decorators that are already on a view require."""
    parameter = signature.parameters.get(_IDENTITY_PARAMETER)
    if parameter is None:
        return []
    _, security = get_args(parameter.annotation)
    return list(security.dependency.requirements)


def _with_dependency(
    signature: inspect.Signature, requirements: list[Requirement]
) -> inspect.Signature:
    scopes = [name for each in requirements if not each.one_is_enough for name in each.permissions]
    security = Security(_RequirementDependency(requirements), scopes=scopes)
    ours = inspect.Parameter(
        _IDENTITY_PARAMETER,
        inspect.Parameter.POSITIONAL_OR_KEYWORD,
        annotation=Annotated[MachineIdentity, security],
    )
    parameters = [each for each in signature.parameters.values() if each.name != ours.name]
    # FastAPI solves an endpoint's parameters in order, so ours goes first among them. Only the
    # `dependencies` of the app, the router and the route run earlier.
    position = 1 if parameters and parameters[0].name in ("self", "cls") else 0
    parameters.insert(position, ours)
    return signature.replace(parameters=parameters)


def _make_identity_serializable() -> None:
    """Let an endpoint return a MachineIdentity, with or without a return annotation.

    This is done here, so that the identity need know nothing of pydantic.
    """
    ENCODERS_BY_TYPE[MachineIdentity] = MachineIdentity.to_dict
    # Outside JSON it stays itself, as in `model_dump()`. The second choice passes it untouched.
    untouched = core_schema.any_schema(serialization=core_schema.to_string_ser_schema())
    serialization = core_schema.plain_serializer_function_ser_schema(
        lambda identity, info: identity.to_dict() if info.mode_is_json() else identity,
        info_arg=True,
        return_schema=core_schema.union_schema([core_schema.dict_schema(), untouched]),
    )
    # Only an instance is valid, so that no request's body or query can pass for an identity.
    schema = core_schema.is_instance_schema(MachineIdentity, serialization=serialization)
    hooks = {
        "__get_pydantic_core_schema__": classmethod(lambda *_: schema.copy()),
        "__get_pydantic_json_schema__": classmethod(lambda *_: {"type": "object"}),
        "__pydantic_serializer__": SchemaSerializer(schema),  # for where a type says Any
    }
    for name, hook in hooks.items():
        setattr(MachineIdentity, name, hook)


requires_permissions, requires_any_permission, requires_machine, requires_claims = make_decorators(
    _protect, _also_as_dependency
)
_make_identity_serializable()
