"""Revocations shared through Redis or Valkey. docs/revocation.md gives the stored format."""

import contextlib
import math
import secrets
import time
from collections.abc import Callable
from datetime import datetime
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

from machine_auth._common import extras, options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.log import logger
from machine_auth._common.patching import RemadeAfterPatching
from machine_auth._common.text import one_line
from machine_auth.revocation._base import (
    READ_TIMEOUT,
    RevocationList,
    Revocations,
    RevocationStoreError,
    checked_id,
    lapse_time,
)

if TYPE_CHECKING:
    from redis import Redis, RedisCluster

DEFAULT_PREFIX = "machine_auth"
_FORMAT = "v1"

# A script runs whole, with nothing in between, and needs no other support from a cluster client.
# KEYS: stamp, tokens, machines. ARGV: new stamp, action, id, lapse time.
_WRITE = """
local changed
if ARGV[2] == 'revoke_token' then
    changed = redis.call('ZADD', KEYS[2], 'GT', ARGV[4], ARGV[3])
elseif ARGV[2] == 'revoke_machine' then
    changed = redis.call('SADD', KEYS[3], ARGV[3])
else
    changed = redis.call('SREM', KEYS[3], ARGV[3])
end
redis.call('SET', KEYS[1], ARGV[1])
"""
# Not a key expiry: Redis may evict any key that has one, which would un-revoke its tokens.
_DROP_LAPSED = "redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', redis.call('TIME')[1])"


class _Copy(NamedTuple):
    stamp: object
    revoked: RevocationList
    tidy_at: float  # when the last of its tokens lapses


class RedisRevocations(Revocations):
    """Revocations for a fleet, in Redis or Valkey. Needs the `redis` extra.

    redis: a URL, or a sync `redis.Redis` or `redis.RedisCluster`.
    prefix: starts every key. Issuers whose ids may collide need one each.
    max_stale: for how many seconds the last copy serves while the store is down.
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
        self._clients = RemadeAfterPatching(lambda: _client_for(redis))
        self._clients.get()  # a bad URL is reported now
        # The braces put all three keys in one cluster slot.
        self._keys = [f"{{{prefix}}}:{_FORMAT}:{name}" for name in ("stamp", "tokens", "machines")]
        self._last: _Copy | None = None

    def revoke_token(self, token_id: str, *, expires_at: datetime | float) -> None:
        """Refuse the token with this `jti`. The entry lapses an hour after `expires_at`."""
        self._write("revoke_token", checked_id("token_id", token_id), lapse_time(expires_at))

    def revoke_machine(self, machine_id: str) -> None:
        """Refuse every token of this machine until it is restored."""
        self._write("revoke_machine", checked_id("machine_id", machine_id))

    def restore_machine(self, machine_id: str) -> bool:
        """Accept this machine again. Return whether it had been revoked."""
        return self._write("restore_machine", checked_id("machine_id", machine_id))

    def read(self) -> RevocationList:
        """Return what is revoked. An unchanged list costs one GET."""
        # The stamp is read first, so a write that slips in between only causes one more read.
        stamp, copy = self._call(self._client.get, self._keys[0]), self._last
        if copy is None or copy.stamp != stamp:
            if copy is not None and stamp is None:
                logger.error("the revocation store has lost its data: check its persistence")
            copy = self._read_whole(stamp)
        if copy.tidy_at <= time.time():
            with contextlib.suppress(RevocationStoreError):  # a verifier may have read access only
                self._call(self._client.eval, _DROP_LAPSED, 3, *self._keys)
            copy = self._read_whole(stamp)._replace(tidy_at=math.inf)
        self._last = copy
        return copy.revoked

    @property
    def _client(self) -> Any:
        return self._clients.get()

    def _read_whole(self, stamp: object) -> _Copy:
        _, tokens_key, machines_key = self._keys
        entries = self._call(self._client.zrange, tokens_key, 0, -1, withscores=True)
        tokens = {_text(token_id): lapses_at for token_id, lapses_at in entries}
        machines = frozenset(map(_text, self._call(self._client.smembers, machines_key)))
        revoked = RevocationList(MappingProxyType(tokens), machines)
        return _Copy(stamp, revoked, max(tokens.values(), default=math.inf) + 1)

    def _write(self, action: str, subject: str, lapses_at: float = 0) -> bool:
        # Random, not a counter: a store that lost its data must never repeat an old stamp.
        arguments = (secrets.token_hex(16), action, subject, lapses_at)
        changed = self._call(
            self._client.eval, f"{_WRITE}{_DROP_LAPSED} return changed", 3, *self._keys, *arguments
        )
        self._source.expire()
        return bool(changed)

    def _call(self, command: Callable[..., Any], *args: object, **kwargs: object) -> Any:
        try:
            return command(*args, **kwargs)
        except Exception as error:  # redis-py's errors share no root with its cluster's
            reason = f"{type(error).__name__}: {error}"
        # Some servers quote the arguments of a command that they refuse, AUTH among them.
        if password := self._client.get_connection_kwargs().get("password"):
            reason = reason.replace(_text(password), "***")
        raise RevocationStoreError(f"the store did not confirm: {one_line(reason, 200)}")


def _text(value: str | bytes) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _client_for(given: object) -> Any:
    extras.require("redis", "redis")
    from redis import Redis, RedisCluster
    from redis.backoff import NoBackoff
    from redis.retry import Retry

    if isinstance(given, Redis | RedisCluster):
        return given
    if not isinstance(given, str):
        raise ConfigurationError("redis must be a URL or a sync redis.Redis, even in async code")
    try:
        parts = urlsplit(given)
        # An unescaped / ? or # in a password would turn part of it into the host that we report.
        if "@" not in parts.path + parts.query + parts.fragment:
            return Redis.from_url(
                given,
                socket_timeout=READ_TIMEOUT,
                socket_connect_timeout=READ_TIMEOUT,
                retry=Retry(NoBackoff(), 1),  # replaces a connection that a restart broke
            )
    except (ValueError, TypeError):
        pass  # the message may quote the password
    raise ConfigurationError(
        "the Redis URL is not valid: write redis://[user:password@]host:port/db (or rediss://, "
        "unix://), and percent-encode special characters in the password"
    )
