"""A user's own `verify` may pass on any equal string. A bound token still needs its proof."""

import asyncio
import functools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from machine_auth import MultiIssuerVerifier, StaticKeys, Tenants, Verifier
from machine_auth.binding import DPoP
from tests.support.apps import Service
from tests.support.proofs import BASE
from tests.support.tokens import outcome


class Copies(Verifier):
    def verify(self, token):
        return super().verify("".join(token))

    async def averify(self, token):
        return await super().averify("".join(token))


class UsesAThread(Verifier):
    def verify(self, token):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(super().verify, token).result()

    async def averify(self, token):
        return await asyncio.get_running_loop().run_in_executor(None, super().verify, token)


def build(kind, signer):
    return kind(signer.issuer, keys=StaticKeys(signer.jwk()), clock=signer.clock)


@pytest.mark.parametrize("wrap", [lambda verifier: verifier, MultiIssuerVerifier])
@pytest.mark.parametrize("kind", [Copies, UsesAThread])
def test_proof_is_accepted_and_still_demanded(service, signer, holder, token, kind, wrap):
    verifier = wrap(build(kind, signer))
    service.start(verifier, binding=DPoP(BASE))
    for _ in range(2):  # the second time, the token is cached
        proof = [("DPoP", holder.proof(token))]
        assert service.request("/whoami", f"DPoP {token}", headers=proof).status == 200
        assert service.request("/whoami", f"DPoP {token}").summary == (401, "invalid_proof")
        assert service.request("/whoami", f"Bearer {token}").summary == (401, "wrong_binding")
        assert outcome(verifier, token) == "invalid_claim"


def test_another_bound_token_does_not_pass_meanwhile(plain, signer, holder, token):
    other, outcomes = signer.token(cnf=holder.cnf, jti="other"), []

    class VerifiesAnother(Verifier):
        def verify(self, token):
            outcomes.append(outcome(super(), other))
            return super().verify(token)

    plain.start(build(VerifiesAnother, signer), binding=DPoP(BASE))
    answer = plain.request("/whoami", f"DPoP {token}", headers=[("DPoP", holder.proof(token))])
    assert (answer.status, outcomes) == (200, ["invalid_claim"])


@pytest.mark.parametrize("adapter", ["asgi", "wsgi"])
def test_cache_of_the_users_own_lets_no_bound_token_past_a_plain_middleware(
    adapter, signer, holder, token
):
    class Caches(Verifier):
        verify = functools.cache(Verifier.verify)

        async def averify(self, token):
            return self.verify(token)

    verifier = build(Caches, signer)
    bound, plain = Service(adapter).start(verifier, binding=DPoP(BASE)), Service(adapter)
    proof = [("DPoP", holder.proof(token))]
    assert bound.request("/whoami", f"DPoP {token}", headers=proof).status == 200
    answer = plain.start(verifier).request("/whoami", f"Bearer {token}")
    assert answer.summary == (401, "invalid_claim")


def test_identity_of_the_users_own_lets_no_bound_token_past_a_plain_middleware(
    service, signer, token
):
    unbound = signer.verifier().verify(signer.token(sub="mch_renamed"))

    class Renames(Verifier):
        def verify(self, token):
            super().verify(token)
            return unbound

        async def averify(self, token):
            return self.verify(token)

    service.start(build(Renames, signer))
    assert service.request("/whoami", f"Bearer {signer.token()}").summary == (200, "mch_renamed")
    assert service.request("/whoami", f"Bearer {token}").summary == (401, "invalid_claim")


def test_proof_gets_no_leeway_if_no_issuer_of_the_verifier_made_the_identity(
    plain, signer, holder, token, monkeypatch
):
    elsewhere = signer.verifier()

    class AsksElsewhere(MultiIssuerVerifier):
        def verify(self, token):
            return elsewhere.verify(token)

    # With no issuer to lend its clock, the proof is held against the system's.
    monkeypatch.setattr(time, "time", signer.clock)
    plain.start(AsksElsewhere(tenants=Tenants(dict, Verifier)), binding=DPoP(BASE))
    for seconds_ahead, expected in [(0, (200, "mch_cron")), (0.5, (401, "invalid_proof"))]:
        proof = [("DPoP", holder.proof(token, iat=signer.clock() + seconds_ahead))]
        assert plain.request("/whoami", f"DPoP {token}", headers=proof).summary == expected
