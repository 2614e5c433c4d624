"""Makes verifiers trust temporary keys for a while, and then what they trusted before.

Blocks may overlap, and end in any order. So a block never puts back what it found. Each time that
one begins or ends, the engine's trust is recomputed from the blocks that are open.
"""

import contextlib
import copy
import json
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from joserfc.jwk import JWKRegistry

from machine_auth._core.claims import ClaimRules, PermissionRules, ValidClaims
from machine_auth._core.engine import Engine, Trust
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.parsing import RawToken
from machine_auth._core.registry import Registry, RegistryResult
from machine_auth._keys.jwk import import_key_set
from machine_auth._keys.key_set import KEY_KINDS
from machine_auth._keys.signing import public_jwk
from machine_auth._refresh.value import FixedValue
from machine_auth._refresh.waiting import Waiting

# This claim marks a machine that a test has made up, and holds its permissions. No other token can
# have a claim of this name.
TEST_PERMISSIONS = f"machine_auth_test_{secrets.token_hex(16)}"


class _ProbePermissions(PermissionRules):
    """Gives a probe's machine what it asks for, whatever `grants` and `permissions_claim` are."""

    def __init__(self, own: PermissionRules) -> None:
        # All of it, since a mounted app builds its middleware during the probe, and that reads it.
        vars(self).update(vars(own))

    def held_by(self, machine_id: str, claims: dict[str, Any]) -> frozenset[str]:
        if TEST_PERMISSIONS in claims:
            return frozenset(claims[TEST_PERMISSIONS])
        return super().held_by(machine_id, claims)


class _RegistryWithTestMachines:
    """Lets a machine that a test has made up skip the list. All others go by the list."""

    def __init__(self, own: Registry) -> None:
        self._own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def is_current(self, generation: object) -> bool:
        return generation is self or self._own.is_current(generation)

    def validate_key(
        self, token: RawToken, clock: Callable[[], float]
    ) -> Waiting[RegistryResult | None]:
        if token.is_jwt() and TEST_PERMISSIONS in token.parsed().claims:
            return None
        return (yield from self._own.validate_key(token, clock))

    def apply(self, valid: ValidClaims) -> Waiting[RegistryResult]:
        given = valid.identity
        claims = given._machine_auth_all_claims()
        if TEST_PERMISSIONS not in claims:
            return (yield from self._own.apply(valid))
        permissions = given.permissions.union(claims.pop(TEST_PERMISSIONS))
        payload = json.dumps(claims).encode()
        claims["sub"] = given.machine_id
        identity = MachineIdentity(claims, payload, given.audience, permissions)
        return RegistryResult(replace(valid, identity=identity), generation=self)


@dataclass(frozen=True, slots=True)
class Signer:
    """A temporary key of a kind that one engine accepts."""

    engine: Engine
    algorithm: str
    key: Any


@dataclass(frozen=True, slots=True, eq=False)
class _Block:
    """One `with` block. `around` holds those that it is nested in, whose keys it replaces."""

    signers: dict[Engine, Signer]
    around: tuple["_Block", ...]
    for_probe: bool


_lock = threading.Lock()
_open_blocks: list[_Block] = []
_originals: dict[Engine, tuple[Trust, ClaimRules]] = {}  # of each engine that is in an open block
# The blocks that this task or thread has entered. Some of them may have ended since.
_entered: ContextVar[tuple[_Block, ...]] = ContextVar("machine_auth.fake_issuers", default=())


@contextlib.contextmanager
def temporary_keys(
    engines: Iterable[Engine], *, for_probe: bool = False
) -> Iterator[dict[Engine, Signer]]:
    """Make the engines trust new keys in place of their issuers, within a `with` block.

    for_probe: if True, tokens are not looked up in a revocation store, and need not be bound. The
        probe tests routes and not tokens, and the stores for both may be on the network. A token
        may also choose its permissions, with the claim TEST_PERMISSIONS.
    """
    signers = _signers_for(engines)
    with _lock:
        around = tuple(each for each in _entered.get() if each in _open_blocks)
        block = _Block(signers, around, for_probe)
        _entered.set((*around, block))
        _open_blocks.append(block)
        for engine in signers:
            _update_trust(engine)
    try:
        yield signers
    finally:
        with _lock:
            _open_blocks.remove(block)
            for engine in signers:
                _update_trust(engine)


def _signers_for(engines: Iterable[Engine]) -> dict[Engine, Signer]:
    """Engines for the same issuer share a key, since one request may pass several of them."""
    keys: dict[tuple[str, str], Any] = {}
    signers = {}
    for engine in engines:
        # KEY_KINDS lists the keys that are quick to generate first.
        algorithm = next(name for name in KEY_KINDS if name in engine.algorithms)
        if (engine.issuer, algorithm) not in keys:
            keys[engine.issuer, algorithm] = JWKRegistry.generate_key(*KEY_KINDS[algorithm])
        signers[engine] = Signer(engine, algorithm, keys[engine.issuer, algorithm])
    return signers


def _update_trust(engine: Engine) -> None:
    own, own_rules = _originals.setdefault(engine, (engine.trust, engine.rules))
    blocks = [block for block in _open_blocks if engine in block.signers]
    if not blocks:
        engine.trust, engine.rules = _originals.pop(engine)
        return
    innermost = [block for block in blocks if not any(block in each.around for each in blocks)]
    signers = [block.signers[engine] for block in innermost]
    keys = import_key_set([public_jwk(signer.key, signer.algorithm) for signer in signers])
    for_probe = all(block.for_probe for block in innermost)
    has_probe = any(block.for_probe for block in innermost)
    engine.rules = _rules_for_probe(own_rules) if has_probe else own_rules
    engine.trust = Trust(
        FixedValue(keys),
        introspector=None,
        revocations=None if for_probe else own.revocations,
        registry=None if own.registry is None else _RegistryWithTestMachines(own.registry),
        waives_binding=for_probe,
    )


def _rules_for_probe(own: ClaimRules) -> ClaimRules:
    rules = copy.copy(own)
    rules.permissions = _ProbePermissions(own.permissions)
    return rules
