"""Sends commands to the right Redis server: a single one, a cluster's node, or a Sentinel master.

The revocation store and the DPoP replay store both use this. No error from here holds a password,
or the URL, which may contain one.
"""

import contextlib
import copy
import logging
from collections.abc import Iterator
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from redis import BlockingConnectionPool, Redis, RedisCluster, Sentinel, exceptions
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry
from redis.sentinel import MasterNotFoundError, SentinelConnectionPool

from machine_auth._common.clock import real_monotonic
from machine_auth._common.concurrency import Deadline, RecreatedAfterPatching
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth._common.text import one_line
from machine_auth.revocation._base import READ_TIMEOUT, RevocationStoreError

logger = logging.getLogger("machine_auth")

# A command that the server did not allow is tried again after this many seconds.
_RETRY_NOT_ALLOWED_AFTER = 60
_SENTINEL_SCHEME_SUFFIX = "+sentinel"
_SENTINEL_PORT = 26379
# This is for each sentinel. It is short, so that one read can get past several that are down.
_SENTINEL_TIMEOUT = 0.5
# A read waits only this long to learn of a failover, because requests may be waiting for the read.
_FAILOVER_CHECK_TIMEOUT = 0.15


class NotAllowedError(RevocationStoreError):
    """The server will not run this command: its ACL forbids it, or it does not know it."""


class RedisConnection(Rebuilt):
    """Sends commands, and turns every failure into a RevocationStoreError."""

    def __init__(self, url_or_client: object) -> None:
        self._router = RecreatedAfterPatching(lambda: _CommandRouter(url_or_client))
        self._router.get()  # This reports a bad URL now, and does no I/O.
        if not isinstance(url_or_client, str):
            self.forbid_copies("the Redis client of RedisRevocations", "pass its URL instead")
        self._failover_check_for_read = Deadline(_FAILOVER_CHECK_TIMEOUT)
        self._failover_check_for_write = Deadline(READ_TIMEOUT)
        self._not_allowed_until: dict[str, float] = {}

    def send(self, command: str, *args: object, **options: object) -> Any:
        """Call the redis-py method of this name, or raise RevocationStoreError."""
        router = self._router.get()
        error_class = RevocationStoreError
        try:
            return router.send(command, *args, **options)
        except MasterNotFoundError:  # Its own message shows the sentinels' passwords.
            reason = "no sentinel that could be reached knows a healthy master of the group"
        except Exception as error:  # redis-py's cluster errors do not derive from RedisError.
            reason = f"{type(error).__name__}: {error}"
            if _is_read_only(error):
                reason = f"the address leads to a read-only replica, not the primary: {reason}"
            elif _is_not_allowed(error):
                error_class = NotAllowedError
        # This is raised outside the `except`, so that it keeps no reference to redis-py's error.
        reason = self._without_passwords(reason)
        raise error_class(f"the store did not confirm: {one_line(reason, 200)}")

    def send_if_allowed(self, purpose: str, command: str, *args: object, **options: object) -> Any:
        """Like `send`, but return None if the server does not allow the command.

        `purpose` completes the log message, which is written once.
        """
        if real_monotonic() < self._not_allowed_until.get(purpose, 0):
            return None
        try:
            return self.send(command, *args, **options)
        except NotAllowedError as error:
            if purpose not in self._not_allowed_until:
                logger.info("the revocation store does not let us %s: %s", purpose, error)
            self._not_allowed_until[purpose] = real_monotonic() + _RETRY_NOT_ALLOWED_AFTER
            return None

    def follow_failover(self, *, for_writing: bool = False) -> None:
        """Ask the sentinels, if there are any, which server is the master now.

        No error would tell us of a failover, since the old master answers for ten seconds or so.
        """
        pool = self._sentinel_pool()
        if not (pool and pool.is_master):
            return
        deadline = self._failover_check_for_write if for_writing else self._failover_check_for_read
        # The master may be healthy while the sentinels are not, so a failure here is ignored. An
        # answer that comes too late still takes effect for the next command.
        with contextlib.suppress(exceptions.RedisError, LoadError):
            deadline.run(pool.get_master_address)  # If it has changed, the pool disconnects.

    def require_up_to_date(self) -> None:
        """Raise if the server is a replica that has lost its master, and so misses new writes."""
        router = self._router.get()
        if isinstance(router.client, RedisCluster):
            return  # A cluster's nodes stop serving by themselves when they are cut off.
        replication = self.send_if_allowed("check replication", "info", "replication")
        if not replication:
            return
        if replication.get("master_link_status", "up") != "up":
            raise RevocationStoreError("the store is a replica that is cut off from its master")
        router.discover_cluster()  # This needs INFO too, which we now know to be allowed.

    def _without_passwords(self, message: str) -> str:
        """Some servers quote the arguments of a command that they refuse, even those of AUTH."""
        clients = [self._router.get().client]
        if pool := self._sentinel_pool():
            clients += pool.sentinel_manager.sentinels
        for client in clients:
            if password := client.get_connection_kwargs().get("password"):
                message = message.replace(decoded(password), "***")
        return message

    def _sentinel_pool(self) -> Any:
        pool = getattr(self._router.get().client, "connection_pool", None)
        return pool if isinstance(pool, SentinelConnectionPool) else None


class _CommandRouter:
    """Holds the redis-py client in use, and changes to a cluster client when it has to.

    A URL does not say whether its server is a node of a cluster. That server is used for as long
    as it works, because the addresses that it gives for the other nodes may be out of our reach.
    """

    def __init__(self, url_or_client: object) -> None:
        if not isinstance(url_or_client, str | Redis | RedisCluster):
            raise ConfigurationError(
                "redis must be a URL or a sync redis.Redis, even in async code"
            )
        self._url = url_or_client if isinstance(url_or_client, str) else None
        self.client: Any = url_or_client if self._url is None else _client_for(self._url)
        self._cluster: RedisCluster | None = None
        self._has_looked_for_cluster = False

    def send(self, command: str, *args: object, **options: object) -> Any:
        client = self.client
        try:
            return _send_or_reconnect(client, command, *args, **options)
        except exceptions.AskError:  # This includes MOVED. Our keys are on another node.
            if self._url is None or client is self._cluster:
                raise
            self._cluster = self._cluster or _cluster_client_for(self._url)
        except (exceptions.ConnectionError, exceptions.TimeoutError):
            if self._cluster is None or client is self._cluster:
                raise
        result = getattr(self._cluster, command)(*args, **options)
        self.client = self._cluster
        return result

    def discover_cluster(self) -> None:
        """Learn of the other nodes once, while the URL's own node is there to name them."""
        if self._url is None or self._has_looked_for_cluster:
            return
        self._has_looked_for_cluster = True
        with contextlib.suppress(exceptions.RedisError, exceptions.RedisClusterException):
            if self.client.info("cluster").get("cluster_enabled"):
                self._cluster = _cluster_client_for(self._url)


def decoded(value: str | bytes) -> str:
    """Return a reply as text. A user's client may or may not have `decode_responses` set."""
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _is_not_allowed(error: Exception) -> bool:
    # An unknown command is a plain ResponseError. So is BUSY, which only means that a script is
    # taking long.
    is_refusal = type(error) in (exceptions.NoPermissionError, exceptions.ResponseError)
    return is_refusal and not str(error).startswith("BUSY")


def _send_or_reconnect(client: Any, command: str, *args: object, **options: object) -> Any:
    """Call the client's method. If a replica refuses, call it once more on a new connection.

    Hosted services fail over by moving the host name to a new primary. Open connections stay with
    the old primary, which is now a replica, and only a new connection looks the name up again.

    A second try is safe even for a DPoP proof, which must be recorded only once. A replica refuses
    every write in a script, so the first try has changed nothing.
    """
    try:
        return getattr(client, command)(*args, **options)
    except exceptions.ResponseError as error:
        # With `replica-serve-stale-data no`, a replica says MASTERDOWN until it has caught up.
        is_replica = _is_read_only(error) or isinstance(error, exceptions.MasterDownError)
        # A cluster's client has a pool for each node, and finds the primary by itself.
        if not is_replica or not isinstance(client, Redis):
            raise
    with _reconnected(client) as reconnected:
        return getattr(reconnected, command)(*args, **options)


def _is_read_only(error: Exception) -> bool:
    """Tell whether a replica refused a write. Redis 6.2 wraps that in a general script error."""
    return isinstance(error, exceptions.ReadOnlyError) or "-READONLY " in str(error)


@contextlib.contextmanager
def _reconnected(client: Any) -> Iterator[Any]:
    """Yield a client whose next command reconnects. No other thread's command is cut off."""
    if client.connection:  # It was made with single_connection_client=True.
        with client.single_connection_lock:
            client.connection.disconnect()
        yield client
        return
    pool = client.connection_pool
    # Another thread may put an old connection back at any moment, so we hold on to one of our own.
    # Redis.client() does that too, but it fails for a subclass that has its own constructor.
    pinned = copy.copy(client)
    pinned.auto_close_connection_pool = False
    pinned.connection = pool.get_connection()
    with contextlib.closing(pinned):
        pinned.connection.disconnect()
        # A blocking pool cannot close its idle connections without a race with other threads.
        # Its old connections are replaced one at a time, by the writes that they fail.
        if not isinstance(pool, BlockingConnectionPool):
            pool.disconnect(inuse_connections=False)
        yield pinned


def _client_for(url: str) -> Any:
    """Return a client for one server, or for a Sentinel group's master. This does no I/O."""
    try:
        # A Sentinel URL may list several IPv6 hosts, whose brackets `urlsplit` would refuse.
        parts = urlsplit(url.replace("[", "%5B").replace("]", "%5D"))
        # An unescaped / ? or # in a password would turn part of it into the host that we report.
        if "@" not in parts.path + parts.query + parts.fragment:
            if parts.scheme.endswith(_SENTINEL_SCHEME_SUFFIX):
                return _sentinel_client_for(parts)
            return Redis.from_url(url, **_client_options(READ_TIMEOUT, retries=1))
    except (ValueError, TypeError):
        pass  # The error is dropped, because its message may quote the password.
    raise ConfigurationError(
        "the Redis URL is not valid: write redis://[user:password@]host:port/db (or rediss://, "
        "unix://), or redis+sentinel://[user:password@]host:port,host:port/group/db, and "
        "percent-encode special characters in the password"
    )


def _cluster_client_for(url: str) -> RedisCluster:
    """Ask the node at this URL for the others, and return a client for them all."""
    options = _client_options(READ_TIMEOUT, retries=1)
    cluster: RedisCluster = RedisCluster.from_url(url, require_full_coverage=False, **options)
    return cluster


def _sentinel_client_for(url: SplitResult) -> Any:
    """Return a client for the master of the group, or raise ValueError for a bad URL."""
    credentials, at_sign, hosts = url.netloc.rpartition("@")
    group, _, database = url.path.removeprefix("/").partition("/")
    if not group or not (database or "0").isdecimal():
        raise ValueError

    # redis-py has no Sentinel URLs. It reads the rest from a plain URL with a placeholder host.
    scheme = url.scheme.removesuffix(_SENTINEL_SCHEME_SUFFIX)
    untyped_parse_url: Any = parse_url
    for_master = untyped_parse_url(
        f"{scheme}://{credentials}{at_sign}master/{database}?{url.query}"
    )
    del for_master["host"]
    if for_master.pop("connection_class", None):  # The scheme is rediss.
        for_master["ssl"] = True

    # The sentinels share the master's TLS options, but have credentials of their own.
    for_sentinels = {name: value for name, value in for_master.items() if name.startswith("ssl")}
    for name in ("username", "password"):
        for_sentinels[name] = for_master.pop(f"sentinel_{name}", None)

    untyped_sentinel: Any = Sentinel
    sentinels = untyped_sentinel(
        [_sentinel_address(host) for host in hosts.split(",")],
        sentinel_kwargs=_client_options(_SENTINEL_TIMEOUT, retries=0) | for_sentinels,
    )
    master_options = _client_options(READ_TIMEOUT, retries=1) | for_master
    return sentinels.master_for(unquote(group), **master_options)


def _sentinel_address(host_and_port: str) -> tuple[str, int]:
    parts = urlsplit("//" + unquote(host_and_port))
    if not parts.hostname:
        raise ValueError
    return parts.hostname, parts.port or _SENTINEL_PORT


def _client_options(timeout: float, *, retries: int) -> dict[str, Any]:
    """One retry is enough to replace a connection that a restart of the server has broken."""
    retry = Retry(NoBackoff(), retries)
    return {"socket_timeout": timeout, "socket_connect_timeout": timeout, "retry": retry}
