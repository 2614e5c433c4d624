"""All that the adapters know of a verifier, beyond its `verify` and `averify`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from machine_auth._common.copying import Counts
from machine_auth._common.errors import UnavailableError
from machine_auth._core import hints
from machine_auth._core.engine import Engine
from machine_auth._core.identity import MachineIdentity
from machine_auth._refresh.waiting import Waiting


class Directory(Protocol):
    """The tenants of a verifier. `_tenants.py` implements this."""

    def issuers(self) -> Waiting[Iterable[str]]:
        """Return the listed issuers, after loading the list unless it is cached."""

    def verifier_for(self, issuer: str) -> Waiting[object | None]:
        """Return the issuer's verifier, or None if it is not listed, or raise UnavailableError."""

    def engine_for(self, issuer: str) -> Engine | None:
        """Return the engine that has been built for an issuer, if any. This loads nothing."""


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Issuers:
    """A verifier's issuers. Keep this object, and ask it each time: do not keep its answers.

    fixed: the engine of each issuer that the verifier was made with.
    refusals: how many requests the adapters have refused, by error code.
    tenants: the issuers that come and go, if the verifier has any.
    """

    fixed: Mapping[str, Engine] = field(default_factory=dict)
    refusals: dict[str, int] = field(default_factory=Counts)
    tenants: Directory | None = None

    @staticmethod
    def of(verifier: object) -> "Issuers":
        """Return a verifier's issuers. A stand-in for a verifier has none.

        Users' tests may pass a mock, or a subclass that skips the constructor.
        """
        engines = getattr(verifier, "_machine_auth_engines", None)
        refusals = getattr(verifier, "_machine_auth_refusals", None)
        if isinstance(engines, dict) and isinstance(refusals, dict):
            return Issuers(engines, refusals, getattr(verifier, "_machine_auth_directory", None))
        return Issuers()

    def engine_for(self, issuer: str) -> Engine | None:
        """Return the issuer's engine. A user's own `verify` may accept an issuer that has none."""
        if self.tenants is not None and self.is_tenant(issuer):
            return self.tenants.engine_for(issuer)
        return self.fixed.get(issuer)

    def load_engine(self, issuer: str) -> Waiting[Engine | None]:
        """Like `engine_for`, but load the list and build a tenant's verifier if need be."""
        if self.tenants is not None and self.is_tenant(issuer):
            yield from self.tenants.verifier_for(issuer)
        return self.engine_for(issuer)

    @property
    def has_registry(self) -> bool:
        """Whether any fixed issuer has a registry, and so may accept API keys."""
        return any(engine.trust.registry is not None for engine in self.fixed.values())

    def issuer_of_api_key(self, digest: bytes, *, may_wait: bool) -> Waiting[str | None]:
        """Return the fixed issuer whose registry lists a key, or None if none does.

        Raise AuthError if several do, or if the answer depends on a list that has never loaded.
        """
        found, failure = [], None
        for issuer, engine in self.fixed.items():
            registry = engine.trust.registry
            try:
                if registry and (yield from registry.lists_key(digest, may_wait=may_wait)):
                    found.append(issuer)
            except UnavailableError as error:
                failure = error
        if len(found) > 1:
            raise hints.ambiguous_api_key(tuple(found))
        if failure is not None and not found:
            raise failure
        return found[0] if found else None

    def is_tenant(self, issuer: str) -> bool:
        """Tell whether an accepted token of this issuer, now or later, would be a tenant's."""
        return self.tenants is not None and issuer not in self.fixed

    def is_tenant_machine(self, identity: MachineIdentity) -> bool:
        """Tell whether an identity is a tenant's.

        It says so itself, through however many verifiers it was passed on. Only for one that a
        user's `verify` has made or stored by other means do we go by its issuer.
        """
        says_so = getattr(identity, "_machine_auth_is_tenant", False) is True  # It may be a mock.
        return says_so or self.is_tenant(identity.issuer)
