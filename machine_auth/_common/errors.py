"""The error tree, and the fixed text that a caller may see for each code."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar

from machine_auth._common.context import current_state
from machine_auth._common.text import one_line

E = TypeVar("E", bound="AuthError")

DESCRIPTIONS = {
    "missing_token": "A bearer token is required.",
    "malformed_header": "Send one Authorization header that holds one bearer token.",
    "token_too_large": "The token is too large.",
    "opaque_token": "The token is opaque. A JWT is needed: mint one with token_format set to jwt.",
    "malformed_token": "The token is not a well-formed JWT.",
    "unsupported_algorithm": "The token's signature algorithm is not accepted.",
    "wrong_issuer": "The token is not from a trusted issuer.",
    "unknown_key": "The token was signed with an unknown key.",
    "bad_signature": "The token's signature is not valid.",
    "invalid_claim": "A claim in the token is missing or not valid.",
    "expired": "The token has expired.",
    "not_yet_valid": "The token is not valid yet.",
    "lifetime_too_long": "The token's lifetime is too long.",
    "wrong_audience": "The token is not meant for this service.",
    "not_a_machine": "The token does not stand for an accepted machine.",
    "inactive_token": "The issuer does not accept the token.",
    "unknown_api_key": "The API key is not known.",
    "revoked": "The token or its machine has been revoked.",
    "unbound_token": "The token must be bound to a key or a certificate.",
    "wrong_binding": "The request does not show the key or certificate that the token is bound to.",
    "invalid_proof": "The DPoP proof is missing or not valid.",
    "replayed_proof": "The DPoP proof has been used before.",
    "insufficient_permissions": "The machine lacks a required permission.",
    "machine_not_allowed": "The machine may not use this resource.",
    "claims_not_allowed": "The token's claims do not allow this.",
    "forbidden": "The machine may not do this.",
    "keys_unavailable": "The issuer's keys are unavailable. Try again later.",
    "issuers_unavailable": "The token's issuer cannot be looked up. Try again later.",
    "revocations_unavailable": "The revocation list is unavailable. Try again later.",
    "registry_unavailable": "The list of machines is unavailable. Try again later.",
    "replays_unavailable": "The DPoP proof cannot be recorded. Try again later.",
    "introspection_unavailable": "The issuer cannot be asked about the token. Try again later.",
}


class MachineAuthError(Exception):
    """The base class of every error that this library raises."""


class ConfigurationError(MachineAuthError):
    """An option or argument is unusable or unsafe. The message names it and says what to do."""


class AuthError(MachineAuthError):
    """A token or a request was refused.

    Catch this error or its subclasses, and read the attributes below. The constructors are not
    public. To refuse a request in your own view, raise `ForbiddenError.because(...)`.

    code: a stable name for the cause, such as "expired".
    status: the HTTP status to answer with.
    description: fixed text that is safe to send to the caller.
    hint: the details, for the service's operator. Do not send it to the caller.

    The subclass decides the status and the `WWW-Authenticate` header. If `verify` raised the error,
    `str(error)` holds the hint, so do not send that text to the caller. If a decorator or
    `get_identity` raised it, it holds only the description, because GraphQL servers send that text
    to the caller.

    The challenge follows RFC 6750: it is a bare `Bearer` for a missing token, and has the error
    `invalid_request` with a 400, `invalid_token` with a 401, and `insufficient_scope` with a 403. A
    503 has `Retry-After` in its place. If a view raises an error about another token while the
    request's own is valid, there is no `invalid_token` challenge.
    """

    status: ClassVar[int] = 401
    _is_for_caller = False
    # The code names only the first rule that a token broke, such as `expired`. An app that serves
    # people too must also know whose token it was. These two say so, and never let anyone in.
    _machine_auth_is_no_machine = False  # the token would have failed as `not_a_machine` too
    _machine_auth_identity: Any = None  # whom the issuer made the token for, if we know that
    _machine_auth_subject: str | None = None  # its subject, if it is too malformed for an identity
    # The machine to name in logs. It is set only for a listed key or a machine's well-signed token.
    _machine_auth_machine: Any = None
    # The user's `check` has raised it, and may raise it again, so we leave its hint as it is.
    _machine_auth_is_from_check = False

    def __init__(self, code: str, hint: str) -> None:
        super().__init__(code, hint)
        self.code = code
        self.description = DESCRIPTIONS[code]
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.code}: {self.description if self._is_for_caller else self.hint}"


class MissingTokenError(AuthError):
    """The request has no Authorization header, or uses another scheme. The status is 401."""


class InvalidRequestError(AuthError):
    """The Authorization header does not hold exactly one bearer token. The status is 400."""

    status = 400


class InvalidTokenError(AuthError):
    """The token, or the proof that goes with it, is not accepted. The status is 401."""


class ForbiddenError(AuthError):
    """The token is valid, but the machine may not do this. The status is 403.

    permissions: the permissions that the route requires, if those were the cause.
    """

    status = 403

    def __init__(self, code: str, hint: str, *, permissions: tuple[str, ...] = ()) -> None:
        super().__init__(code, hint)
        self.permissions = permissions

    @classmethod
    def because(cls, hint: str) -> Self:
        """Return an error that a view can raise to answer 403 with the code `forbidden`.

        hint: your reason. It goes to the log, and never to the caller.
        """
        error = with_safe_message(cls("forbidden", one_line(str(hint))))
        if state := current_state():
            state.note_raised(error, by_decorator=False)
        return error


class UnavailableError(AuthError):
    """The token cannot be checked, because the issuer or a store is unavailable.

    The status is 503. The token itself may be valid.

    retry_after: how many seconds the caller should wait before it tries again.
    """

    status = 503

    def __init__(self, code: str, hint: str, *, retry_after: int = 1) -> None:
        super().__init__(code, hint)
        self.retry_after = retry_after


class LoadError(Exception):
    """Internal: a call or a load failed. The message is for the operator, and is safe to log."""

    def __init__(self, message: str, *, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


def with_safe_message(error: E) -> E:
    """Return a copy that can be raised into an app, which may show `str(error)` to the caller.

    Its text leaves the hint out. The `hint` attribute stays.
    """
    copy = type(error).__new__(type(error), error.code, error.description)
    vars(copy).update(vars(error), _is_for_caller=True)
    return copy


def handler_for(error: AuthError, handlers: Mapping[Any, Any]) -> Any:
    """Find the handler for this error in a framework's table. A catch-all does not count."""
    kinds = (kind for kind in type(error).__mro__ if issubclass(kind, AuthError))
    return next((handlers[kind] for kind in kinds if kind in handlers), None)
