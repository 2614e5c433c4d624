"""Tokens that are bound to a key of the caller's (RFC 9449)."""

from dataclasses import dataclass
from hashlib import sha256
from typing import TYPE_CHECKING

from machine_auth._common import options, urls
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import ConfigurationError
from machine_auth._http.possession import KEY_THUMBPRINT, Binding, ConfirmationMethod
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._refresh.waiting import Waiting
from machine_auth.binding._proof import ExpectedClaims, checked_proof
from machine_auth.binding._replays import MemoryReplays, ReplayStore, record_use

if TYPE_CHECKING:
    from redis import Redis, RedisCluster

_HEADER = HeaderName("DPoP")
# Under this key, the ASGI scope or the WSGI environ lists the proofs that its request has recorded.
_RECORDED_PROOFS = "machine_auth.recorded_proofs"


class DPoP(Binding):
    """Accepts tokens that are bound to the caller's key with DPoP (RFC 9449).

    Pass this to the middleware as `binding`. A token with `cnf.jkt` is then accepted only if the
    request has a new proof that is signed by that key.

    base_url: the URL at which callers reach this app, with any prefix in front of its routes.
    required: whether to refuse tokens that are not bound.
    max_age: how old a proof may be, in seconds.
    replays: a Redis URL or a synchronous Redis client, in which all workers record used proofs.
        Without it, a proof can be used once in each process.

    With Redis, each request waits for one call, for at most 2 seconds for its turn and 2 seconds
    for the call. If the store is down or full, DPoP requests get 503 `replays_unavailable`. So does
    a request whose proof reached Redis, if Redis's reply was lost. The store never drops a proof
    that could still be used. A process holds up to 250,000 proofs, and Redis up to 1,000,000. Only
    proofs that come with a valid token are stored, but one caller with a valid token can fill the
    store for everyone.

    A proof does not cover the request's query or body, and the service issues no nonces. DPoP
    cannot be combined with the middleware's `token_header`.

    If one of this library's middlewares wraps another, give both the same `replays` URL, or give it
    to the outer one only. If an ASGI middleware wraps a WSGI one, give it to the outer one only, or
    the inner one will take each proof for a replay.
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
        self._machine_auth_method = _DPoPMethod(
            base_url=str(url).rstrip("/?#"),
            required=options.flag("required", required),
            max_age=options.seconds("max_age", max_age),
            replays=replays,
        )


@dataclass(frozen=True, slots=True)
class _RecordedProof:
    store_id: int
    replay_id: bytes


class _DPoPMethod(Rebuilt, ConfirmationMethod):
    member = KEY_THUMBPRINT

    def __init__(self, *, base_url: str, required: bool, max_age: float, replays: object) -> None:
        self.required = required
        self._base_url = base_url
        self._max_age = max_age
        self._store = _replay_store(replays)
        if not isinstance(replays, str | None):
            self.forbid_copies("the Redis client in replays of DPoP", "pass its URL instead")
        # This is equal for two instances that were given the same Redis URL or client. It is not
        # the URL itself, which may hold a password, because error reporters show the environ.
        self._store_id = hash(replays) if isinstance(replays, str) else id(replays or self)

    def check(
        self, request: RequestView, thumbprint: str, token: str, now: float, leeway: float
    ) -> Waiting[None]:
        expected = ExpectedClaims(
            method=request.method(),
            base_url=self._base_url,
            path=request.path_for_proof(),
            earliest=now - self._max_age,
            latest=now + leeway,
            token_hash=sha256(token.encode()).digest(),
            thumbprint=thumbprint,
        )
        proof = checked_proof(request.header(_HEADER), expected)
        # Two of our middlewares may be nested. If they share a store, the inner one must not take
        # the outer one's record for a replay.
        recorded = request.connection().setdefault(_RECORDED_PROOFS, [])
        record = _RecordedProof(self._store_id, proof.replay_id)
        if record not in recorded:
            yield from record_use(proof, self._store, self._max_age, now)
            recorded.append(record)


def _replay_store(redis: object) -> ReplayStore:
    if redis is None:
        return MemoryReplays()
    # This is imported here, so that a service without Redis does not load it.
    from machine_auth.binding._redis_replays import RedisReplays

    return RedisReplays(redis)
