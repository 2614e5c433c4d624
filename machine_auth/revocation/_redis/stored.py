"""The four keys, and each way in which they are read or written."""

import contextlib
import secrets
from collections.abc import Callable, Iterator
from typing import NamedTuple

from machine_auth.revocation._polling import RevocationStoreError
from machine_auth.revocation._redis import scripts
from machine_auth.revocation._redis.link import Link, NotAllowedError, text

NO_STAMP = "none since "  # no change follows from it, for the log has no spaces in its stamps

_FORMAT = "v1"
_PAGE = 5000  # takes Redis a few milliseconds
_READ_LOG = "read the change log"


class Change(NamedTuple):
    """One write, which took the lists from the stamp `previous` to `stamp`."""

    position: int
    stamp: str
    previous: str = "unknown"
    action: str = ""
    lapses_at: float = 0
    subject: str = ""


class Stored:
    """Needs only GET, ZRANGE and SMEMBERS to read. `between_pages` hears of a long read."""

    def __init__(self, link: Link, prefix: str, between_pages: Callable[[], None]) -> None:
        self.link = link
        self.between_pages = between_pages
        # The braces put all the keys in one cluster slot.
        names = ("stamp", "tokens", "machines", "log")
        self._keys = [f"{{{prefix}}}:{_FORMAT}:{name}" for name in names]
        self._stamp, self._tokens, self._machines, self._log = self._keys

    def write(self, action: str, subject: str, lapses_at: float) -> bool:
        """Make one change, and tell whether it added or removed an entry."""
        self.link.follow_failover(for_writing=True)
        # Random, not a counter: a store that lost its data must never repeat an old stamp.
        arguments = (secrets.token_hex(16), action, subject, lapses_at)
        try:
            changed = self.link.send("eval", scripts.WRITE, 4, *self._keys, *arguments)
        except NotAllowedError:  # an ACL may name the other three keys one by one
            changed = self.link.send("eval", scripts.WRITE, 3, *self._keys[:3], *arguments)
        if changed == scripts.FULL:
            raise RevocationStoreError(
                f"the list is full, with {scripts.MAX_TOKENS:,} revoked tokens: "
                "revoke the token's machine instead, for which there is always room"
            )
        return bool(changed)

    def tidy(self) -> bool:
        """Drop some lapsed tokens, if we may write. Tell whether that was the last of them."""
        with contextlib.suppress(RevocationStoreError):
            return bool(
                self.link.send("eval", scripts.TIDY, 3, *self._keys[:3]) < scripts.TIDY_STEP
            )
        return True

    def stamp(self) -> str:
        """Return the stamp. Before the first write, or after an eviction, make one from the log."""
        if stamp := self.link.send("get", self._stamp):
            return text(stamp)
        head = self.last_change()
        return NO_STAMP + (head.stamp if head else "")

    def last_change(self) -> Change | None:
        """Return the head of the log."""
        entries = self.link.try_to(_READ_LOG, "zrange", self._log, -1, -1, withscores=True)
        return _change(*entries[0]) if entries else None

    def changes_from(self, position: int) -> list[Change]:
        """Return what the log still holds, from this position on."""
        changes: list[Change] = []
        options = {"byscore": True, "offset": 0, "num": _PAGE, "withscores": True}
        while True:
            page = self.link.try_to(_READ_LOG, "zrange", self._log, position, "+inf", **options)
            changes += [_change(*entry) for entry in page or ()]
            if not page or len(page) < _PAGE:
                return changes
            position = changes[-1].position + 1
            self.between_pages()

    def token_pages(self) -> Iterator[list[tuple[str, float]]]:
        """Yield the tokens, counting from the last to lapse.

        Entries leave only at the other end, so a write can make us repeat one, but not miss one
        that it left alone.
        """
        end = -1
        while True:
            page = self.link.send("zrange", self._tokens, end - _PAGE + 1, end, withscores=True)
            yield [(text(token_id), lapses_at) for token_id, lapses_at in page]
            if len(page) < _PAGE:
                return
            end -= _PAGE
            self.between_pages()

    def machines(self) -> set[str]:
        """Return the revoked machines."""
        found: set[str] = set()
        cursor = 0
        while page := self.link.try_to("scan", "sscan", self._machines, cursor, count=_PAGE):
            cursor, members = page
            found.update(map(text, members))
            if not cursor:
                return found
            self.between_pages()
        return set(map(text, self.link.send("smembers", self._machines)))

    def lacks_token(self, token_id: str) -> bool:
        """Tell whether the token is known not to be listed."""
        scores = self.link.try_to("look a token up", "zmscore", self._tokens, [token_id])
        return bool(scores == [None])

    def lacks_machine(self, machine_id: str) -> bool:
        """Tell whether the machine is known not to be listed."""
        found = self.link.try_to("look a machine up", "sismember", self._machines, machine_id)
        return bool(found == 0)


def _change(entry: str | bytes, position: float) -> Change:
    try:
        stamp, previous, action, lapses_at, subject = text(entry).split(" ", 4)
        return Change(int(position), stamp, previous, action, float(lapses_at), subject)
    except ValueError:
        return Change(int(position), "unreadable")  # it follows nothing, so it makes a gap
