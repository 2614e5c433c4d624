"""An issuer of opaque tokens on loopback, which speaks either protocol and keeps connections."""

import contextlib
import json
from urllib.parse import parse_qs

from machine_auth import Verifier
from machine_auth.introspection import ClerkIntrospection, OAuthIntrospection
from tests.support.http_server import Handler, Server, reply
from tests.support.tokens import ABSENT, ISSUER, without_absent

KINDS = ["clerk", "oauth"]
SECRET = "ak_our-own-secret"
NOT_FOUND = {"errors": [{"code": "resource_not_found", "message": "not found"}]}


def opaque(name):
    return f"mt_{name:0>32}"


class KeepingConnections(Handler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections += 1
        with contextlib.suppress(OSError):
            super().handle()


class OpaqueIssuer(Server):
    """`live` maps each token to what differs in its answer. `asked` lists the tokens sent."""

    def __init__(self, kind, clock):
        super().__init__()
        self.RequestHandlerClass, self.connections = KeepingConnections, 0
        self.kind, self.clock, self.live, self.asked = kind, clock, {}, []
        self.fault, self.behaviour = None, self.answer

    def mint(self, name="a", **changes):
        self.live[opaque(name)] = changes
        return opaque(name)

    def introspection(self, secret=SECRET, **options):
        if self.kind == "clerk":
            return ClerkIntrospection(secret, api_url=self.url, **options)
        return OAuthIntrospection("api", secret, url=self.url, **options)

    def verifier(self, introspection=None, issuer=ISSUER, **options):
        options.setdefault("jwks_url", self.url + "/keys")
        chosen = introspection or self.introspection()
        return Verifier(issuer, introspection=chosen, clock=self.clock, **options)

    def answer(self, handler):
        is_clerk = self.kind == "clerk"
        body = handler.body.decode()
        token = json.loads(body)["token"] if is_clerk else parse_qs(body)["token"][0]
        self.asked.append(token)
        if self.fault:
            return self.fault(handler)
        if token not in self.live:
            return (reply(NOT_FOUND, 404) if is_clerk else reply({"active": False}))(handler)
        now = int(self.clock())
        usual = {"active": True, "sub": "mch_cron", "exp": now + 3600, "permissions": ["read"]}
        if is_clerk:
            usual = {
                "id": "mt_id",
                "subject": "mch_cron",
                "claims": {"permissions": ["read"]},
                "scopes": [],
                "revoked": False,
                "expired": False,
                "expiration": (now + 3600) * 1000,
                "created_at": now * 1000,
            }
        return reply(without_absent(usual | self.live[token]))(handler)

    def expiring(self, at):
        if self.kind == "clerk":
            return {"expiration": at and at * 1000}
        return {"exp": at or ABSENT}
