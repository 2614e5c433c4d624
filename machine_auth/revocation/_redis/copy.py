"""The lists as they stood at one stamp, and how the change log moves them on. No I/O."""

from dataclasses import dataclass, field, replace

from machine_auth.revocation._redis.stored import NO_STAMP, Change
from machine_auth.revocation._redis.table import Draft, TokenTable

_SWEPT_PER_READ = 25_000
_STAMPS_REMEMBERED = 1000


@dataclass(frozen=True, slots=True, kw_only=True)
class Copy:
    """It never changes, so readers need no lock: whichever finishes last leaves a true copy."""

    stamp: str = NO_STAMP
    earlier_stamps: tuple[str, ...] = ()
    head: Change | None = None  # the last entry that we saw in the log
    tokens: TokenTable = field(default_factory=TokenTable)
    machines: frozenset[str] = frozenset()
    last_to_lapse: tuple[float, str] | None = None  # kept until Redis has been tidied
    swept_at: float = 0
    next_to_sweep: int = 0

    @property
    def position(self) -> int:
        """Where to go on reading the log."""
        return self.head.position if self.head else 0

    def history(self) -> tuple[str, ...]:
        """Return the latest stamps, this one included."""
        return (*self.earlier_stamps, self.stamp)[-_STAMPS_REMEMBERED:]

    def moved_on(self, changes: list[Change], goal: str) -> "Copy | None":
        """Apply the changes that follow from our stamp. Return None if they miss the stamp `goal`.

        A write that is not in the log breaks the chain of stamps, and so does a log that has been
        cut or lost.
        """
        stamp, chain = self.stamp, []
        for change in changes:
            if change.previous == stamp:
                stamp = change.stamp
                chain.append(change)
        if goal != self.stamp and all(change.stamp != goal for change in chain):
            return None
        if not chain:
            return self
        tokens = [(each.subject, each.lapses_at) for each in chain if each.action == "revoke_token"]
        draft = Draft(self.tokens)
        draft.put(tokens)
        machines = self.machines
        if actions := last_actions(chain):
            revoked = {name for name, action in actions.items() if action == "revoke_machine"}
            machines = machines.difference(actions) | revoked
        return replace(
            self,
            stamp=stamp,
            earlier_stamps=self.history(),
            head=chain[-1],
            tokens=draft.table(),
            machines=machines,
            last_to_lapse=latest(self.last_to_lapse, tokens),
        )

    def swept(self, now: float) -> "Copy":
        """Drop lapsed tokens: all from a short list, and from a long one within a minute."""
        draft = Draft(self.tokens)
        next_to_sweep = draft.sweep(now, self.next_to_sweep, _SWEPT_PER_READ)
        swept_at = max(now, self.swept_at)
        return replace(self, tokens=draft.table(), swept_at=swept_at, next_to_sweep=next_to_sweep)


def last_actions(changes: list[Change]) -> dict[str, str]:
    """Return what was last done to each machine."""
    return {each.subject: each.action for each in changes if each.action != "revoke_token"}


def latest(
    so_far: tuple[float, str] | None, tokens: list[tuple[str, float]]
) -> tuple[float, str] | None:
    """Return the lapse time and id of the token that lapses last."""
    candidates = [(lapses_at, token_id) for token_id, lapses_at in tokens]
    return max([*candidates, so_far] if so_far else candidates, default=None)
