"""Apps that use every decorator, to be pickled, and what their requests should get."""

import json

import fastapi
import flask
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.responses import JSONResponse
from starlette.routing import Route

from machine_auth import (
    StaticKeys,
    Verifier,
    asgi,
    wsgi,
)
from machine_auth import fastapi as for_fastapi
from machine_auth import flask as for_flask
from machine_auth import starlette as for_starlette
from tests.support.tokens import ISSUER, LATER, Signer

GOOD = {"permissions": ["read"], "region": "eu", "exp": LATER}
POOR = {"sub": "mch_other", "exp": LATER}
ADMITTED = (200, "mch_cron")
REFUSALS = {
    "/all": "insufficient_permissions",
    "/any": "insufficient_permissions",
    "/machine": "machine_not_allowed",
    "/claims": "claims_not_allowed",
}


def decorators_of(adapter):
    return {
        "/all": adapter.requires_permissions("read"),
        "/any": adapter.requires_any_permission("read", "write"),
        "/machine": adapter.requires_machine("mch_cron"),
        "/claims": adapter.requires_claims({"region": "eu"}),
        "/whoami": lambda view: view,
        "/ruled": lambda view: view,
    }


def starlette_app():
    def make_view():
        return lambda request: JSONResponse({"machine": asgi.get_identity(request).machine_id})

    @for_starlette.requires_permissions("read")
    class Endpoint(HTTPEndpoint):
        def get(self, request):
            return make_view()(request)

    decorators = decorators_of(for_starlette).items()
    routes = [Route(path, decorate(make_view())) for path, decorate in decorators]
    return Starlette(routes=[*routes, Route("/other", Endpoint)])


def fastapi_app():
    app = fastapi.FastAPI()
    for path, decorate in decorators_of(for_fastapi).items():

        async def view(request: fastapi.Request):
            return {"machine": asgi.get_identity(request).machine_id}

        app.get(path)(decorate(view))

    needs_read = fastapi.Security(for_fastapi.machine_identity, scopes=["read"])

    @app.get("/other")
    def other(machine=needs_read):
        return {"machine": machine.machine_id, "identity": machine}

    return app


def fastapi_app_with_depends(**options):
    """Version 0.4 has no such dependencies."""
    app = fastapi.FastAPI()
    dependencies = decorators_of(for_fastapi) | {
        "/whoami": for_fastapi.get_identity,
        "/ruled": for_fastapi.get_identity,
        "/other": for_fastapi.requires_permissions("read"),
    }
    for path, dependency in dependencies.items():
        identity = fastapi.Depends(dependency)
        app.get(path)(lambda machine=identity: {"machine": machine.machine_id})
    return added(app, **options)


def flask_app():
    def make_view():
        return lambda: {"machine": for_flask.get_identity().machine_id}

    app = flask.Flask("app", static_folder=None)
    for path, decorate in decorators_of(for_flask).items():
        app.add_url_rule(path, path, decorate(make_view()))
    # Flask's class-based views cannot be pickled, so this one has two decorators instead.
    stacked = for_flask.requires_permissions("read")(for_flask.requires_machine()(make_view()))
    app.add_url_rule("/other", view_func=stacked)
    return app


def plain_wsgi(environ, start_response):
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps({"machine": wsgi.get_identity(environ).machine_id}).encode()]


async def plain_asgi(scope, receive, send):
    await JSONResponse({"machine": asgi.get_identity(scope).machine_id})(scope, receive, send)


async def idle_websocket(scope, receive, send):
    await send({"type": "websocket.accept"})
    scope["after_accepting"]()
    await receive()


def added(app, **options):
    app.add_middleware(asgi.MachineAuthMiddleware, **options)
    return app


def extended(app, **options):
    for_flask.MachineAuth(app, **options)
    return app


APPS = {
    "starlette added": lambda **options: added(starlette_app(), **options),
    "starlette wrapped": lambda **options: asgi.MachineAuthMiddleware(starlette_app(), **options),
    "fastapi added": lambda **options: added(fastapi_app(), **options),
    "fastapi wrapped": lambda **options: asgi.MachineAuthMiddleware(fastapi_app(), **options),
    "flask": lambda **options: extended(flask_app(), **options),
    "plain wsgi": lambda **options: wsgi.MachineAuthMiddleware(plain_wsgi, **options),
    "plain asgi": lambda **options: asgi.MachineAuthMiddleware(plain_asgi, **options),
}
APPS_OF_TODAY = APPS | {"fastapi depends": fastapi_app_with_depends}


def requests_and_answers(signer, *, has_decorators):
    good, poor = signer.bearer(**GOOD), signer.bearer(**POOR)
    cases = [
        ("/whoami", good, ADMITTED),
        ("/whoami", {}, (401, "missing_token")),
        ("/whoami", {"Authorization": signer.token(**GOOD)}, (401, "missing_token")),
        ("/whoami", Signer("other").bearer(**GOOD), (401, "unknown_key")),
        ("/ruled", good, ADMITTED),
        ("/ruled", poor, (403, "claims_not_allowed")),
        ("/.well-known/oauth-protected-resource", {}, (200, None)),
    ]
    if has_decorators:
        for path, code in (REFUSALS | {"/other": "insufficient_permissions"}).items():
            cases += [(path, good, ADMITTED), (path, poor, (403, code))]
    return [(path, headers) for path, headers, _ in cases], [answer for *_, answer in cases]


def region_as_permission(claims):
    return [claims["region"]]


class WithBlockList(Verifier):
    """A user's subclass, whose `check` leads back to itself."""

    __slots__ = ("in_a_slot",)

    def __init__(self, key, blocked):
        super().__init__(ISSUER, keys=StaticKeys(key), check=self.is_allowed)
        self.blocked, self.in_a_slot, self.seen = blocked, "kept", 0

    def is_allowed(self, identity):
        return identity.machine_id not in self.blocked

    def verify(self, token):
        self.seen += 1
        return super().verify(token)
