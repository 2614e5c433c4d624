"""The issuers and callers of `combined_apps`, and what the service owes each of them."""

import contextlib
import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import httpx
import jwt
import requests
import trustme

from machine_auth.revocation import RedisRevocations
from tests.support.clocks import eventually
from tests.support.combined_apps import partners_caller
from tests.support.http_server import reply
from tests.support.opaque import OpaqueIssuer
from tests.support.proofs import Holder, hash_of, thumbprint_of
from tests.support.tokens import LATER, Signer

ADMITTED, ANONYMOUS = (200, "mch_cron"), (200, None)
BOTH = ["read", "write"]


def summary(response):
    body = response.json()
    return response.status_code, body.get("code") or body.get("machine")


class World(contextlib.ExitStack):
    """Clerk is our issuer, and the partner speaks OAuth. Each has JWTs and opaque tokens."""

    def __init__(self, valkey):
        super().__init__()
        self.numbers, self.holder = itertools.count(), Holder(time.time)
        self.revocations = RedisRevocations(valkey.url)
        self.ours = self.enter_context(OpaqueIssuer("clerk", time.time))
        self.partner = self.enter_context(OpaqueIssuer("oauth", time.time))
        for issuer in (self.ours, self.partner):
            issuer.signer = Signer(issuer.kind, issuer=issuer.url)
            issuer.routes["/.well-known/jwks.json"] = reply({"keys": [issuer.signer.jwk()]})
        self.partner.routes["/token"] = self.grant
        self.client = self.enter_context(httpx.Client(timeout=30, headers={"Connection": "close"}))
        self.given = {"ours": self.ours.url, "partner": self.partner.url, "redis": valkey.url}
        self.given["known_token"] = self.opaque(self.ours)

    def jwt(self, issuer, **claims):
        return issuer.signer.token(exp=LATER, **claims)

    def opaque(self, issuer, sub="mch_cron", jti="token-1", **claims):
        if issuer is self.ours:
            return issuer.mint(str(next(self.numbers)), subject=sub, id=jti, claims=claims)
        token = f"pt_{next(self.numbers)}"
        issuer.live[token] = {"sub": sub, "jti": jti, **claims}
        return token

    def grant(self, handler):
        jwk = jwt.get_unverified_header(handler.headers["DPoP"])["jwk"]
        members = {name: jwk[name] for name in ("crv", "kty", "x", "y")}
        cnf = {"jkt": hash_of(json.dumps(members, separators=(",", ":")))}
        token = self.opaque(self.partner, cnf=cnf)
        reply({"access_token": token, "token_type": "DPoP", "expires_in": 3600})(handler)

    def proving(self, token, url, method="GET"):
        proof = self.holder.proof(token, htu=url, htm=method)
        return {"Authorization": f"DPoP {token}", "DPoP": proof}

    def ask(self, url, token=None, method="GET", headers=()):
        bearer = {"Authorization": f"Bearer {token}"} if token else {}
        return summary(self.client.request(method, url, headers=bearer | dict(headers)))

    def check(self, url):
        """Go through everything, with the four kinds of token side by side."""
        self.check_without_a_token(url)
        kinds = itertools.product((self.ours, self.partner), (self.jwt, self.opaque))
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda kind: self.check_kind(f"{url}/api", *kind), kinds))
        self.check_callers(f"{url}/api")
        for issuer, prefix in ((self.ours, "mt_"), (self.partner, "pt_")):
            assert {token[:3] for token in issuer.asked} == {prefix}

    def check_without_a_token(self, url):
        assert self.ask(f"{url}/api/open/page") == ANONYMOUS
        for path in ("jobs", "admin", "open/eu"):
            assert self.ask(f"{url}/api/{path}") == (401, "missing_token"), path
        location = f"{url}/.well-known/oauth-protected-resource/api"
        assert location in self.client.get(f"{url}/api/admin").headers["WWW-Authenticate"]
        issuers = self.client.get(location).json()["authorization_servers"]
        assert issuers == [self.ours.url, self.partner.url]

    def check_kind(self, api, issuer, mint):
        def expect(wanted, path, token=None, method="GET", headers=()):
            found = self.ask(api + path, token, method, headers)
            assert found == wanted, (issuer.kind, mint.__name__, method, path, found, wanted)

        is_ours, jobs, jti = issuer is self.ours, f"{api}/jobs", f"id-{next(self.numbers)}"
        plain = mint(issuer, permissions=BOTH)
        expect(ADMITTED, "/jobs", plain)
        expect(ADMITTED if is_ours else (403, "insufficient_permissions"), "/jobs", plain, "POST")
        expect(ADMITTED if is_ours else (403, "machine_not_allowed"), "/admin", plain)
        expect((403, "claims_not_allowed"), "/open/eu", plain)
        expect((401, "not_a_machine"), "/jobs", mint(issuer, sub="mch_banned"))

        bound = mint(issuer, cnf=self.holder.cnf, region="eu", jti=jti)
        proven = self.proving(bound, f"{api}/open/eu")
        expect(ADMITTED, "/open/eu", headers=proven)
        expect((401, "replayed_proof"), "/open/eu", headers=proven)
        expect((401, "wrong_binding"), "/jobs", bound)
        expect(ANONYMOUS, "/open/page", bound)
        expect((401, "invalid_proof"), "/jobs", headers=self.proving(bound, api[:-4] + "/jobs"))

        certificate = trustme.CA().issue_cert("cron.test")
        shown = {"X-Client-Cert": quote(certificate.cert_chain_pems[0].bytes())}
        certified = mint(issuer, cnf={"x5t#S256": thumbprint_of(certificate)})
        expect(ADMITTED, "/jobs", certified, headers=shown)
        expect((401, "wrong_binding"), "/jobs", certified)

        self.revocations.revoke_token(jti, expires_at=LATER)
        eventually(lambda: self.ask(jobs, headers=self.proving(bound, jobs)) == (401, "revoked"))
        expect(ADMITTED, "/jobs", plain)

    def check_callers(self, api):
        caller = partners_caller(self.partner.url)
        assert summary(self.client.get(f"{api}/jobs", auth=caller)) == ADMITTED
        assert summary(requests.get(f"{api}/jobs", auth=caller, timeout=30)) == ADMITTED
        assert self.ask(f"{api}/jobs", caller.token()) == (401, "wrong_binding")
        assert self.ask(f"{api}/relay", self.given["known_token"]) == ADMITTED

    def check_slow_issuer(self, url):
        """Only a server that is not blocked can answer the request that lets the issuer go on."""
        jobs, known = f"{url}/api/jobs", self.jwt(self.ours, cnf=self.holder.cnf)
        assert self.ask(jobs, headers=self.proving(known, jobs)) == ADMITTED
        with ThreadPoolExecutor(1) as pool:
            with self.partner.holding() as wait_for_request:
                waiting = pool.submit(self.ask, jobs, self.opaque(self.partner))
                wait_for_request()
                assert self.ask(jobs, headers=self.proving(known, jobs)) == ADMITTED
            assert waiting.result() == ADMITTED
