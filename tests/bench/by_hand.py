"""The fastest ASGI middleware that we could write around ryjwt, as a user might in place of ours.

It does the same job: it keeps the issuer's keys fresh, checks the signature, the issuer, the times
and that the subject is a machine, answers 401, tells the app who is calling, and adds Vary.
"""

import os
import time

import msgspec
import ryjwt

CACHE_SIZE = 1000
VARY = (b"vary", b"Authorization")


class Machine(msgspec.Struct):
    """ryjwt decodes straight into this. A field with no default is a required claim."""

    sub: str
    exp: float
    permissions: tuple[str, ...] = ()


async def refuse(send):
    headers = [(b"www-authenticate", b"Bearer"), VARY]
    await send({"type": "http.response.start", "status": 401, "headers": headers})
    await send({"type": "http.response.body"})


def ryjwt_middleware(app, has_cache):
    """Its cache does less than ours: it goes on accepting a token whose key has been withdrawn."""
    url, issuer = os.environ["MACHINE_AUTH_JWKS_URL"], os.environ["MACHINE_AUTH_ISSUER"]
    keys, cache = ryjwt.JWKSClient(url, algorithms=["RS256"], issuer=issuer), {}

    async def middleware(scope, receive, send):
        if scope["type"] == "lifespan":
            return await app(scope, receive, send)
        header = dict(scope["headers"]).get(b"authorization", b"")
        machine = cache.get(header) if has_cache else None
        if machine is None or machine.exp <= time.time():
            if not header.startswith(b"Bearer "):
                return await refuse(send)
            try:
                machine = await keys.adecode(header.removeprefix(b"Bearer "), into=Machine)
            except ryjwt.InvalidTokenError:
                return await refuse(send)
            if not machine.sub.startswith("mch_"):
                return await refuse(send)
            if has_cache:
                if len(cache) >= CACHE_SIZE:
                    cache.clear()
                cache[header] = machine

        def send_with_vary(message):  # It returns the awaitable, which saves a coroutine.
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], VARY]
            return send(message)

        scope["machine"] = machine
        await app(scope, receive, send_with_vary)

    return middleware
