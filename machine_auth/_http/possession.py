"""Proof of possession: whatever a token's `cnf` claim names, each request must prove.

`machine_auth.binding` has the two ways to prove it, DPoP and a client certificate.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, TypeAlias

from machine_auth._common.clock import wall_time
from machine_auth._common.errors import ConfigurationError, InvalidTokenError, MissingTokenError
from machine_auth._common.text import listed
from machine_auth._core.bound_tokens import is_bound
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._http.request import AUTHORIZATION, RequestView, bearer_token
from machine_auth._keys.key_set import KEY_KINDS
from machine_auth._refresh.waiting import Waiting

KEY_THUMBPRINT = "jkt"  # RFC 9449 6.1
CERTIFICATE_THUMBPRINT = "x5t#S256"  # RFC 8705 3.1
# IANA's registry of JWT confirmation methods. RFC 7800 3.1 says to ignore other members of cnf.
_CONFIRMATION_METHODS = frozenset(
    {KEY_THUMBPRINT, CERTIFICATE_THUMBPRINT, "jku", "jwe", "jwk", "kid", "osc"}
)


class ConfirmationMethod(ABC):
    """One way for a request to prove that it holds what its token is bound to."""

    member: ClassVar[str]  # of cnf
    required: bool  # whether tokens that are not bound are refused

    @abstractmethod
    def check(
        self, request: RequestView, thumbprint: str, token: str, now: float, leeway: float
    ) -> Waiting[None]:
        """Raise unless the request proves that it holds the key or certificate with this hash."""


class Binding:
    """What the `binding` option takes."""

    _machine_auth_method: ConfirmationMethod


Bindings: TypeAlias = Binding | Iterable[Binding] | None


class ProofOfPossession:
    """One middleware's `binding` option."""

    def __init__(self, binding: object) -> None:
        self._methods = _methods_in(binding)
        self._is_required = any(method.required for method in self._methods.values())
        self.accepts_dpop = KEY_THUMBPRINT in self._methods
        self.schemes: tuple[str, ...] = ("Bearer",)
        if self.accepts_dpop:
            is_dpop_only = self._is_required and len(self._methods) == 1
            self.schemes = ("DPoP",) if is_dpop_only else ("Bearer", "DPoP")

    @property
    def is_required(self) -> bool:
        """Whether a token that is not bound is refused."""
        return self._is_required

    def scheme_of(self, request: RequestView) -> str:
        """Return DPoP if the request uses that scheme and we accept it, or else Bearer."""
        scheme, _, _ = (request.header(AUTHORIZATION) or "").strip(" \t").partition(" ")
        return "DPoP" if self.accepts_dpop and scheme.lower() == "dpop" else "Bearer"

    def token_in(self, header: str | None, scheme: str) -> str:
        """Return the token in an Authorization header with either scheme, or raise."""
        if header and scheme == "DPoP":  # the same form as Bearer, under another name
            return bearer_token("Bearer" + header.strip(" \t")[len("DPoP") :])
        try:
            return bearer_token(header)
        except MissingTokenError as error:
            if "Bearer" not in self.schemes:
                error.description = "A DPoP-bound token and its proof are required."
                error.hint = "the request has no Authorization header with the DPoP scheme"
            raise

    def check(
        self,
        request: RequestView,
        scheme: str,
        token: str,
        identity: MachineIdentity,
        issuers: Issuers,
    ) -> Waiting[None]:
        """Raise unless the request proves everything that its verified token is bound to."""
        bound_to = self._confirmation_in(identity)
        engine = issuers.engine_for(identity.issuer)
        if scheme == "DPoP" and KEY_THUMBPRINT not in bound_to:
            raise InvalidTokenError("unbound_token", "the scheme is DPoP, but cnf has no jkt")
        if scheme != "DPoP" and KEY_THUMBPRINT in bound_to:
            raise InvalidTokenError("wrong_binding", "a DPoP-bound token was sent as Bearer")
        if self._is_required and not bound_to and not (engine and engine.trust.waives_binding):
            raise InvalidTokenError("unbound_token", "the token has no cnf, and one is required")
        # A user's own `verify` may return an identity from an issuer that we do not know.
        engine = engine or next(iter(issuers.fixed.values()), None)
        now, leeway = (engine.clock(), engine.rules.leeway) if engine else (wall_time(), 0)
        # The certificate comes first, so that a request without it uses up no DPoP proof.
        for member in (CERTIFICATE_THUMBPRINT, KEY_THUMBPRINT):
            if member in bound_to:
                method = self._methods[member]
                yield from method.check(request, bound_to[member], token, now, leeway)

    def metadata_members(self) -> dict[str, object]:
        """Return what the bindings add to the resource's metadata."""
        members: dict[str, object] = {}
        if self.accepts_dpop:
            members["dpop_signing_alg_values_supported"] = list(KEY_KINDS)
            members["dpop_bound_access_tokens_required"] = "Bearer" not in self.schemes
        if CERTIFICATE_THUMBPRINT in self._methods:
            members["tls_client_certificate_bound_access_tokens"] = True
        return members

    def _confirmation_in(self, identity: MachineIdentity) -> dict[str, str]:
        """Return the thumbprints in `cnf`. Raise if it binds the token in a way we cannot check."""
        if not is_bound(identity):
            return {}
        bound_to = _thumbprints_in(identity)
        if not bound_to or not bound_to.keys() <= self._methods.keys():
            provable = listed(tuple(sorted(self._methods)))
            raise InvalidTokenError(
                "invalid_claim", f"cnf binds the token by something else than {provable}"
            )
        return bound_to


@functools.lru_cache(256)  # Reading a token's claims is slow, and they never change.
def _thumbprints_in(identity: MachineIdentity) -> dict[str, str]:
    """Return what `cnf` binds the token to, or nothing if any of that is not a string."""
    members = identity.claims["cnf"]
    if not isinstance(members, dict):
        return {}
    bound_to = {name: members[name] for name in _CONFIRMATION_METHODS.intersection(members)}
    return bound_to if all(isinstance(value, str) for value in bound_to.values()) else {}


def _methods_in(binding: object) -> dict[str, ConfirmationMethod]:
    given = list(binding) if isinstance(binding, Iterable) else [binding]
    methods = [each._machine_auth_method for each in given if isinstance(each, Binding)]
    by_member = {method.member: method for method in methods}
    if not given or len(by_member) != len(given):
        raise ConfigurationError(
            "binding must be DPoP(...), ClientCertificate(...), or a list with one of each"
        )
    return by_member
