"""Flask-SocketIO: open without the documented line, and never in silence."""

import contextlib
import json

import flask
import pytest
import requests
import socketio
from flask_socketio import SocketIO

from examples.demo import servers
from machine_auth import ConfigurationError, wsgi
from machine_auth.flask import MachineAuth, get_identity, requires_permissions

POLL = "/socket.io/?EIO=4&transport=polling"


@pytest.mark.parametrize("transports", [None, ["polling"], ["websocket"]])
def test_documented_line_closes_it_and_handlers_know_the_machine(env, signer, transports):
    def start_job(headers):
        with contextlib.ExitStack() as stack:
            session = stack.enter_context(requests.Session())
            if transports == ["polling"]:  # the client gives `headers` to its first poll alone
                session.headers.update(headers)
            client = socketio.Client(request_timeout=60, reconnection=False, http_session=session)
            client.connect(server.url, headers, transports=transports, wait_timeout=30)
            stack.callback(client.disconnect)
            return client.call("start_job", timeout=30)

    app = "tests.stacks.served_apps:socket_io()"
    options = ["--threads", "8", "--graceful-timeout", "1"]
    with servers.web_server("gunicorn", app, *options, env=env) as server:
        assert start_job(signer.bearer(permissions="jobs:write")) == {"by": "mch_cron"}
        with pytest.raises(socketio.exceptions.ConnectionError):
            start_job({})


@pytest.fixture
def app(signer):
    made = flask.Flask(__name__)
    MachineAuth(made, signer.verifier())
    return made


def sockets_on(app):
    return SocketIO(app, async_mode="threading", async_handlers=False, monitor_clients=False)


def converse(app, headers, *packets):
    """Send Socket.IO packets by polling, and return those that came back."""
    client = app.test_client()
    url = f"{POLL}&sid={json.loads(client.get(POLL, headers=headers).text[1:])['sid']}"
    for packet in packets:
        client.post(url, data=packet, headers=headers)
    return client.get(url, headers=headers).text.split("\x1e")


@pytest.mark.parametrize(
    ("order", "warnings"),
    [(["sockets"], 1), (["wrap", "sockets"], 1), (["sockets", "wrap"], 0), (["wrap"], 0)],
)
def test_warns_once_unless_the_line_stands_in_front(app, signer, caplog, order, warnings):
    for step in order:
        if step == "wrap":
            app.wsgi_app = wsgi.MachineAuthMiddleware(app.wsgi_app, signer.verifier())
        else:
            sockets_on(app).on_event("ping", lambda: "pong")
    app.test_client().get("/", headers=signer.bearer())
    if "sockets" in order:
        assert converse(app, signer.bearer(), "40", '421["ping"]')[-1] == '431["pong"]'
    assert caplog.text.count("Socket.IO connections") == warnings


def test_warns_of_plain_python_socketio_too(app, caplog):
    app.wsgi_app = socketio.WSGIApp(socketio.Server(async_mode="threading"), app.wsgi_app)
    app.test_client().get("/")
    assert "Socket.IO connections" in caplog.text


def test_refusals_in_handlers(app, signer):
    sockets = sockets_on(app)
    sockets.on_event("connect", requires_permissions("read")(lambda auth: None))
    sockets.on_event("write", requires_permissions("write")(lambda: "written"))
    app.wsgi_app = wsgi.MachineAuthMiddleware(app.wsgi_app, signer.verifier())
    sockets.on_error_default(lambda error: error.code)
    (turned_away,) = converse(app, signer.bearer(), "40", '421["write"]')
    assert json.loads(turned_away.removeprefix("44"))["data"]["code"] == "insufficient_permissions"
    for permissions, answer in [("read", "insufficient_permissions"), ("read write", "written")]:
        packets = converse(app, signer.bearer(permissions=permissions), "40", '421["write"]')
        assert packets[-1] == f'431["{answer}"]'


def test_extensions_own_test_client_can_send_a_token(app, signer):
    sockets = sockets_on(app)
    sockets.on_event("connect", lambda auth: get_identity() and None)
    assert sockets.test_client(app, headers=signer.bearer()).is_connected()
    assert not sockets.test_client(app).is_connected()


def test_decorator_above_the_event_does_not_leave_it_open(app, signer):
    sockets = sockets_on(app)

    @requires_permissions("admin")
    @sockets.on("misplaced")
    def misplaced():
        return "secret"

    with pytest.raises(ConfigurationError, match="misplaced is above"):
        sockets.test_client(app, headers=signer.bearer()).emit("misplaced")
