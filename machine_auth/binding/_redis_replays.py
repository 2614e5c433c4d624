"""Remembers used DPoP proofs in Redis, for a fleet. docs/upgrading.md has the stored format."""

import math
import secrets
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass

from machine_auth._calls.workers import MAX_WAITING, Dequeued, WorkerPool
from machine_auth._common import options
from machine_auth._common.concurrency import Deadline
from machine_auth._common.errors import LoadError
from machine_auth._common.stopwatch import Stopwatch
from machine_auth._refresh.value import as_load_error
from machine_auth._refresh.waiting import Wait, Waiting, shared_future
from machine_auth.binding._replays import unavailable
from machine_auth.revocation import RevocationStoreError

MAX_PROOFS = 1_000_000
_KEY = "{machine_auth}:v1:proofs"
# A proof is kept for this many seconds past its expiry, for servers whose clocks disagree.
_MARGIN = 30
_TIMEOUT = 2  # This limits the wait in the queue, and then the call.
_FAILOVER_CHECK_INTERVAL = 1

# The script returns one of these, or 0 for a proof that is already there.
_ADDED = 1
_FULL = -1
_ADDED_BY_LOST_CALL = -2
_MARKS = 1_000_000
# ARGV is the proof's id, the seconds to keep it, the limit on proofs, and a random mark.
#
# The proofs are in one sorted set, scored by expiry. Keys with an expiry would not do, because
# Redis may evict those, and a proof could then pass twice.
#
# A client sends a command again if its reply is lost, and would then find its own entry. So the
# mark goes in the score, as millionths of a second. A replay can get the same mark by chance, so a
# match does not justify accepting a proof. It only stops us calling the proof a replay.
#
# At maxmemory, Redis refuses only a script's first write. So ZADD comes first, where it can be
# refused, and uses pcall, so that expired proofs are still removed afterwards to make room.
_ADD_SCRIPT = f"""
local now, mark, added = redis.call('TIME')[1], tonumber(ARGV[4]), {_FULL}
if redis.call('ZCOUNT', KEYS[1], now, '+inf') < tonumber(ARGV[3]) then
    local score = string.format('%.6f', now + ARGV[2] - mark / {_MARKS})
    added = redis.pcall('ZADD', KEYS[1], 'NX', score, ARGV[1])
end
if added == 0 then
    -- Adding nothing reads the score, and needs no right to another command.
    local score = tonumber(redis.call('ZADD', KEYS[1], 'INCR', 0, ARGV[1]))
    if math.abs((math.ceil(score) - score) * {_MARKS} - mark) < 0.5 then
        added = {_ADDED_BY_LOST_CALL}
    end
end
local lapsed = redis.call('ZCOUNT', KEYS[1], '-inf', '(' .. now)
if lapsed > 0 then redis.call('ZREMRANGEBYRANK', KEYS[1], 0, math.min(lapsed, 1000) - 1) end
return added
"""


@dataclass(slots=True, eq=False, kw_only=True)
class _Write:
    """One proof on its way to Redis. `outcome` is set before `finished` is."""

    replay_id: bytes
    keep_seconds: int
    submitted_at: float
    finished: Future[None]
    outcome: int | LoadError | None = None


class RedisReplays(WorkerPool[_Write, int]):
    """A `ReplayStore` whose calls run on a few short-lived threads, to block no event loop."""

    def __init__(self, url_or_client: object) -> None:
        super().__init__()
        options.require_extra("redis", "redis")
        from machine_auth.revocation._redis.connection import RedisConnection

        self._connection = RedisConnection(url_or_client)
        self._deadline = Deadline(_TIMEOUT)
        self._stopwatch = Stopwatch()
        self._waiting: deque[_Write] = deque()
        self._failover_checked_at = -math.inf

    def add(self, replay_id: bytes, expires_at: float, now: float) -> Waiting[bool]:
        """Record a proof and tell whether it is new, or raise UnavailableError."""
        write = _Write(
            replay_id=replay_id,
            keep_seconds=math.ceil(expires_at - now) + _MARGIN,
            submitted_at=self._stopwatch.now(),
            finished=shared_future(),
        )
        with self.lock:
            self._waiting.append(write)
        self._start_workers()
        yield Wait(write.finished)
        if isinstance(write.outcome, LoadError):
            raise unavailable(f"could not record a DPoP proof: {write.outcome}")
        if write.outcome == _FULL:
            raise unavailable(f"Redis holds {MAX_PROOFS:,} live proofs: lower max_age")
        if write.outcome == _ADDED_BY_LOST_CALL:
            raise unavailable("Redis's reply was lost, so the DPoP proof may or may not be new")
        return write.outcome == _ADDED

    def after_fork(self) -> None:
        """Forget the parent's writes, because its threads do not exist in the child."""
        super().after_fork()
        self._waiting = deque()

    def _dequeue(self, *, has_worker: bool) -> Dequeued[_Write] | None:
        if not self._waiting:
            return None
        if self._stopwatch.now() - self._waiting[0].submitted_at > _TIMEOUT:
            late = LoadError("timed out, waiting behind other proofs")
            return Dequeued(self._waiting.popleft(), late)
        if has_worker:
            return Dequeued(self._waiting.popleft())
        if len(self._waiting) > MAX_WAITING:
            return Dequeued(self._waiting.pop(), LoadError("too many are waiting for Redis"))
        return None

    def _call(self, job: _Write) -> int | LoadError:
        try:
            return self._deadline.run(lambda: self._send(job))
        except RevocationStoreError as error:
            return LoadError(str(error))
        except BaseException as error:
            return as_load_error(error)

    def _finish(self, job: _Write, outcome: int | LoadError) -> None:
        job.outcome = outcome
        job.finished.set_result(None)

    def _reject(self, job: _Write, rejection: LoadError) -> None:
        self._finish(job, rejection)

    def _send(self, write: _Write) -> int:
        if write.submitted_at >= self._failover_checked_at + _FAILOVER_CHECK_INTERVAL:
            self._failover_checked_at = write.submitted_at
            self._connection.follow_failover()
        mark = 1 + secrets.randbelow(_MARKS - 1)  # Earlier versions' entries have the mark 0.
        arguments = (write.replay_id.hex(), write.keep_seconds, MAX_PROOFS, mark)
        return int(self._connection.send("eval", _ADD_SCRIPT, 1, _KEY, *arguments))
