"""The least that each framework can serve, with the protection that AUTH names."""

import os

AUTH = os.environ.get("AUTH")
urlpatterns = []


def starlette_app():
    from starlette.applications import Starlette
    from starlette.responses import PlainTextResponse
    from starlette.routing import Route, WebSocketRoute

    from machine_auth import Verifier
    from machine_auth.starlette import MachineAuthMiddleware

    async def home(request):
        return PlainTextResponse("ok")

    async def idle(websocket):
        await websocket.accept()
        await websocket.receive()

    app = Starlette(routes=[Route("/", home), WebSocketRoute("/idle", idle)])
    if AUTH == "middleware":
        app.add_middleware(MachineAuthMiddleware, verifier=Verifier.from_env())
    if AUTH == "reverifying":
        app.add_middleware(MachineAuthMiddleware, verifier=Verifier.from_env(), reverify_every=5)
    if AUTH in ("ryjwt", "ryjwt with a cache"):
        from tests.bench.by_hand import ryjwt_middleware

        app.add_middleware(ryjwt_middleware, has_cache=AUTH == "ryjwt with a cache")
    if AUTH == "PyJWT":
        app.add_middleware(pyjwt_middleware)
    return app


def pyjwt_middleware(app):
    """What one would write by hand, at its best: pure ASGI, and the key loaded once."""
    import jwt

    issuer = os.environ["MACHINE_AUTH_ISSUER"]
    key = jwt.PyJWKClient(os.environ["MACHINE_AUTH_JWKS_URL"]).get_signing_keys()[0].key

    async def middleware(scope, receive, send):
        if scope["type"] == "http":
            token = dict(scope["headers"])[b"authorization"].removeprefix(b"Bearer ")
            scope["claims"] = jwt.decode(token, key, algorithms=["RS256"], issuer=issuer)
        await app(scope, receive, send)

    return middleware


def fastapi_app():
    from fastapi import Depends, FastAPI

    from machine_auth import Verifier
    from machine_auth.fastapi import MachineAuthMiddleware, requires_permissions

    async def home():
        return {"ok": True}

    async def nothing():
        pass

    app = FastAPI()
    view = requires_permissions("jobs:read")(home) if AUTH == "decorator" else home
    app.get("/", dependencies=[Depends(nothing)] if AUTH == "dependency" else [])(view)
    if AUTH in ("middleware", "decorator"):
        app.add_middleware(MachineAuthMiddleware, verifier=Verifier.from_env())
    return app


def flask_app():
    from flask import Flask

    from machine_auth import Verifier
    from machine_auth.flask import MachineAuth

    app = Flask(__name__)
    app.add_url_rule("/", "home", lambda: "ok")
    if AUTH != "none":
        MachineAuth(app, Verifier.from_env())
    return app


def django_app():
    from django.conf import settings
    from django.core.wsgi import get_wsgi_application
    from django.http import HttpResponse
    from django.urls import path

    middleware = ["machine_auth.django.MachineAuthMiddleware"] if AUTH != "none" else []
    settings.configure(ALLOWED_HOSTS=["*"], ROOT_URLCONF=__name__, MIDDLEWARE=middleware)
    urlpatterns.append(path("", lambda request: HttpResponse("ok")))
    return get_wsgi_application()
