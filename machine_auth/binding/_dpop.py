"""Tokens that are bound to a key of the caller's (RFC 9449)."""

from typing import TYPE_CHECKING

from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError
from machine_auth._http.assembly import Binding
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._refresh.waiting import Waiting
from machine_auth.binding._proof import Expected, checked_proof
from machine_auth.binding._replays import MemoryReplays, Replays, spend

if TYPE_CHECKING:
    from redis import Redis, RedisCluster

_HEADER = HeaderName("DPoP")
_SPENT = "machine_auth.spent_proof"  # in the scope or the environ


class DPoP(Binding):
    """Lets a token with `cnf.jkt` in, if the request has a new proof signed by that key.

    base_url: the URL at which callers reach this app, with any prefix in front of its routes.
    required: also refuse tokens that are not bound.
    max_age: for how many seconds a proof is good.
    replays: a Redis URL or sync client, so that a proof passes once in the whole fleet.
    """

    def __init__(
        self,
        base_url: str,
        *,
        required: bool = False,
        max_age: float = 60,
        replays: "str | Redis | RedisCluster | None" = None,
    ) -> None:
        url = urls.trusted_url("base_url", base_url, allow_http=True)
        if url.query or url.fragment:
            raise ConfigurationError("base_url must have no query or fragment")
        self._machine_auth_proofs = Proofs(
            str(url).rstrip("/?#"),
            options.flag("required", required),
            options.seconds("max_age", max_age),
            replays,
        )


class Proofs:
    """What stands behind a `DPoP`."""

    def __init__(self, base_url: str, required: bool, max_age: float, replays: object) -> None:
        self.required = required
        self._base_url, self._max_age = base_url, max_age
        self._replays: Replays = MemoryReplays()
        if replays is not None:
            from machine_auth.binding._redis_replays import RedisReplays

            self._replays = RedisReplays(replays)
        # Not the URL itself, since error reporters show a request's environ.
        self._store_name = hash(replays) if isinstance(replays, str) else id(replays or self)

    def check(
        self, request: RequestView, thumbprint: str, token_hash: bytes, now: float, leeway: float
    ) -> Waiting[None]:
        """Raise unless the request has a new proof for this key and this token."""
        method, path, earliest = request.method(), request.path_as_sent(), now - self._max_age
        proof = checked_proof(
            request.header(_HEADER),
            Expected(method, self._base_url, path, earliest, now + leeway, token_hash, thumbprint),
        )
        # Two of our middlewares may be nested, and the second must not take this for a replay.
        spent = request.connection().setdefault(_SPENT, [])
        if (self._store_name, proof.name) not in spent:
            yield from spend(proof, self._replays, self._max_age, now)
            spent.append((self._store_name, proof.name))


def proofs_of(binding: DPoP) -> Proofs:
    """Return what stands behind the face."""
    return binding._machine_auth_proofs  # noqa: SLF001 - a named accessor
