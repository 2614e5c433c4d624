"""Makes up machines that a verifier accepts, and that a route should refuse."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from machine_auth._common.errors import AuthError
from machine_auth._core.engine import Engine
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.requirements import Requirement
from machine_auth._refresh.waiting import run
from machine_auth.testing._clients import ProbeRequest
from machine_auth.testing._confined import ConfinedRequest
from machine_auth.testing._fake_issuer import FakeIssuer
from machine_auth.testing._trust import TEST_PERMISSIONS, Signer


@dataclass(frozen=True, slots=True)
class ProbeMachine:
    """What a made-up token says."""

    issuer: str
    name: str  # as `create_token` takes it, which for a preset may not be the whole id
    permissions: frozenset[str]
    claims: str  # as JSON, so that a machine can be hashed


@dataclass(frozen=True, slots=True)
class ProbedIssuers:
    """The issuers whose machines we make up, and the reason if no tenant is among them."""

    engines: Mapping[str, Engine]
    failure_reason: str | None = None

    @classmethod
    def among(cls, issuers: Issuers, named: Iterable[str]) -> Self:
        """Take the fixed issuers, the named tenants, and one tenant to stand for the others."""
        if issuers.tenants is None:
            return cls(issuers.fixed)
        try:
            listed = list(filter(issuers.is_tenant, run(issuers.tenants.issuers())))
            chosen = [*listed[:1], *(issuer for issuer in named if issuer in listed)]
            engines = [run(issuers.load_engine(issuer)) for issuer in chosen]
        except AuthError as error:
            return cls(issuers.fixed, error.hint)
        tenants = {engine.issuer: engine for engine in engines if engine is not None}
        return cls({**issuers.fixed, **tenants}, None if tenants else "no tenant is listed")


class ProbeMachines:
    """The machines that we can make up for one middleware.

    failure_reason: why there are none, unless it is the verifier's own test for a machine.
    tenant_failure_reason: why none of them is a tenant's, if the verifier has tenants.
    """

    def __init__(
        self, authenticator: Authenticator, issuers: ProbedIssuers, signers: Mapping[Engine, Signer]
    ) -> None:
        engines = self._engines = issuers.engines
        self._issuer = FakeIssuer(lambda issuer: signers[engines[str(issuer)]])
        self._authenticator = authenticator
        self._identities: dict[ProbeMachine, MachineIdentity | None] = {}
        self.tenant_failure_reason = issuers.failure_reason
        self.failure_reason = self._find_failure_reason()

    def failing_only(
        self,
        to_fail: Sequence[Requirement],
        to_meet: Sequence[Requirement],
        request: ConfinedRequest,
    ) -> tuple[ProbeMachine, ProbeRequest] | None:
        """Return a machine that meets none of `to_fail`, and the request as fitted to that machine.

        It meets as many of `to_meet`, and passes as many of the request's confinements, as can be.
        """
        best, most_met = None, -1
        for machine in self._candidates(to_fail, to_meet, request):
            identity = self._identity_of(machine)
            if identity is None or self._count_met(identity, to_fail):
                continue
            if (fitted := request.fitted_to(identity)) is None:
                continue
            met = self._count_met(identity, to_meet) + fitted.confinements_passed
            if met == len(to_meet) + len(request.to_pass):
                return machine, fitted.request
            if met > most_met:
                best, most_met = (machine, fitted.request), met
        return best

    def token_for(self, machine: ProbeMachine) -> str:
        """Return a new token, since an earlier one might expire before a large app is done."""
        claims = json.loads(machine.claims) | {TEST_PERMISSIONS: sorted(machine.permissions)}
        return self._issuer.create_token(machine.name, issuer=machine.issuer, claims=claims)

    def _candidates(
        self,
        to_fail: Sequence[Requirement],
        to_meet: Sequence[Requirement],
        request: ConfinedRequest,
    ) -> Iterator[ProbeMachine]:
        needed = frozenset(name for each in to_meet for name in each.permissions)
        holdings = [needed, *(needed - withheld for withheld in _permissions_to_withhold(to_fail))]
        if exempting := request.exempt_permissions():
            holdings += [held | exempting for held in holdings]
        own = request.own_claims()
        claims = dict.fromkeys([_claims_for(to_meet, own), _claims_for((), own), "{}"])
        named = [name for each in to_meet for name in each.machines]
        for issuer, engine in self._engines.items():
            names = [*_names_for(engine), *named]
            for choice in itertools.product(names, holdings, claims):
                yield ProbeMachine(issuer, *choice)

    def _identity_of(self, machine: ProbeMachine) -> MachineIdentity | None:
        """Return what the verifier makes of the machine's token, or None if it refuses it."""
        if machine not in self._identities:
            try:
                identity = self._authenticator.verifier.verify(self.token_for(machine))
            except Exception:  # a `check` may crash on a token without its claims
                identity = None
            self._identities[machine] = identity
        return self._identities[machine]

    def _count_met(self, identity: MachineIdentity, requirements: Iterable[Requirement]) -> int:
        issuers = self._authenticator.issuers
        return sum(each.unmet_by(identity, issuers) is None for each in requirements)

    def _find_failure_reason(self) -> str | None:
        failure_reason = None
        for issuer, engine in self._engines.items():
            for name in _names_for(engine):
                token = self.token_for(ProbeMachine(issuer, name, frozenset(), "{}"))
                try:
                    self._authenticator.verifier.verify(token)
                except AuthError as error:
                    if error.code != "not_a_machine":
                        failure_reason = error.hint
                except Exception:  # noqa: S112 - a `check` may crash on a token without its claims
                    continue
                else:
                    return None
        return failure_reason


def _names_for(engine: Engine) -> Iterator[str]:
    for prefix in engine.rules.subject_prefixes:
        yield f"{prefix}probe"
    yield from getattr(engine.rules.provider, "machines", ())  # some presets accept only those


def _permissions_to_withhold(requirements: Iterable[Requirement]) -> Iterator[frozenset[str]]:
    """Yield the sets of permissions without which a machine meets none of the requirements."""
    ways = [
        [each.permissions] if each.one_is_enough else [(name,) for name in each.permissions]
        for each in requirements
        if each.permissions
    ]
    for choice in itertools.product(*ways):
        yield frozenset(itertools.chain(*choice))


def _claims_for(requirements: Iterable[Requirement], more: Mapping[str, list[str]]) -> str:
    """Return claims that meet all the requirements, as JSON. A list meets each value in it."""
    wanted = defaultdict(list, {name: values.copy() for name, values in more.items()})
    for claims in dict.fromkeys(str(each.claims) for each in requirements if each.claims):
        for name, value in json.loads(claims).items():
            wanted[name].append(value)
    return json.dumps({name: each[0] if len(each) == 1 else each for name, each in wanted.items()})
