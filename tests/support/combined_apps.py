"""One service with every option on: a middleware of ours around a mounted app that has its own."""

import json
import os

import fastapi
import flask
import httpx
from starlette.applications import Starlette
from starlette.routing import Mount
from werkzeug.exceptions import NotFound
from werkzeug.middleware.dispatcher import DispatcherMiddleware

import machine_auth.fastapi
import machine_auth.flask
from machine_auth import MultiIssuerVerifier, ResourceMetadata, Rule, Verifier, asgi, wsgi
from machine_auth.binding import ClientCertificate, DPoP
from machine_auth.client import ClientCredentials, MachineTokenAuth
from machine_auth.introspection import ClerkIntrospection, OAuthIntrospection
from machine_auth.revocation import RedisRevocations


def partners_caller(partner):
    source = ClientCredentials("mch_cron", "secret", token_url=f"{partner}/token", dpop=True)
    return MachineTokenAuth(source)


class Combined:
    """`ours` and `partner` are the issuers' URLs. `/api/relay` calls the service itself."""

    def __init__(self, url, ours, partner, redis, known_token):
        self.url, self.caller, self.known_token = url, partners_caller(partner), known_token
        shared = {"revocations": RedisRevocations(redis)}
        shared["check"] = lambda machine: machine.machine_id != "mch_banned"
        clerk = ClerkIntrospection("ak_1", api_url=ours)
        oauth = OAuthIntrospection("api", "secret", url=partner, token_prefixes="pt_")
        self.verifier = MultiIssuerVerifier(
            Verifier(ours, introspection=clerk, **shared),
            Verifier(partner, introspection=oauth, grants={"mch_cron": ["read"]}, **shared),
        )
        certificate = ClientCertificate(header="X-Client-Cert")
        self.outer = {
            "required": False,
            "rules": [Rule("/api/admin", issuer=ours, machines=["mch_cron"])],
            "binding": [DPoP(url, replays=redis), certificate],
            "metadata": ResourceMetadata(f"{url}/api"),
        }
        self.inner = {
            "exclude": ["/open/*"],
            "rules": [
                Rule("/jobs", methods="POST", permissions=["write"]),
                Rule("/open/eu", claims={"region": "eu"}),
            ],
            "binding": [DPoP(f"{url}/api", replays=redis), certificate],
        }

    def warm(self):
        """Leave connections and cached answers behind, for a fork or a patch to meet."""
        self.verifier.prefetch()
        self.verifier.verify(self.known_token)
        self.caller.token()
        return self

    def wsgi(self):
        api = flask.Flask(__name__)
        machine_auth.flask.MachineAuth(api, self.verifier, **self.inner)

        @api.get("/relay")
        def relay():
            return httpx.get(f"{self.url}/api/jobs", auth=self.caller, timeout=30).json()

        @api.route("/<path:_>", methods=["GET", "POST"])
        def anything(_):
            return described(flask.request.machine_identity)

        site = DispatcherMiddleware(NotFound(), {"/api": api})
        return wsgi.MachineAuthMiddleware(site, self.verifier, **self.outer)

    def asgi(self):
        api, middleware = fastapi.FastAPI(), machine_auth.fastapi.MachineAuthMiddleware
        api.add_middleware(middleware, verifier=self.verifier, **self.inner)

        @api.get("/relay")
        async def relay():
            async with httpx.AsyncClient(auth=self.caller, timeout=30) as client:
                return (await client.get(f"{self.url}/api/jobs")).json()

        @api.api_route("/{_:path}", methods=["GET", "POST"])
        async def anything(request: fastapi.Request):
            return described(request.state.machine_identity)

        site = Starlette(routes=[Mount("/api", api)])
        return asgi.MachineAuthMiddleware(site, self.verifier, **self.outer)


def described(identity):
    return {"machine": identity and identity.machine_id}


def from_environment():
    service = Combined(os.environ["BASE_URL"], **json.loads(os.environ["GIVEN"]))
    return service.warm().wsgi()
