"""The plain middleware protects frameworks that have no adapter."""

import bottle
import falcon
import litestar
import pytest
import quart

from machine_auth import asgi, wsgi
from tests.support.calling import call_asgi, call_wsgi


def on_quart():
    app = quart.Quart(__name__)

    @app.get("/who")
    async def who():
        return asgi.get_identity(quart.request.scope).machine_id

    return app


def on_litestar():
    @litestar.get("/who")
    async def who(request: litestar.Request) -> str:
        return asgi.get_identity(request.scope).machine_id

    return litestar.Litestar([who], logging_config=None)


def on_bottle():
    app = bottle.Bottle()
    app.get("/who")(lambda: wsgi.get_identity(bottle.request).machine_id)
    return app


def on_falcon():
    class Who:
        def on_get(self, request, response):
            response.text = wsgi.get_identity(request.env).machine_id

    app = falcon.App()
    app.add_route("/who", Who())
    return app


each_framework = pytest.mark.parametrize(
    ("make_app", "adapter", "call"),
    [
        (on_quart, asgi, call_asgi),
        (on_litestar, asgi, call_asgi),
        (on_bottle, wsgi, call_wsgi),
        (on_falcon, wsgi, call_wsgi),
    ],
)


@each_framework
def test_machine_gets_in_and_a_stranger_does_not(signer, make_app, adapter, call):
    app = adapter.MachineAuthMiddleware(make_app(), signer.verifier())

    def get(**claims):
        return call(
            app, "GET", "/who", [("Host", "localhost"), *signer.bearer(**claims).items()], ""
        )

    assert get().body == b"mch_cron"
    assert get(sub="user_1").summary == (401, "not_a_machine")


@each_framework
def test_refusal_that_the_framework_takes_for_a_crash_is_answered(signer, make_app, adapter, call):
    app = adapter.MachineAuthMiddleware(make_app(), signer.verifier(), required=False)
    answer = call(app, "GET", "/who", [("Host", "localhost")], "")
    assert (*answer.summary, answer.headers["WWW-Authenticate"]) == (401, "missing_token", "Bearer")
