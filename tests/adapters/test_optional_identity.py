"""`get_identity(optional=True)` under plain ASGI, plain WSGI and Flask."""

import flask
import pytest
import werkzeug
from starlette.responses import Response

import machine_auth.flask
from machine_auth import ConfigurationError, asgi, wsgi
from machine_auth.testing import acting_as
from tests.support.calling import call_asgi, call_wsgi, scope_for


def name_of(machine):
    return "nobody" if machine is None else machine.machine_id


def on_asgi(**options):
    async def app(scope, receive, send):
        await Response(name_of(asgi.get_identity(scope, optional=True)))(scope, receive, send)

    return asgi.MachineAuthMiddleware(app, **options), call_asgi


def on_wsgi(**options):
    @werkzeug.Request.application
    def app(request):
        return werkzeug.Response(name_of(wsgi.get_identity(request, optional=True)))

    return wsgi.MachineAuthMiddleware(app, **options), call_wsgi


def on_flask(**options):
    app = flask.Flask(__name__)
    app.get("/")(lambda: name_of(machine_auth.flask.get_identity(optional=True)))
    machine_auth.flask.MachineAuth(app, **options)
    return app, call_wsgi


@pytest.mark.parametrize("build", [on_asgi, on_wsgi, on_flask])
def test_it_is_none_without_a_valid_token_and_nothing_is_refused(signer, caplog, build):
    verifier = signer.verifier()
    app, call = build(verifier=verifier, required=False)
    callers = [signer.bearer(), {}, signer.bearer(exp=1), signer.bearer(sub="user_1")]
    bodies = [call(app, "GET", "/", list(headers.items()), "").body for headers in callers]
    assert bodies == [b"mch_cron", b"nobody", b"nobody", b"nobody"]
    assert (verifier.stats().refusals, caplog.text) == ({}, "")


@pytest.mark.parametrize(
    "get_identity",
    [
        lambda: asgi.get_identity(scope_for("/"), optional=True),
        lambda: wsgi.get_identity({}, optional=True),
        lambda: machine_auth.flask.get_identity(optional=True),
    ],
    ids=["asgi", "wsgi", "flask"],
)
def test_it_still_needs_the_middleware_or_acting_as(get_identity):
    with flask.Flask(__name__).test_request_context():
        with pytest.raises(ConfigurationError, match="no machine_auth middleware"):
            get_identity()
        with acting_as("mch_test"):
            assert get_identity().machine_id == "mch_test"
