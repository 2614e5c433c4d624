"""A DPoP request through the ASGI middleware, with its token and key seen before."""

import time

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.binding import DPoP
from tests.bench.measuring import SIGNER, Rounds, usual_token
from tests.bench.per_call import ROUNDS, timed
from tests.support.calling import scope_for
from tests.support.proofs import BASE, Holder


def bound_request(jwks_url, figures):
    holder, verifier = Holder(time.time), SIGNER.verifier(jwks_url=jwks_url)
    token, key, scheme = usual_token(cnf=holder.cnf), holder.signer.key, ec.ECDSA(hashes.SHA256())
    verifier.prefetch()

    async def app(scope, receive, send):
        scope["passed"] = True

    async def serve(scopes):
        for scope in scopes:
            await protected(scope, None, None)

    def requests():
        headers = (
            [("Authorization", f"DPoP {token}"), ("DPoP", holder.proof(token))] for _ in range(300)
        )
        scopes = [scope_for("/whoami", each) for each in headers]
        started = time.perf_counter()
        assert next(serve(scopes).__await__(), None) is None
        took = time.perf_counter() - started
        assert all(scope["passed"] for scope in scopes)
        return took / len(scopes)

    protected = MachineAuthMiddleware(app, verifier, binding=DPoP(BASE))
    message = holder.proof(token).rpartition(".")[0].encode()
    signature, verify = key.sign(message, scheme), key.public_key().verify
    bare = timed(lambda _: verify(signature, message, scheme), range(300))
    run = Rounds({"dpop": requests, "bare": bare}, ROUNDS)
    print(f"A bare ES256 check takes {run.median('bare') * 1e6:.1f} µs.")
    figures.duration("DPoP request, beside the check of its proof's signature", run, "dpop")
