"""Whether a revocation list names a token or its machine."""

from collections.abc import Callable

from machine_auth._common.errors import InvalidTokenError
from machine_auth._core import hints
from machine_auth._core.identity import MachineIdentity
from machine_auth._refresh.value import Source
from machine_auth._refresh.waiting import Waiting
from machine_auth.revocation import RevocationList


def refuse_if_revoked(
    source: Source[RevocationList], identity: MachineIdentity, clock: Callable[[], float]
) -> Waiting[None]:
    """Wait for the list if need be, and raise if it names the token."""
    revoked = source.peek() or (yield from source.get())
    if refusal := refusal_by(revoked, identity, clock()):
        raise refusal


def refusal_by(
    revoked: RevocationList, identity: MachineIdentity, now: float
) -> InvalidTokenError | None:
    """Return None if the list has nothing against this token."""
    if identity.machine_id in revoked.machines:
        return hints.revoked("machine", identity.machine_id)
    if (token_id := identity.token_id) is not None:
        lapses_at = revoked.tokens.get(token_id)
        if lapses_at is not None and now < lapses_at:
            return hints.revoked("token id", token_id)
    return None
