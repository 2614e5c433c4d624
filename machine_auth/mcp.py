"""Protect a server that is built with the official MCP SDK. This needs the `mcp` extra."""

import math
from contextvars import ContextVar
from typing import Literal, overload

from machine_auth._common import options

options.require_extra("mcp", "mcp")

from mcp.server.auth.middleware.auth_context import get_access_token
from mcp.server.auth.provider import AccessToken
from pydantic import ConfigDict, Field

from machine_auth._common.errors import AuthError, ConfigurationError, UnavailableError
from machine_auth._common.imported import loaded
from machine_auth._core import hints
from machine_auth._core.bound_tokens import is_bound
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._environment import warn_of_idle_variables
from machine_auth._http.refusal import RefusalLog
from machine_auth._http.state import acting_as_state, identity_from
from machine_auth._multi_issuer import AnyVerifier, checked_verifier

__all__ = ["MachineTokenVerifier", "get_identity"]


class _MachineAccess(AccessToken):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    token: str = Field(repr=False)
    identity: MachineIdentity = Field(exclude=True)


# What this request's token was found to be. FastMCP's MultiAuth hands the SDK a copy of it that has
# only the SDK's own fields, and so no identity.
_verified: ContextVar[_MachineAccess | None] = ContextVar("machine_auth.mcp", default=None)


class MachineTokenVerifier:
    """Lets the MCP SDK check tokens with your verifier.

    Pass this to the server as `token_verifier`. The SDK sees a machine's permissions as its scopes.

    verifier: a `Verifier` or a `MultiIssuerVerifier`.

    Without the middleware around the server, an outage of the issuer gives a 500 in place of a 503.
    This class cannot accept bound tokens. For those, use the middleware alone, and pass
    `stateless_http=True`, because one machine could otherwise use another's session id. Tools then
    have no `get_identity()`.

    The SDK refuses a token as soon as it expires, without the verifier's `leeway`.

    If you set `resource_server_url`, you can also set `validate_token_resource=False`, because the
    verifier already checks the audience. With Clerk you must do so, because its audiences are not
    URLs.

    Behind FastMCP's `MultiAuth`, `get_identity()` raises `ConfigurationError` for a token that
    another verifier accepted, unless you pass `optional=True`.
    """

    def __init__(self, verifier: AnyVerifier) -> None:
        self._verifier = checked_verifier(verifier)
        warn_of_idle_variables(Issuers.of(verifier).fixed.values())
        self._log = RefusalLog()

    async def verify_token(self, token: str) -> AccessToken | None:
        """Return the SDK's `AccessToken` for a valid token, or None for a refused one.

        The SDK calls this method. In an outage it raises `UnavailableError`, so that the caller is
        not told that its token is bad.

        token: the bearer token of the request.
        """
        _verified.set(None)
        try:
            identity = await self._verifier.averify(token)
            # The verifier refuses a bound token itself, but a subclass may have its own cache.
            if is_bound(identity):
                refusal = hints.unproven()
                hints.name_machine(refusal, identity)
                raise refusal
        except AuthError as error:
            self._log.record(error, error._machine_auth_machine)
            if isinstance(error, UnavailableError):
                raise
            return None
        engine = Issuers.of(self._verifier).engine_for(identity.issuer)
        our_names = engine.rules.audience if engine else ()
        urls = [name for name in identity.audience if "://" in name]
        access = _MachineAccess(
            token=token,
            identity=identity,
            # The SDK ties a session to these three.
            client_id=identity.machine_id,
            subject=identity.machine_id,
            claims=identity.claims | {"iss": identity.issuer},
            scopes=sorted(identity.permissions),
            expires_at=math.ceil(identity.expires_at.timestamp()),
            resource=max(urls, key=lambda url: url in our_names, default=None),
        )
        _verified.set(access)
        return access


@overload
def get_identity(*, optional: Literal[False] = False) -> MachineIdentity: ...
@overload
def get_identity(*, optional: bool) -> MachineIdentity | None: ...
def get_identity(*, optional: bool = False) -> MachineIdentity | None:
    """Return the machine that called the current tool, resource or prompt.

    Raises `ConfigurationError` if no `MachineTokenVerifier` has checked the request. It does so in
    a FastMCP background task too, because FastMCP keeps only the caller's token for a task.

    optional: if True, return None for a caller whose token another verifier has accepted, as one
        can behind FastMCP's `MultiAuth`.
    """
    access = get_access_token()
    if access is None and (state := acting_as_state()):
        return identity_from(state)
    if isinstance(access, _MachineAccess):
        return access.identity
    if _is_in_fastmcp_task():
        raise ConfigurationError(
            "a FastMCP background task has no identity, because FastMCP keeps only the caller's "
            "token for it. Verify that again, with `await verifier.averify(access.token)`, where "
            "`access` is what FastMCP's get_access_token() returns"
        )
    verified = _verified.get()
    if access is not None and verified is not None and access.token == verified.token:
        return verified.identity
    if optional and access is not None and verified is None:
        return None
    raise ConfigurationError(
        "no MachineTokenVerifier saw this request: give it to the server as token_verifier, "
        "with auth=AuthSettings(...), and serve over HTTP. To call a tool directly in a test, "
        "use machine_auth.testing.acting_as"
    )


def _is_in_fastmcp_task() -> bool:
    get_task_context = loaded("fastmcp_tasks.context.get_task_context")
    return get_task_context is not None and get_task_context() is not None
