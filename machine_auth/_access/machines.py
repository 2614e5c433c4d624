"""The machines that a verifier would accept, and the most that each of them could have."""

import functools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from machine_auth._common.errors import AuthError
from machine_auth._common.times import LATEST_TIME
from machine_auth._core.engine import Engine
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._core.parsing import Header, ParsedToken
from machine_auth._core.registry import ListedMachine
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.confinement import Confinement
from machine_auth._http.requirements import Requirement
from machine_auth._multi_issuer import has_own_verify
from machine_auth._refresh.waiting import run
from machine_auth._route_listing.callers import CallerKind, Callers

ANY_ID = ""  # No machine can have it, so it stands for one that nothing names.
ANY_TENANT = "tenants"  # in place of an issuer
_MAX_REMEMBERED = 30_000


class MachineKey(NamedTuple):
    """Two issuers can mint the same id, so it takes both to name a machine."""

    issuer: str
    machine_id: str


class Outcome(NamedTuple):
    """What becomes of a request: the code that refuses it, or None."""

    error: str | None = None
    is_certain: bool = True


ALLOWED, UNDECIDED = Outcome(), Outcome(is_certain=False)


@dataclass(frozen=True, slots=True, eq=False)
class Machine:
    """One machine, as one verifier sees it. Its token is taken to claim whatever it needs.

    identity: with the permissions and claims that the service gives it.
    owned_claims: those that its token cannot set, or None for an API key, which can set none.
    chooses_permissions: whether the service does not limit them.
    """

    identity: MachineIdentity
    issuers: Issuers = field(repr=False)
    owned_claims: frozenset[str] | None = frozenset()
    chooses_permissions: bool = False

    def can_set(self, claim: str) -> bool:
        """Tell whether the claim's value is up to the token."""
        return self.owned_claims is not None and claim not in self.owned_claims

    def goes_by_token(self, requirement: Requirement) -> bool:
        """Tell whether the requirement asks for a claim that is up to the token."""
        return requirement.claims is not None and any(map(self.can_set, _claims_of(requirement)))

    def token_gives_values(self, confinement: Confinement) -> bool:
        """Tell whether it is up to the token which values the machine may have."""
        claim, is_tenant = confinement.source, self.issuers.is_tenant_machine(self.identity)
        return isinstance(claim, str) and self.can_set(claim) and not is_tenant

    def may_be_exempt(self, confinement: Confinement) -> bool:
        """Tell whether the machine can hold the permission that skips the confinement."""
        if (exemption := confinement.exempt_permission) is None:
            return False
        return confinement.exempts(self.identity_for(Requirement((exemption,))), self.issuers)

    def error_for(self, requirements: Iterable[Requirement]) -> str | None:
        """Return the code of the first requirement that the machine cannot meet, if any."""
        for requirement in requirements:
            if error := _error_for(self, requirement):
                return error
        return None

    def identity_for(self, requirement: Requirement) -> MachineIdentity:
        """Return the identity from the token that comes nearest to meeting the requirement."""
        if self.chooses_permissions or requirement.claims is not None:
            return _identity_claiming(self, requirement)
        return self.identity


@functools.lru_cache(_MAX_REMEMBERED)  # Many routes ask for the same.
def _error_for(machine: Machine, requirement: Requirement) -> str | None:
    error = requirement.unmet_by(machine.identity_for(requirement), machine.issuers)
    return None if error is None else error.code


def _identity_claiming(machine: Machine, requirement: Requirement) -> MachineIdentity:
    given = machine.identity
    key, permissions = MachineKey(given.issuer, given.machine_id), given.permissions
    if key.issuer == ANY_TENANT:  # The one that the requirement names, if that may be a tenant.
        is_tenant = requirement.issuer is not None and machine.issuers.is_tenant(requirement.issuer)
        issuer = str(requirement.issuer) if is_tenant else ANY_TENANT
        key = MachineKey(issuer, next(iter(requirement.machines), ANY_ID))
    if machine.chooses_permissions:
        permissions = frozenset(requirement.permissions)
    wanted = _claims_of(requirement)
    claims = {name: value for name, value in wanted.items() if machine.can_set(name)}
    return _identity(key, permissions, given.claims | claims)


def _claims_of(requirement: Requirement) -> dict[str, Any]:
    claims: dict[str, Any] = json.loads(str(requirement.claims or "{}"))
    return claims


def _identity(
    key: MachineKey, permissions: frozenset[str], custom: dict[str, Any] | None = None
) -> MachineIdentity:
    claims = {"iss": key.issuer, "sub": key.machine_id, "exp": LATEST_TIME} | (custom or {})
    return MachineIdentity(claims, json.dumps(claims).encode(), (), permissions)


class Machines:
    """What one middleware's verifier makes of each machine. This loads its registries.

    listed: the machines that a registry or `grants` name.
    is_overridden: whether the user's own `verify` decides, and so may accept any machine.
    """

    def __init__(self, authenticator: Authenticator) -> None:
        self.issuers = issuers = authenticator.issuers
        self.is_overridden = has_own_verify(authenticator.verifier)
        self.listed = {
            MachineKey(issuer, each.identity.machine_id): each
            for issuer, engine in issuers.fixed.items()
            for each in _listed_by(engine)
        }
        self._accepts_keys = not authenticator.requires_binding
        self.with_credential = functools.lru_cache(len(self.listed) + _MAX_REMEMBERED)(self._find)

    def keys(self, named_ids: Iterable[str]) -> Iterator[MachineKey]:
        """Yield the listed machines, and the named and ANY_ID for an issuer with no registry."""
        yield from self.listed
        for issuer, engine in self.issuers.fixed.items():
            if engine.trust.registry is None:
                yield from (MachineKey(issuer, each) for each in (ANY_ID, *named_ids))
        if self.issuers.tenants is not None:
            yield MachineKey(ANY_TENANT, ANY_ID)

    def _find(self, key: MachineKey, credential: str | None) -> Machine | str:
        """Return the machine, or the code with which the verifier refuses it.

        credential: what it sends. With None, it sends a token if it can, and else any of its keys,
            even an expired one: a report must not change with the date.
        """
        if self.issuers.is_tenant(key.issuer):
            return Machine(_identity(key, frozenset()), self.issuers, chooses_permissions=True)
        if (engine := self.issuers.fixed.get(key.issuer)) is None:
            return "wrong_issuer"
        listed = self.listed.get(key)
        if credential == "api_key":
            return self._with_key(listed, engine.clock())
        if key.machine_id != ANY_ID and not _may_have_token(engine, key):
            has_keys = listed is not None and listed.keys_expire_at is not None
            return self._with_key(listed, 0) if credential is None and has_keys else "not_a_machine"
        if (registry := engine.trust.registry) is not None:
            if listed is None:
                return "machine_not_allowed"
            return Machine(listed.identity, self.issuers, registry.owned_claims)
        rules = engine.rules.permissions
        return Machine(
            _identity(key, frozenset()) if listed is None else listed.identity,
            self.issuers,
            chooses_permissions=rules.reads_token and not rules.has_grants,
        )

    def _with_key(self, listed: ListedMachine | None, now: float) -> Machine | str:
        if listed is None or listed.keys_expire_at is None:
            return "unknown_api_key"
        if now >= listed.keys_expire_at:
            return "expired"
        if not self._accepts_keys:
            return "unbound_token"
        return Machine(listed.identity, self.issuers, owned_claims=None)


def _listed_by(engine: Engine) -> list[ListedMachine]:
    if engine.trust.registry is not None:
        return run(engine.trust.registry.listed_machines())
    return [
        ListedMachine(_identity(MachineKey(engine.issuer, machine_id), permissions), None)
        for machine_id, permissions in engine.rules.permissions.grants.items()
    ]


def _may_have_token(engine: Engine, key: MachineKey) -> bool:
    """Tell whether a token with this id could pass the verifier's test for a machine."""
    rules, now = engine.rules, engine.clock()
    claims = rules.provider.markers(key.machine_id) if rules.provider else {}
    claims |= {"iss": key.issuer, "sub": key.machine_id, "exp": now + 1}
    token = ParsedToken(Header(None, None, None, None), b"{}", claims, b"", b"")
    try:
        rules.apply(token, now)
    except AuthError as error:  # Its audience may be wrong, which says nothing of the id.
        return error.code != "not_a_machine" and not error._machine_auth_is_no_machine
    return True


def outcome_at_view(
    callers: Callers, machine: Machine | str, *, may_be_person: bool = False
) -> Outcome:
    """Apply what a view asks for to a machine, or to a request that has none for this reason.

    may_be_person: whether such a request may have a login. A machine that is turned away has none.
    """
    if isinstance(machine, str):
        kinds = [CallerKind.ANONYMOUS, *([CallerKind.PERSON] if may_be_person else [])]
        others = [each for each in callers if each.kind in kinds]
        if any(each.kind is CallerKind.ANONYMOUS and each.is_certain for each in others):
            return ALLOWED
        return UNDECIDED if others else Outcome(machine)
    outcome = Outcome("forbidden")  # A view for people refuses a machine with a 403 of its own.
    for caller in callers:
        if caller.kind is CallerKind.MACHINE:
            error = machine.error_for(caller.requirements)
            if error is None and caller.is_certain:
                return ALLOWED
            if outcome is not UNDECIDED:
                outcome = UNDECIDED if error is None else Outcome(error)
    return outcome
