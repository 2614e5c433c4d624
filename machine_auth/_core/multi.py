"""Several issuers behind one verifier."""

from typing import TypeAlias

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.routing import Router
from machine_auth._core.stats import VerifierStats, combine
from machine_auth._core.verifier import Verifier, engine_of
from machine_auth._refresh.waiting import Waiting, arun, run


class MultiIssuerVerifier:
    """Hands each token to the verifier of the issuer it names. Use it wherever a Verifier goes."""

    def __init__(self, *verifiers: "Verifier | MultiIssuerVerifier") -> None:
        self._machine_auth_router = Router(
            [member for each in verifiers for member in members_of(each)]
        )

    def verify(self, token: str) -> MachineIdentity:
        """Return the machine that the token stands for, or raise AuthError."""
        member, routed = self._machine_auth_router.route(token)
        return member.verify(routed)

    async def averify(self, token: str) -> MachineIdentity:
        """Like `verify`, but never blocks the event loop."""
        member, routed = self._machine_auth_router.route(token)
        return await member.averify(routed)

    def prefetch(self) -> None:
        """Prefetch for every issuer, then raise the first failure, if there was one."""
        run(self._load())

    async def aprefetch(self) -> None:
        """Like `prefetch`, but never blocks the event loop."""
        await arun(self._load())

    def stats(self) -> VerifierStats:
        """Return totals, with each issuer's own under `issuers`. Ready means all are."""
        issuers = {
            issuer: member.stats() for issuer, member in self._machine_auth_router.members.items()
        }
        return combine(
            issuers,
            dict(self._machine_auth_router.unrouted),
            dict(self._machine_auth_router.answered),
        )

    def _load(self) -> Waiting[None]:
        failures = []
        for member in self._machine_auth_router.members.values():
            try:
                yield from engine_of(member).load()
            except AuthError as error:
                failures.append(error)
        if failures:
            raise failures[0]


AnyVerifier: TypeAlias = Verifier | MultiIssuerVerifier


def members_of(verifier: object) -> list[Verifier]:
    """Return the single-issuer verifiers behind either kind, or raise if it is neither."""
    if isinstance(verifier, Verifier):
        return [verifier]
    if isinstance(verifier, MultiIssuerVerifier):
        return list(_router_of(verifier).members.values())
    raise ConfigurationError(
        f"verifier must be a Verifier or a MultiIssuerVerifier, not {type(verifier).__name__}"
    )


def refusals_of(verifier: AnyVerifier) -> dict[str, int]:
    """Return the counts behind `stats().refusals`, for a guard to add to."""
    inside = engine_of(verifier) if isinstance(verifier, Verifier) else _router_of(verifier)
    return inside.answered


def _router_of(verifier: MultiIssuerVerifier) -> Router:
    return verifier._machine_auth_router  # noqa: SLF001 - a named accessor
