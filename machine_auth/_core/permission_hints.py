"""Why a machine lacks a permission, in words for the operator. Nothing here decides anything.

A machine holds what its token asks for and the service grants. The two have different owners, so a
hint says which of them falls short.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from machine_auth._common.errors import InvalidTokenError
from machine_auth._common.text import listed, quoted
from machine_auth._core.claims import permissions_at
from machine_auth._core.engine import Engine
from machine_auth._core.identity import MachineIdentity, is_from_api_key

_USUAL_CLAIMS = ("permissions", "scope", "scp", "roles")


def reasons_for_lacking(engine: Engine, identity: MachineIdentity, needed: Iterable[str]) -> str:
    """Say why the machine does not hold all of these. The result is empty if we cannot tell."""
    if type(identity) is not MachineIdentity:  # A user's own `verify` may return a stand-in.
        return ""
    return "; ".join(_reasons(engine, identity, frozenset(needed) - identity.permissions))


def reasons_for_withheld(engine: Engine, identity: MachineIdentity) -> str:
    """Say why the machine lacks any permission that only its token or only the service names."""
    named = _granted_to(engine, identity) or frozenset()
    if path := engine.rules.permissions.path:
        named |= _claimed_at(path, identity._machine_auth_all_claims()) or frozenset()
    if identity.permissions and identity.permissions >= named:
        return ""
    return reasons_for_lacking(engine, identity, named)


def _reasons(engine: Engine, identity: MachineIdentity, missing: frozenset[str]) -> Iterator[str]:
    rules, granted = engine.rules.permissions, _granted_to(engine, identity)
    not_granted = frozenset() if granted is None else missing - granted
    if rules.has_grants and rules.granted_to(identity.machine_id) is None:
        yield "the machine is not in grants"
    elif not_granted:
        source = "grants" if rules.has_grants else "the registry"
        yield f"the service did not grant {_shown(not_granted)} in {source}"

    if is_from_api_key(identity):  # It has all that its entry grants.
        return
    if rules.path is not None:
        yield from _token_reasons(rules.path, identity._machine_auth_all_claims(), missing)
    elif rules.reads_token:
        # The user's function is not called again for a hint, so we know only this much.
        if not_asked := missing - not_granted:
            yield f"the token did not ask for {_shown(not_asked)}, as permissions_claim reads it"
    elif not rules.has_grants and engine.trust.registry is None:
        yield "permissions_claim is None, and the verifier has neither grants nor a registry"


def _token_reasons(
    path: tuple[str, ...], claims: dict[str, Any], missing: frozenset[str]
) -> Iterator[str]:
    name, claimed = ".".join(path), _claimed_at(path, claims)
    if claimed is not None:
        if not_asked := missing - claimed:
            yield f"the token did not ask for {_shown(not_asked)} in its {quoted(name)} claim"
        return
    reason = f"the token has no {quoted(name)} claim"
    if len(path) == 1 and "." in name:
        nested = tuple(name.split("."))
        reason += f". If that is a nested claim, write the tuple permissions_claim={nested!a}"
    elif other := _usual_claim_with(missing, claims):
        reason += f". To read its {quoted(other)} claim, set permissions_claim"
    yield reason


def _usual_claim_with(permissions: frozenset[str], claims: dict[str, Any]) -> str | None:
    for name in _USUAL_CLAIMS:
        if permissions.intersection(_claimed_at((name,), claims) or ()):
            return name
    return None


def _granted_to(engine: Engine, identity: MachineIdentity) -> frozenset[str] | None:
    """Return the most that the service lets the machine hold, or None if it sets no limit."""
    if (registry := engine.trust.registry) is not None:
        # The only machine that passes without being listed is a test's own, which has no limit.
        return registry.granted_to(identity.machine_id)
    rules = engine.rules.permissions
    return (rules.granted_to(identity.machine_id) or frozenset()) if rules.has_grants else None


def _claimed_at(path: tuple[str, ...], claims: dict[str, Any]) -> frozenset[str] | None:
    with contextlib.suppress(InvalidTokenError):
        return permissions_at(path, claims)
    return None


def _shown(permissions: frozenset[str]) -> str:
    return listed(tuple(sorted(permissions)))
