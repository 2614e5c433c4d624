"""`fake_issuer`, and the tokens that it creates."""

import contextlib
import copy
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from machine_auth._common import options as checked
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import listed, quoted
from machine_auth._core.engine import Engine
from machine_auth._core.issuers import Issuers
from machine_auth._keys.signing import ProofSigner, sign
from machine_auth._multi_issuer import AnyVerifier, checked_verifier
from machine_auth._refresh.waiting import run
from machine_auth.issuer._clerk.claims import DEFAULT_EXPIRY
from machine_auth.testing._trust import TEST_PERMISSIONS, Signer, temporary_keys


class _DefaultId(str):
    """Tells a call that names no machine from one that names mch_test."""


_DEFAULT_ID = _DefaultId("mch_test")


class FakeIssuer:
    """Creates test tokens that a verifier accepts. Get one from `fake_issuer`.

    The tokens match the verifier's issuer, audience, clock and permissions claim. If the verifier
    is a preset from `machine_auth.providers`, they also have the claims that mark a machine at that
    provider.
    """

    def __init__(self, signer_for: Callable[[str | None], Signer]) -> None:
        self._signer_for = signer_for

    def create_token(
        self,
        machine_id: str = _DEFAULT_ID,
        *,
        permissions: str | Iterable[str] = (),
        claims: Mapping[str, Any] | None = None,
        expires_in_seconds: float | None = None,
        expired: bool = False,
        issuer: str | None = None,
    ) -> str:
        """Return a signed token.

        machine_id: the token's `sub`. For a provider preset, the default is a machine that the
            preset accepts. If the verifier has a `registry`, a machine that you name goes by its
            entry. The default machine needs none, and keeps the permissions and claims given here.
        permissions: the permissions to put in the token. The verifier's `grants` still limit them.
        claims: more claims. They may replace any other claim, so you can make a bad token.
        expires_in_seconds: how long the token lives. The default is 60, or the verifier's
            `max_lifetime` if that is less.
        expired: if True, the token has already expired, even with the verifier's leeway.
        issuer: which issuer of a `MultiIssuerVerifier` signs the token. The default is the first
            fixed one. A tenant must be in the list, which is loaded for that.
        """
        signer = self._signer_for(issuer)
        rules = signer.engine.rules
        if expires_in_seconds is None:
            expires_in_seconds = min(DEFAULT_EXPIRY, rules.max_lifetime)
        issued_at: float = int(signer.engine.clock())
        if expired:
            issued_at -= expires_in_seconds + rules.leeway + 1
        is_made_up = machine_id is _DEFAULT_ID and "sub" not in (claims or {})
        skips_registry = is_made_up and signer.engine.trust.registry is not None
        if rules.provider is not None and machine_id == "mch_test":  # the default
            machine_id = rules.provider.any_machine_id(machine_id)
        payload = {
            "iss": signer.engine.issuer,
            "sub": machine_id,
            "iat": issued_at,
            "nbf": issued_at,
            "exp": issued_at + expires_in_seconds,
            "jti": secrets.token_hex(10),
            **({"aud": [rules.audience[0]]} if rules.audience else {}),
            **(rules.provider.markers(machine_id) if rules.provider else {}),
            **copy.deepcopy(dict(claims or {})),
        }
        names = list(checked.strings("permissions", permissions, allow_empty=True))
        if skips_registry:
            payload[TEST_PERMISSIONS] = names
        if names and (rules.permissions.path or not skips_registry):
            _set_permissions(payload, rules.permissions.path, names)
        kinds = signer.engine.token_types
        return sign(
            payload, signer.key, signer.algorithm, typ="JWT" if "jwt" in kinds else str(kinds[0])
        )

    def headers(self, machine_id: str = _DEFAULT_ID, **options: Any) -> dict[str, str]:
        """Return a dict with the Authorization header for a new token.

        This takes the same arguments as `create_token`.
        """
        return {"Authorization": f"Bearer {self.create_token(machine_id, **options)}"}

    def dpop_headers(
        self, method: str, url: str, machine_id: str = _DEFAULT_ID, **options: Any
    ) -> dict[str, str]:
        """Return the Authorization and DPoP headers for one request with a new DPoP-bound token.

        method: the request's HTTP method.
        url: the binding's `base_url`, followed by the route's path.

        The other arguments are the same as those of `create_token`.
        """
        proof_signer = ProofSigner()
        options["claims"] = {
            "cnf": {"jkt": proof_signer.thumbprint},
            **(options.get("claims") or {}),
        }
        token = self.create_token(machine_id, **options)
        now = self._signer_for(options.get("issuer")).engine.clock()
        return {
            "Authorization": f"DPoP {token}",
            "DPoP": proof_signer.proof(method.upper(), url, now, token),
        }


def _set_permissions(
    payload: dict[str, Any], path: tuple[str, ...] | None, permissions: list[str]
) -> None:
    if path is None:
        raise ConfigurationError(
            "the verifier reads no permissions from a named claim: name a machine that its grants "
            "or its registry cover and give it no permissions, or pass the claims that its "
            "permissions_claim function reads"
        )
    for name in path[:-1]:
        payload = payload.setdefault(name, {})
    payload[path[-1]] = permissions


@contextlib.contextmanager
def fake_issuer(verifier: AnyVerifier) -> Iterator[FakeIssuer]:
    """Make a verifier trust a temporary key for the length of a `with` block.

    The block gets a `FakeIssuer`, which creates tokens that are signed with that key. They work
    only within the block, and all of the verifier's other rules still apply to them.

    Within the block, the real issuer's tokens are refused. Opaque tokens are refused too, and are
    not sent anywhere. The API keys in a `registry` still work. Blocks in concurrent tasks or
    threads may share a verifier. For a tenant, all this holds from the first token that you create
    for it.

    A nested block suspends the outer block's tokens. In Django, enter the block inside any
    `override_settings`, because a change to `MACHINE_AUTH` makes a new verifier.

    With a preset, a bare name such as `cron` becomes `cron@clients` for Auth0, and
    `system:serviceaccount:default:cron` for Kubernetes. To make a person's token, replace a claim,
    as in `claims={"idtyp": "user"}` for Entra.
    """
    issuers = Issuers.of(checked_verifier(verifier))
    with contextlib.ExitStack() as blocks:
        signers = blocks.enter_context(temporary_keys(issuers.fixed.values())).copy()
        has_ended = False

        def signer_for(issuer: str | None) -> Signer:
            engine = _engine_of(issuers, issuer)
            if engine not in signers:  # A tenant gets its key with its first token.
                if has_ended:
                    raise ConfigurationError("the fake_issuer block has ended")
                signers.update(blocks.enter_context(temporary_keys([engine])))
            return signers[engine]

        try:
            yield FakeIssuer(signer_for)
        finally:
            has_ended = True


def _engine_of(issuers: Issuers, issuer: str | None) -> Engine:
    if issuer is None:
        issuer = next(iter(issuers.fixed), None)
        if issuer is None:
            raise ConfigurationError("the verifier has no fixed issuer: name a tenant as issuer")
    if (engine := run(issuers.load_engine(issuer))) is None:
        tenants = "" if issuers.tenants is None else ", and no such tenant"
        raise ConfigurationError(
            f"issuer is {quoted(issuer)}; the verifier has {listed(tuple(issuers.fixed))}{tenants}"
        )
    return engine
