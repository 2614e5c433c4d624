"""Each source, made through the public API, with a simulated server behind it.

`request` returns the name of the credential that was accepted, or None.
"""

import functools
import itertools
from urllib.parse import parse_qs

import httpx

from machine_auth import (
    MachineRegistry,
    MultiIssuerVerifier,
    RemoteKeys,
    StaticKeys,
    Tenants,
    Verifier,
)
from machine_auth.client import MachineTokenAuth, Token, TokenRequestError
from machine_auth.introspection import OAuthIntrospection
from machine_auth.revocation import RevocationList, Revocations, RevocationStoreError
from tests.simulation.server import CREDENTIALS, ServerError
from tests.support.registries import keys
from tests.support.tenants import issuer_of
from tests.support.tokens import ISSUER, LATER, Signer, aoutcome


@functools.cache
def token_of(key="a", issuer=ISSUER, **claims):
    return Signer(key, alg="ES256", issuer=issuer).token(exp=LATER, **claims)


@functools.cache
def jwk_of(key):
    return Signer(key, alg="ES256").jwk()


def client_for(answer):
    def respond(request):
        try:
            return httpx.Response(200, json=answer(request))
        except ServerError as error:
            return httpx.Response(503, headers={"Retry-After": str(error.retry_after)})

    return httpx.Client(transport=httpx.MockTransport(respond), trust_env=False)


class Source:
    lifetime, max_stale, time_limit, max_backoff = 20, 40, 3, 30
    cooldown = None  # between loads that an unknown credential causes
    unknown_per_second = None  # only where each credential has calls of its own
    expiry_margin, loads_never_overlap = 0, False
    longest_hang = 1.5  # in time limits, or None for a call that can be aborted
    retry_afters = (0, 0, 7, 45)

    def __init__(self, server, max_stale):
        self.max_stale = max_stale
        self.connect(server)

    async def request(self, name):
        return name if await aoutcome(self.verifier, self.token(name)) == "ok" else None


class Keys(Source):
    cooldown, longest_hang = 5, None
    token = staticmethod(token_of)

    def connect(self, server):
        keys = RemoteKeys(
            ISSUER,
            ttl=self.lifetime,
            max_stale=self.max_stale,
            timeout=self.time_limit,
            client=client_for(lambda _: {"keys": [jwk_of(n) for n in sorted(server.call())]}),
        )
        self.verifier = Verifier(ISSUER, keys=keys)


class Store(Revocations):
    revoke_token = revoke_machine = restore_machine = None

    def read(self):
        try:
            revoked = {*CREDENTIALS, "junk"} - self.server.call()
        except ServerError:
            raise RevocationStoreError("the store is down") from None
        return RevocationList({}, {f"mch_{name}" for name in revoked})


class Revoked(Source):
    lifetime, max_stale, time_limit, max_backoff = 1.25, 8, 2, 1
    retry_afters = (0,)

    def connect(self, server):
        store = Store(max_stale=self.max_stale)
        store.server = server
        self.verifier = Verifier(ISSUER, keys=StaticKeys(jwk_of("a")), revocations=store)

    def token(self, name):
        return token_of(sub=f"mch_{name}")


class ListedTenants(Source):
    cooldown, longest_hang, retry_afters = 5, 4, (0,)
    loads_never_overlap = True

    def connect(self, server):
        tenants = Tenants(
            lambda: dict.fromkeys(map(issuer_of, server.call())),
            lambda issuer, _: Verifier(issuer, keys=StaticKeys(jwk_of("a"))),
            ttl=self.lifetime,
            max_stale=self.max_stale,
            timeout=self.time_limit,
        )
        self.verifier = MultiIssuerVerifier(tenants=tenants)

    def token(self, name):
        return token_of(issuer=issuer_of(name))


class ListedMachines(Source):
    max_backoff, longest_hang, retry_afters = Source.lifetime, 4, (0,)
    loads_never_overlap = True

    def connect(self, server):
        def load():
            return {"machines": {f"mch_{n}": {"api_keys": keys(n)} for n in server.call()}}

        registry = MachineRegistry(
            load, ttl=self.lifetime, max_stale=self.max_stale, timeout=self.time_limit
        )
        self.verifier = Verifier(ISSUER, keys=StaticKeys(jwk_of("a")), registry=registry)

    def token(self, name):
        """Half of the machines send an API key, which is their name."""
        return name if name in CREDENTIALS[::2] else token_of(sub=f"mch_{name}")


class Introspected(Source):
    unknown_per_second, longest_hang = 1, None

    def connect(self, server):
        def answer(request):
            (token,) = parse_qs(request.content.decode())["token"]
            name, _, number = token.partition("-")
            about = name if number or name in CREDENTIALS else "test"
            return {"active": about in server.call(about), "sub": "mch_cron"}

        introspection = OAuthIntrospection(
            "api",
            "secret",
            url=ISSUER,
            ttl=self.lifetime,
            max_stale=self.max_stale,
            timeout=self.time_limit,
            unknown_per_second=self.unknown_per_second,
            client=client_for(answer),
        )
        self.numbers = itertools.count()
        self.verifier = Verifier(ISSUER, keys=StaticKeys(jwk_of("a")), introspection=introspection)

    def token(self, name):
        return f"junk-{next(self.numbers)}" if name == "junk" else name


class CallersToken(Source):
    lifetime, expiry_margin, max_stale, time_limit = 60, 3, 0, 30

    def connect(self, server):
        def mint():
            name = f"token-{len(server.calls)}"
            server.valid = frozenset([name])
            try:
                server.call()
            except ServerError as error:
                raise TokenRequestError("no token", retry_after=error.retry_after) from None
            return Token(name, self.lifetime)

        self.auth = MachineTokenAuth(mint)

    async def request(self, name):
        try:
            return await self.auth.atoken()
        except TokenRequestError:
            return None


SOURCES = {
    "keys": Keys,
    "revocations": Revoked,
    "tenants": ListedTenants,
    "registry": ListedMachines,
    "introspection": Introspected,
    "caller": CallersToken,
}
