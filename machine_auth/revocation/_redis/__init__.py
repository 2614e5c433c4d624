"""Revocations shared through Redis or Valkey. docs/upgrading.md gives the stored format.

Each module here uses only those above it:

- connection.py reaches the right server, and keeps passwords out of errors.
- storage.py holds the Redis keys, and the commands and scripts that read and write them.
- snapshot.py is the list in this process's memory. It does no I/O.
- reader.py brings the snapshot up to date, and reports data that Redis has lost.
"""

from datetime import datetime
from typing import TYPE_CHECKING

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth.revocation._base import RevocationList, Revocations, checked_id, lapse_time

if TYPE_CHECKING:
    from redis import Redis, RedisCluster

DEFAULT_PREFIX = "machine_auth"


class RedisRevocations(Revocations):
    """A revocation store in Redis or Valkey, which all your processes share.

    Pass this to a verifier as `revocations`. It needs the `redis` extra. Its methods block, and
    raise `RevocationStoreError` if Redis does not confirm them.

    redis: the URL of a server, a cluster's node or a Sentinel group, or a synchronous client.
    prefix: the start of every Redis key. Issuers whose ids may collide need separate prefixes.
    max_stale: for how many seconds the cached list is still used while the store is down.

    Give a client of your own a `socket_timeout`. While three earlier reads still hang, each one
    that hangs delays the next by five minutes.

    Redis holds at most 1,200,000 revoked tokens for each prefix. Past that, `revoke_token` raises
    `RevocationStoreError`. Revoke the machine instead, since machines have no limit.

    At `maxmemory`, with nothing left to evict, revoking a token fails with `RevocationStoreError`.
    Revoking or restoring a machine still works, and so do reads.

    A replica counts as down once it reports that it has lost its master. If the network fails
    silently, the replica notices only after its `repl-timeout`, which is 60 s by default.

    The full list is read at start-up, and after a gap in the change log: when the process has
    fallen 20,000 writes behind, Redis has lost data, or version 0.1 has written. Newer revocations
    take effect only when that read ends. With a long list, call the verifier's `prefetch()` at
    start-up, and keep `max_stale` above the time of a full read.

    If the host name moves to a new primary, a write that the old one refuses reconnects and is sent
    once more. A process that only reads stays with the old server for as long as that answers.

    On database 0 of a single server, a verifier needs only `GET`, `ZRANGE` and `SMEMBERS`. With
    only those, it cannot tell that a replica is cut off, and it notices an evicted key only at its
    next full read. A writer that lacks `GET` or `ZRANGE` leaves a gap in the change log with each
    write, and one that lacks `ZCOUNT` does not enforce the limit on revoked tokens.

    In a Sentinel URL, the user and password are the master's. If the sentinels have credentials of
    their own, add `?sentinel_password=...` and `sentinel_username`. The scheme `rediss+sentinel://`
    asks for TLS to both the sentinels and the master, and is untested.

    A write that Redis has not confirmed can safely be tried again.
    """

    def __init__(
        self,
        redis: "str | Redis | RedisCluster",
        *,
        prefix: str = DEFAULT_PREFIX,
        max_stale: float = 60,
    ) -> None:
        super().__init__(max_stale=max_stale)
        if {"{", "}"} & set(options.text("prefix", prefix)):
            raise ConfigurationError("prefix must hold no braces: it is put in a hash tag")
        options.require_extra("redis", "redis")
        # These are imported here, so that a service without Redis loads none of them.
        from machine_auth.revocation._redis.connection import RedisConnection
        from machine_auth.revocation._redis.reader import ListReader
        from machine_auth.revocation._redis.storage import Storage

        self._machine_auth_prefix = prefix  # to compare with MACHINE_AUTH_REDIS_PREFIX
        report_progress = self._machine_auth_poller.report_progress
        self.__storage = Storage(RedisConnection(redis), prefix, report_progress)
        self.__reader = ListReader(self.__storage, report_progress)

    def revoke_token(self, token_id: str, *, expires_at: datetime | float) -> None:
        """Revoke one token.

        token_id: the token's `jti` claim.
        expires_at: when the token expires, as a Unix time or a timezone-aware datetime. The store
            drops the entry an hour after that.
        """
        self._write("revoke_token", checked_id("token_id", token_id), lapse_time(expires_at))

    def revoke_machine(self, machine_id: str) -> None:
        """Refuse every token of a machine until the machine is restored.

        machine_id: the id of the machine.
        """
        self._write("revoke_machine", checked_id("machine_id", machine_id))

    def restore_machine(self, machine_id: str) -> bool:
        """Accept a machine's tokens again, and return whether the machine had been revoked.

        machine_id: the id of the machine.
        """
        # If the reply to the write is lost, the client sends it again, and it then changes nothing.
        # So its result alone could deny a restore that has just been made.
        was_revoked = self.__storage.has_machine(checked_id("machine_id", machine_id))
        return self._write("restore_machine", machine_id) or was_revoked is True

    def read(self) -> RevocationList:
        """Return what is revoked. After the first call, only what has changed is read."""
        return self.__reader.read()

    def _write(self, action: str, subject: str, lapses_at: float = 0) -> bool:
        changed = self.__storage.write(action, subject, lapses_at)
        self._machine_auth_source.expire()  # This process's next request must see the write.
        return changed
