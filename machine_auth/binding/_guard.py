"""The guard for bound tokens: whatever a token's `cnf` names, every request must prove."""

import functools
from collections.abc import Iterable
from typing import Any

from machine_auth._common.errors import (
    AuthError,
    ConfigurationError,
    InvalidTokenError,
    made_by_view,
)
from machine_auth._common.text import listed
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.multi import AnyVerifier
from machine_auth._core.reading import promising_proof
from machine_auth._http.bearer import bearer_token
from machine_auth._http.guard import Guard
from machine_auth._http.request import RequestView
from machine_auth._http.visit import Visit
from machine_auth._keys.algorithms import KEY_KINDS
from machine_auth._refresh.waiting import Waiting, arun, run
from machine_auth.binding._certificate import Certificates, ClientCertificate, certificates_of
from machine_auth.binding._dpop import DPoP, Proofs, proofs_of

_KEY, _CERTIFICATE = "jkt", "x5t#S256"


class BoundGuard(Guard):
    """Each token that it marks as promising a proof goes through `_prove`."""

    def __init__(self, verifier: AnyVerifier, binding: object, **options: Any) -> None:
        super().__init__(verifier, **options)
        given = list(binding) if isinstance(binding, Iterable) else [binding]
        keys = [proofs_of(each) for each in given if isinstance(each, DPoP)]
        certificates = [
            certificates_of(each) for each in given if isinstance(each, ClientCertificate)
        ]
        if not given or len(keys[:1] + certificates[:1]) != len(given):
            raise ConfigurationError(
                "binding must be DPoP(...), ClientCertificate(...), or a list with one of each"
            )
        self.proofs: Proofs | None = keys[0] if keys else None
        self.certificates: Certificates | None = certificates[0] if certificates else None
        self._known = {_KEY} if keys else set()
        self._known |= {_CERTIFICATE} if certificates else set()
        self.is_binding_required = any(
            each and each.required for each in (self.proofs, self.certificates)
        )
        self._confirmation_in = functools.lru_cache(256)(self._read_confirmation)
        self._max_token_size = max(engine.max_token_size for engine in self._engines.values())
        if keys:
            if options.get("token_header") is not None:
                raise ConfigurationError("DPoP uses the Authorization header: drop token_header")
            is_alone = self.is_binding_required and not certificates
            self.offers.schemes = ["DPoP"] if is_alone else ["Bearer", "DPoP"]
            self.offers.parameters["DPoP"].insert(0, f'algs="{" ".join(KEY_KINDS)}"')

    def judge(self, request: RequestView) -> Visit:
        """Verify the token, and then its binding."""
        made_by_view.set(None)
        visit = Visit()
        visit.guard = self
        try:
            token, digest = promising_proof(self._token_of(request, visit), self._max_token_size)
            visit.identity = run(self._prove(request, visit, self.verifier.verify(token), digest))
        except AuthError as error:
            self._note_failure(request, visit, error)
        return visit if self.last_step is None else self.last_step.apply(request, visit)

    async def ajudge(self, request: RequestView) -> Visit:
        """Like `judge`, but never blocks the event loop."""
        visit = Visit()
        visit.guard = self
        try:
            token, digest = promising_proof(self._token_of(request, visit), self._max_token_size)
            unproven = await self.verifier.averify(token)
            visit.identity = await arun(self._prove(request, visit, unproven, digest))
        except AuthError as error:
            self._note_failure(request, visit, error)
        return visit if self.last_step is None else self.last_step.apply(request, visit)

    def ways_to_send_a_token(self) -> dict[str, object]:
        """Add the bindings."""
        ways = super().ways_to_send_a_token()
        if self.proofs:
            ways["dpop_signing_alg_values_supported"] = list(KEY_KINDS)
            ways["dpop_bound_access_tokens_required"] = self.offers.schemes == ["DPoP"]
        if self.certificates:
            ways["tls_client_certificate_bound_access_tokens"] = True
        return ways

    def _token_of(self, request: RequestView, visit: Visit) -> str:
        header = request.header(self.header)
        scheme, space, rest = (header or "").strip(" \t").partition(" ")
        if self.proofs is None or scheme.lower() != "dpop":
            return self._token_in(header)
        visit.scheme = "DPoP"
        return bearer_token(f"Bearer{space}{rest}")  # the same form, under another name

    def _prove(
        self, request: RequestView, visit: Visit, identity: MachineIdentity, digest: bytes
    ) -> Waiting[MachineIdentity]:
        bound_to = self._confirmation_in(identity)
        if _KEY not in bound_to and visit.scheme == "DPoP":
            raise InvalidTokenError("unbound_token", "the scheme is DPoP, but cnf has no jkt")
        if not bound_to and self.is_binding_required:
            raise InvalidTokenError("unbound_token", "the token has no cnf, and one is required")
        if self.certificates and _CERTIFICATE in bound_to:
            self.certificates.check(request, bound_to[_CERTIFICATE])
        if self.proofs and _KEY in bound_to:
            if visit.scheme != "DPoP":
                raise InvalidTokenError("wrong_binding", "a DPoP-bound token was sent as Bearer")
            engine = self._engines.get(identity.issuer) or next(iter(self._engines.values()))
            now, leeway = engine.clock(), engine.rules.leeway
            yield from self.proofs.check(request, bound_to[_KEY], digest, now, leeway)
        return identity

    def _read_confirmation(self, identity: MachineIdentity) -> dict[str, str]:
        claims = identity.claims
        if "cnf" not in claims:
            return {}
        bound_to = claims["cnf"]
        if (
            not isinstance(bound_to, dict)
            or not bound_to
            or not self._known.issuperset(bound_to)
            or not all(isinstance(value, str) for value in bound_to.values())
        ):
            provable = listed(tuple(sorted(self._known)))
            raise InvalidTokenError(
                "invalid_claim", f"cnf binds the token by something else than {provable}"
            )
        return bound_to
