"""From a URL to a client. No error quotes the URL, which may hold a password."""

from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from redis import Redis, RedisCluster, Sentinel
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from machine_auth._common.errors import ConfigurationError
from machine_auth.revocation._polling import READ_TIMEOUT

_SENTINEL = "+sentinel"
_SENTINEL_PORT = 26379
_SENTINEL_TIMEOUT = 0.5  # so that one read can get past several that are down


def client_at(url: str) -> Any:
    """Return a client for one server, or for a Sentinel group's master. Does no I/O."""
    try:
        parts = urlsplit(url.replace("[", "%5B").replace("]", "%5D"))  # it may list IPv6 hosts
        # An unescaped / ? or # in a password would turn part of it into the host that we report.
        if "@" not in parts.path + parts.query + parts.fragment:
            if parts.scheme.endswith(_SENTINEL):
                return _master_of_group(parts)
            return Redis.from_url(url, **_limits(READ_TIMEOUT, retries=1))
    except (ValueError, TypeError):
        pass  # the message may quote the password
    raise ConfigurationError(
        "the Redis URL is not valid: write redis://[user:password@]host:port/db (or rediss://, "
        "unix://), or redis+sentinel://[user:password@]host:port,host:port/group/db, and "
        "percent-encode special characters in the password"
    )


def cluster_at(url: str) -> RedisCluster:
    """Ask the node at this URL for the others, and return a client for them all."""
    limits = _limits(READ_TIMEOUT, retries=1)
    cluster: RedisCluster = RedisCluster.from_url(url, require_full_coverage=False, **limits)
    return cluster


def _limits(timeout: float, *, retries: int) -> dict[str, Any]:
    retry = Retry(NoBackoff(), retries)  # one replaces a connection that a restart broke
    return {"socket_timeout": timeout, "socket_connect_timeout": timeout, "retry": retry}


def _master_of_group(parts: SplitResult) -> Any:
    credentials, at, hosts = parts.netloc.rpartition("@")
    group, _, database = parts.path.removeprefix("/").partition("/")
    if not group or not (database or "0").isdecimal():
        raise ValueError
    scheme = parts.scheme.removesuffix(_SENTINEL)
    parse: Any = parse_url
    given = parse(f"{scheme}://{credentials}{at}master/{database}?{parts.query}")
    del given["host"]
    if given.pop("connection_class", None):
        given["ssl"] = True
    for_sentinels = {name: value for name, value in given.items() if name.startswith("ssl")}
    for name in ("username", "password"):
        for_sentinels[name] = given.pop(f"sentinel_{name}", None)
    watch: Any = Sentinel
    sentinels = watch(
        [_address(host) for host in hosts.split(",")],
        sentinel_kwargs=_limits(_SENTINEL_TIMEOUT, retries=0) | for_sentinels,
    )
    return sentinels.master_for(unquote(group), **_limits(READ_TIMEOUT, retries=1) | given)


def _address(host: str) -> tuple[str, int]:
    parts = urlsplit("//" + unquote(host))
    if not parts.hostname:
        raise ValueError
    return parts.hostname, parts.port or _SENTINEL_PORT
