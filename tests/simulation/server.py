"""The server behind a source. It keeps a record of each call, which the rules are checked by."""

import math
from dataclasses import dataclass

# The first is never withdrawn.
CREDENTIALS = ["a", "b", "c", "d"]


class ServerError(Exception):
    def __init__(self, retry_after=0):
        self.retry_after = retry_after


@dataclass(eq=False)
class Call:
    started_at: float
    load_started_at: float  # earlier, if the load has waited for one that timed out
    requested_by: object
    deadline: float
    about: str | None  # the one token, in introspection
    is_faulty: bool  # the server fails or hangs
    retry_after: float
    valid: frozenset  # what was valid when the call began
    ended_at: float = math.inf
    is_answered: bool = False
    is_dropped: bool = False  # its connection did not survive a freeze
    thawed_at: float | None = None  # if a freeze interrupted it
    was_awaited: bool = False  # some request was under way during that freeze

    @property
    def has_succeeded(self):
        return self.is_answered and self.ended_at <= self.deadline

    @property
    def is_late(self):
        return self.thawed_at is not None and self.thawed_at > self.deadline + 1

    @property
    def settled_at(self):
        """When the library has stopped waiting for it, if no freeze came between."""
        return min(self.ended_at, self.deadline)


class Server:
    """Its `mode` is healthy, slow, failing or hung. A slow one answers within the time limit."""

    def __init__(self, process, time_limit, longest_hang):
        self.process, self.random = process, process.random
        self.time_limit, self.longest_hang, self.on_call = time_limit, longest_hang, None
        self.mode, self.retry_after, self.calls = "healthy", 0, []
        self.valid = frozenset(CREDENTIALS)

    @property
    def is_healthy(self):
        return self.mode in ("healthy", "slow")

    def withdraw_or_restore(self, name):
        self.valid ^= {name}

    def call(self, about=None):
        """Return what is valid. This runs on one of the library's threads."""
        now, mode = self.process.now, self.mode
        load_started_at = now if about else self.process.current.load_started_at
        call = Call(
            started_at=now,
            load_started_at=load_started_at,
            requested_by=self.process.current.request,
            deadline=load_started_at + self.time_limit,
            about=about,
            is_faulty=not self.is_healthy,
            retry_after=self.retry_after if mode == "failing" else 0,
            valid=self.valid,
        )
        self.on_call(call)
        self.calls.append(call)
        is_slow = mode == "slow"
        self.process.block(self.random.uniform(1.1, 1.8) if is_slow else self.random.random() / 9)
        if mode == "hung" or call.is_dropped:
            self.hang(call)
        call.ended_at = self.process.now
        if call.is_faulty or call.is_dropped:
            raise ServerError(call.retry_after)
        call.is_answered = True
        return call.valid

    def hang(self, call):
        if self.longest_hang is None:  # The library closes the connection when the time is up.
            self.process.block(self.time_limit, lambda: self.process.now > call.deadline)
        else:
            self.process.block(self.time_limit * self.random.uniform(1, self.longest_hang))

    def interrupt_calls(self, frozen_at, *, drops_connections):
        """Note a freeze that has just ended."""
        for call in self.calls[-30:]:
            if frozen_at <= call.settled_at:
                call.thawed_at = self.process.now
                call.was_awaited |= bool(self.process.requests)
                call.is_dropped |= drops_connections and call.ended_at == math.inf
