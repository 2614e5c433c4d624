"""Channels: open without the documented line, and never in silence."""

import asyncio
import contextlib
import socket
import sys
import types

import pytest
import socketio
from channels.generic.http import AsyncHttpConsumer
from channels.generic.websocket import AsyncWebsocketConsumer, WebsocketConsumer
from channels.middleware import BaseMiddleware
from channels.routing import ProtocolTypeRouter, URLRouter
from channels.security.websocket import AllowedHostsOriginValidator
from channels.sessions import SessionMiddlewareStack
from channels.testing import WebsocketCommunicator
from django.core import checks
from django.core.handlers.asgi import ASGIHandler
from django.test import modify_settings, override_settings
from django.urls import path, re_path
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from examples.demo import servers
from machine_auth import Rule
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.django import get_identity, requires_permissions
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.calling import messages_from, scope_for
from tests.support.registries import KEY, OTHER_KEY, Table
from tests.support.tokens import Signer

APP = "tests.stacks.served_apps:channels"
needs_read = requires_permissions("read")


@contextlib.contextmanager
def daphne(env):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        fd = listener.fileno()
        command = [sys.executable, "-m", "daphne", "--fd", str(fd), APP]
        with servers.running(command, pass_fds=[fd], env=servers.environment(**env)) as process:
            yield servers.Server(f"http://127.0.0.1:{listener.getsockname()[1]}", process)


def uvicorn(env):
    return servers.web_server("uvicorn", APP, "--lifespan", "off", env=env)


@pytest.mark.parametrize(("serve", "without_token"), [(daphne, 403), (uvicorn, 401)])
def test_documented_line_closes_it_and_consumers_know_the_machine(
    env, signer, serve, without_token
):
    def first_message(headers):
        url = server.url.replace("http", "ws") + "/feed"
        try:
            with connect(url, additional_headers=headers, open_timeout=60, proxy=None) as websocket:
                return websocket.recv(30)
        except InvalidStatus as refused:
            return refused.response.status_code

    callers = [{}, signer.bearer(), signer.bearer(permissions="jobs:read")]
    with serve(env) as server:
        assert list(map(first_message, callers)) == [without_token, 403, "mch_cron"]


class Sync(WebsocketConsumer):
    def receive(self, text_data):
        self.send(get_identity(self.scope).machine_id)


class Async(AsyncWebsocketConsumer):
    async def receive(self, text_data):
        await self.send(get_identity(self.scope).machine_id)


@pytest.mark.parametrize("base", [Sync, Async])
@pytest.mark.parametrize("place", ["class", "as_asgi", "connect", "receive"])
def test_decorators_on_consumers(signer, base, place):
    methods = {place: needs_read(getattr(base, place))} if place in ("connect", "receive") else {}
    consumer = type("Consumer", (base,), methods)
    view = (needs_read(consumer) if place == "class" else consumer).as_asgi()
    router = URLRouter([path("", needs_read(view) if place == "as_asgi" else view)])
    app = MachineAuthMiddleware(router, signer.verifier())

    async def outcome(headers):
        pairs = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
        client = WebsocketCommunicator(app, "/", pairs)
        is_open, result = await client.connect(30)
        if is_open:
            await client.send_to("hello")
            message = await client.receive_output(30)
            result = message.get("text") or message["code"]
        await client.disconnect()
        return is_open, result

    assert asyncio.run(outcome(signer.bearer(permissions="read"))) == (True, "mch_cron")
    assert asyncio.run(outcome(signer.bearer())) == (place == "receive", 1008)


def test_consumer_knows_the_machine_of_an_api_key(signer):
    router = URLRouter([path("", needs_read(Async.as_asgi()))])
    verifier = signer.verifier(registry=Table().registry())
    app = MachineAuthMiddleware(router, verifier, api_key_header="X-API-Key")

    async def machine_of(key):
        client = WebsocketCommunicator(app, "/", [(b"x-api-key", key.encode())])
        is_open, _ = await client.connect(30)
        if not is_open:
            return None
        await client.send_to("hello")
        machine_id = await client.receive_from(30)
        await client.disconnect()
        return machine_id

    assert [asyncio.run(machine_of(key)) for key in (KEY, OTHER_KEY)] == ["legacy", None]


def protect(app):
    return MachineAuthMiddleware(app, Signer().verifier())


def stack(app):
    return AllowedHostsOriginValidator(SessionMiddlewareStack(app))


def routes(*views):
    return URLRouter([re_path("", view) for view in views])


def by_protocol(**apps):
    return ProtocolTypeRouter({"http": ASGIHandler()} | apps)


@pytest.fixture
def warning(signer):
    def with_application(name):
        with override_settings(
            ASGI_APPLICATION=name,
            MIDDLEWARE=[DJANGO_MIDDLEWARE],
            MACHINE_AUTH={"VERIFIER": signer.verifier()},
        ):
            messages = checks.run_checks(tags=["machine_auth"])
        return "".join(f"{message.id} {message.msg}" for message in messages)

    return with_application


@pytest.mark.parametrize(
    ("app", "named"),
    [
        (ASGIHandler(), None),
        (by_protocol(channel=Async.as_asgi()), None),
        (by_protocol(websocket=protect(routes(Async.as_asgi()))), None),
        (by_protocol(websocket=stack(protect(routes(Async.as_asgi())))), None),
        (protect(by_protocol(websocket=routes(Async.as_asgi()))), None),
        (by_protocol(websocket=stack(routes(Async.as_asgi()))), "Async"),
        (by_protocol(websocket=routes(protect(Async.as_asgi()), routes(Sync.as_asgi()))), "Sync"),
        (by_protocol(websocket=lambda *_: None), "<lambda>"),
        (by_protocol(http=routes(AsyncHttpConsumer.as_asgi(), ASGIHandler())), "AsyncHttpConsumer"),
        (socketio.ASGIApp(socketio.AsyncServer(async_mode="asgi"), ASGIHandler()), "Socket.IO"),
    ],
)
def test_system_check_names_what_is_unprotected(warning, monkeypatch, app, named):
    module = types.ModuleType("project_asgi")
    module.application = app
    monkeypatch.setitem(sys.modules, module.__name__, module)
    expected = f"machine_auth.W004 Connections reach {named} without a machine token."
    assert warning("project_asgi.application") == (expected if named else "")


def test_system_check_says_when_it_cannot_look(warning):
    assert "cannot be imported" in warning("no.such.application")
    assert warning(None) == ""
    with modify_settings(INSTALLED_APPS={"append": "channels"}):
        assert "is not set" in warning(None)


async def unknown_app(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})


class Page(AsyncHttpConsumer):
    async def handle(self, body):
        await self.send_response(200, b"")


@pytest.mark.parametrize(("view", "status"), [(Page.as_asgi(), 200), (unknown_app, 401)])
def test_root_path_within_an_excluded_path_is_cut_out_only_for_an_unknown_app(signer, view, status):
    sockets = AllowedHostsOriginValidator(URLRouter([path("feed", Async.as_asgi())]))
    pages = BaseMiddleware(URLRouter([re_path("", view)]))
    router = ProtocolTypeRouter({"http": pages, "websocket": sockets})
    app = MachineAuthMiddleware(router, signer.verifier(), exclude="/public/*")
    # The router of Channels insists on the root path in front, unless another router came first.
    scope = scope_for("/public/api-docs", root_path="/api", path_remaining="public/api-docs")
    assert messages_from(app, scope, {"type": "http.request"})[0]["status"] == status


def test_rule_covers_what_channels_makes_of_a_root_path_that_ends_within_a_segment(signer):
    router = URLRouter([path("admin", Page.as_asgi())])
    for rules, status in [([], 200), ([Rule("/admin")], 401)]:
        app = MachineAuthMiddleware(router, signer.verifier(), required=False, rules=rules)
        scope = scope_for("/apiadmin", root_path="/api")
        assert messages_from(app, scope, {"type": "http.request"})[0]["status"] == status
