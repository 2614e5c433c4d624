"""The plain middleware protects frameworks that have no adapter."""

import contextlib

import bottle
import falcon
import litestar
import pytest
import quart

from machine_auth import ForbiddenError, asgi, wsgi
from tests.support.calling import call_asgi, call_wsgi


class CrashError(Exception):
    pass


def name_of(machine):
    if machine.machine_id == "mch_foreign":
        raise ForbiddenError.because("tenant differs")
    if machine.machine_id == "mch_crash":
        raise CrashError
    return machine.machine_id


def on_quart():
    app = quart.Quart(__name__)

    @app.get("/who")
    async def who():
        return name_of(asgi.get_identity(quart.request.scope))

    return app


def on_litestar():
    @litestar.get("/who")
    async def who(request: litestar.Request) -> str:
        return name_of(asgi.get_identity(request.scope))

    return litestar.Litestar([who], logging_config=None)


def on_bottle():
    app = bottle.Bottle()
    app.get("/who")(lambda: name_of(wsgi.get_identity(bottle.request)))
    return app


def on_falcon():
    class Who:
        def on_get(self, request, response):
            response.text = name_of(wsgi.get_identity(request.env))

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
    assert get(sub="mch_foreign").summary == (403, "forbidden")
    with contextlib.suppress(CrashError):  # Bottle hands it on to the server
        assert get(sub="mch_crash").status == 500


@each_framework
def test_refusal_that_the_framework_takes_for_a_crash_is_answered(signer, make_app, adapter, call):
    app = adapter.MachineAuthMiddleware(make_app(), signer.verifier(), required=False)
    answer = call(app, "GET", "/who", [("Host", "localhost")], "")
    assert (*answer.summary, answer.headers["WWW-Authenticate"]) == (401, "missing_token", "Bearer")
