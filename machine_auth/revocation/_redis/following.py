"""Keeps a copy in step with Redis: by the change log, and after a gap by a whole read."""

import time
from dataclasses import replace

from machine_auth.revocation._base import MAX_LEEWAY, RevocationList
from machine_auth.revocation._redis.copy import Copy, latest
from machine_auth.revocation._redis.losses import report_losses
from machine_auth.revocation._redis.stored import Change, Stored
from machine_auth.revocation._redis.table import Draft, TokenTable

_CLOCK_ERROR = MAX_LEEWAY  # what an entry's margin leaves for clocks that disagree


class Follower:
    """Any number of threads may read at once."""

    def __init__(self, stored: Stored) -> None:
        self._stored = stored
        self._copy: Copy | None = None

    def read(self) -> RevocationList:
        """Return the lists as they are now, or raise RevocationStoreError."""
        stored, before, now = self._stored, self._copy, time.time()
        stored.link.follow_failover()
        # The stamp is read after this, so that the log will explain any restore that it finds.
        missing_token, missing_machine = self._spot_check(before, now)
        stamp = stored.stamp()
        stored.link.require_current()
        copy = before and self._moved_on(before, stamp)[0]
        if (
            copy is None
            or missing_token
            or missing_machine in copy.machines
            or now < copy.swept_at - _CLOCK_ERROR  # the clock has gone back, so we swept too soon
        ):
            copy = self._read_whole(before or Copy(), now)
        copy = copy.swept(now)
        if copy.last_to_lapse and copy.last_to_lapse[0] + 1 <= now and stored.tidy():
            copy = replace(copy, last_to_lapse=None)
        self._copy = copy
        return RevocationList(copy.tokens, copy.machines)

    def _spot_check(self, copy: Copy | None, now: float) -> tuple[str | None, str | None]:
        """Look for one token and one machine of ours, since an evicted key changes no stamp."""
        lapses_at, token_id = (copy and copy.last_to_lapse) or (0, "")
        machine_id = next(iter(copy.machines), None) if copy else None
        is_live = lapses_at > now + _CLOCK_ERROR
        return (
            token_id if is_live and self._stored.lacks_token(token_id) else None,
            machine_id if machine_id and self._stored.lacks_machine(machine_id) else None,
        )

    def _moved_on(self, copy: Copy, goal: str) -> tuple[Copy | None, list[Change]]:
        changes = [] if goal == copy.stamp else self._stored.changes_from(copy.position)
        return copy.moved_on(changes, goal), changes

    def _read_whole(self, before: Copy, now: float) -> Copy:
        """Read into the earlier copy, so that a long list is never in memory twice."""
        stored = self._stored
        head, stamp = stored.last_change(), stored.stamp()
        tokens, unseen, last_to_lapse = Draft(before.tokens), Draft(before.tokens), None
        for page in stored.token_pages():
            tokens.put(entry for entry in page if entry[1] > now)
            unseen.drop(token_id for token_id, _ in page)
            last_to_lapse = latest(last_to_lapse, page[-1:])
            if page and page[0][1] <= now:  # the rest have lapsed
                break
        after = Copy(
            stamp=stamp,
            earlier_stamps=before.history(),
            head=head,
            tokens=tokens.table(),
            machines=frozenset(stored.machines()),
            last_to_lapse=last_to_lapse,
        )
        moved, meanwhile = self._moved_on(after, stored.stamp())
        lost_tokens = 0
        # After a further gap, an unseen token may only have moved. The next read will tell.
        if moved:
            unseen.drop(change.subject for change in meanwhile if change.action == "revoke_token")
            after, lost_tokens = self._without(moved, unseen.table(), now)
        gone = before.machines - after.machines
        changes = stored.changes_from(before.position) + meanwhile if gone else []
        report_losses(before, stamp, changes, lost_tokens, gone)
        return after

    def _without(self, copy: Copy, tokens: TokenTable, now: float) -> tuple[Copy, int]:
        """Drop these tokens, and count those that cannot have lapsed."""
        kept, live = Draft(copy.tokens), 0
        for shard in filter(None, tokens.shards):
            kept.drop(shard)
            live += sum(lapses_at > now + _CLOCK_ERROR for lapses_at in shard.values())
            self._stored.between_pages()
        return replace(copy, tokens=kept.table()), live
