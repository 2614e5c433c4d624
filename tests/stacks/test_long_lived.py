"""`reverify_every` with real clients on real servers. Revocations come from this other process."""

import asyncio
import contextlib
import itertools
import socket
import sys
import threading
import time

import httpx
import httpx2
import pytest
from mcp import Client
from mcp.client.streamable_http import streamable_http_client
from mcp.client.subscriptions import SubscriptionLost
from websockets.asyncio.client import connect as async_connect
from websockets.exceptions import ConnectionClosed, ConnectionClosedError
from websockets.sync.client import connect

from examples.demo import servers
from machine_auth.client import MachineTokenAuth
from machine_auth.revocation import RedisRevocations
from tests.support.clocks import eventually
from tests.support.opaque import OpaqueIssuer
from tests.support.ports import free_port
from tests.support.proofs import BASE, Holder
from tests.support.tokens import ISSUER, LATER, Signer
from tests.support.valkey import Valkey

APP = "tests.stacks.long_lived_apps:app"
SERVERS = {
    "uvicorn": "uvicorn --port {port} --timeout-graceful-shutdown 1",
    "hypercorn": "hypercorn --bind 127.0.0.1:{port} --workers 0",
    "hypercorn-trio": "hypercorn --bind 127.0.0.1:{port} --workers 0 --worker-class trio",
    "daphne": "daphne --bind 127.0.0.1 --port {port}",
    "granian": "granian --interface asgi --host 127.0.0.1 --port {port} --workers-kill-timeout 5",
}
SIGNER = Signer()
NUMBERS = itertools.count()
BROKEN_OFF = (httpx.RemoteProtocolError, httpx.ReadError)
SUBSCRIPTION = {"query": "subscription { ticks }"}


class Service:
    def __init__(self, name, folder, stack, app=APP):
        self.name, self.port, self.log = name, free_port(), folder / "log"
        valkey = stack.enter_context(Valkey(folder))
        self.store = RedisRevocations(valkey.url)
        self.issuer = stack.enter_context(OpaqueIssuer("oauth", time.time))
        env = servers.environment(
            MACHINE_AUTH_ISSUER=ISSUER,
            CLERK_JWT_KEY=SIGNER.pem(),
            MACHINE_AUTH_REDIS_URL=valkey.url,
            INTROSPECTION_URL=self.issuer.url,
        )
        command = [sys.executable, "-m", *SERVERS[name].format(port=self.port).split(), app]
        log = stack.enter_context(self.log.open("w"))
        self.process = stack.enter_context(
            servers.running(command, env=env, stdout=log, stderr=log)
        )
        url = f"http://127.0.0.1:{self.port}"
        self.client = stack.enter_context(httpx.Client(base_url=url, timeout=60))
        eventually(self.is_listening, 120)

    def is_listening(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def connect(self, path, headers):
        url = f"ws://127.0.0.1:{self.port}{path}"
        return connect(url, additional_headers=headers, open_timeout=60, proxy=None)

    def has_seen(self, machine_id, *events):
        """Wait until the handler has seen just these events, and no timer is left."""

        def report():
            found = self.client.get("/seen").json()
            return found["seen"].get(machine_id), found["timers"]

        with contextlib.suppress(AssertionError):
            eventually(lambda: report() == (list(events), 0))
        assert report() == (list(events), 0)

    def assert_closed(self, websocket, reason):
        with pytest.raises(ConnectionClosed) as closed:  # noqa: PT012 - echoes may come first
            while True:
                websocket.recv(30)
        assert closed.value.rcvd.code == 3000
        assert closed.value.rcvd.reason == ("" if self.name == "daphne" else reason)


@pytest.fixture(scope="module", params=SERVERS)
def running(request, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Service(request.param, tmp_path_factory.mktemp("server"), stack)


@pytest.fixture(scope="module", params=SERVERS)
def running_streams(request, tmp_path_factory):
    """With `reverify_all_streams`."""
    with contextlib.ExitStack() as stack:
        folder = tmp_path_factory.mktemp("server")
        yield Service(request.param, folder, stack, "tests.stacks.streaming_apps:app")


def without_tracebacks(service):
    logged = len(service.log.read_text())
    yield service
    assert "Traceback" not in service.log.read_text()[logged:]


@pytest.fixture
def service(running):
    yield from without_tracebacks(running)


@pytest.fixture
def streams(running_streams):
    yield from without_tracebacks(running_streams)


@pytest.fixture
def machine():
    return f"mch_{next(NUMBERS)}"


@pytest.fixture
def headers(machine):
    return SIGNER.bearer(sub=machine, exp=LATER)


def test_silent_websocket_ends_when_its_machine_is_revoked(service, machine, headers):
    with service.connect("/echo", headers) as websocket:
        websocket.send("hello")
        assert websocket.recv(30) == "hello"
        assert service.client.get("/seen").json()["timers"] == 1
        service.store.revoke_machine(machine)
        service.assert_closed(websocket, "revoked")
    service.has_seen(machine, "disconnect", "finally")


def test_websocket_that_floods_ends_too(service, machine, headers):
    def flood():
        with contextlib.suppress(ConnectionClosed):
            while True:
                websocket.send("hello")

    with service.connect("/echo", headers) as websocket:
        flooding = threading.Thread(target=flood)
        flooding.start()
        assert websocket.recv(30) == "hello"
        service.store.revoke_machine(machine)
        with pytest.raises(ConnectionClosed):  # noqa: PT012 - echoes come first
            while True:
                websocket.recv(30)
        flooding.join(30)
    service.has_seen(machine, "disconnect", "finally")


def test_app_that_ignores_the_disconnect_is_cancelled(service, machine, headers):
    with service.connect("/deaf", headers) as websocket:
        service.store.revoke_machine(machine)
        service.assert_closed(websocket, "revoked")
    service.has_seen(machine, "cancelled", "finally")


def test_client_that_leaves_first_leaves_no_timer(service, machine, headers):
    with service.connect("/echo", headers) as websocket:
        websocket.send("hello")
        assert websocket.recv(30) == "hello"
    service.has_seen(machine, "disconnect", "finally")


@pytest.mark.parametrize("path", ["/streaming", "/sse"])
def test_event_stream_ends_cleanly(service, machine, headers, path):
    if (service.name, path) == ("hypercorn-trio", "/sse"):
        pytest.skip("sse-starlette needs asyncio")
    with service.client.stream("GET", path, headers=headers) as response:
        lines = response.iter_lines()
        assert next(lines) == "data: tick"
        service.store.revoke_machine(machine)
        assert set(lines) <= {"", "data: tick"}  # httpx raises if the response is cut short
    assert service.client.get(path, headers=headers).json()["code"] == "revoked"
    eventually(lambda: "finally" in service.client.get("/seen").json()["seen"][machine])
    eventually(lambda: service.client.get("/seen").json()["timers"] == 0)


def test_channels_consumer_is_disconnected(service, machine, headers):
    if service.name == "hypercorn-trio":
        pytest.skip("Channels needs asyncio")
    with service.connect("/channels/feed", headers) as websocket:
        websocket.send("hello")
        assert websocket.recv(30) == "hello"
        service.store.revoke_machine(machine)
        service.assert_closed(websocket, "revoked")
    service.has_seen(machine, 3000)


def test_opaque_token_ends_when_its_issuer_revokes_it(service, machine):
    token = service.issuer.mint(machine, sub=machine)
    with service.connect("/echo", {"Authorization": f"Bearer {token}"}) as websocket:
        del service.issuer.live[token]
        service.assert_closed(websocket, "inactive_token")
    service.has_seen(machine, "disconnect", "finally")
    assert token not in service.log.read_text()


def test_bound_token_needs_no_new_proof_and_ends_when_it_expires(service, machine):
    holder, expires_at = Holder(time.time), time.time() + 3
    token = SIGNER.token(sub=machine, cnf=holder.cnf, exp=expires_at)
    proven = {"Authorization": f"DPoP {token}", "DPoP": holder.proof(token, htu=f"{BASE}/echo")}
    with service.connect("/echo", proven) as websocket:
        service.assert_closed(websocket, "expired")
    assert time.time() >= expires_at


def test_refusal_after_accept_closes_the_websocket(service, headers):
    with service.connect("/late", headers) as websocket, pytest.raises(ConnectionClosed) as closed:
        websocket.recv(30)
    assert closed.value.rcvd.code == (3000 if service.name == "daphne" else 1008)


@pytest.mark.parametrize("name", SERVERS)
def test_open_connection_does_not_keep_the_server_from_stopping(name, tmp_path, headers):
    with contextlib.ExitStack() as stack:
        service = Service(name, tmp_path, stack)
        with service.connect("/channels/feed" if "trio" not in name else "/deaf", headers):
            service.process.terminate()
            service.process.wait(30)
    log = service.log.read_text()
    assert [text for text in ("_Timer", "_watch", "Task was destroyed") if text in log] == []


async def follow(url, auth):
    while True:
        headers = {"Authorization": f"Bearer {await auth.atoken()}"}
        try:
            async with async_connect(url, additional_headers=headers) as websocket:
                async for message in websocket:
                    yield message
        except ConnectionClosedError as closed:
            if closed.rcvd is None or closed.rcvd.code != 3000:
                raise
        await asyncio.sleep(1)


@pytest.mark.parametrize("running", ["uvicorn"], indirect=True)
def test_client_reconnects_with_a_new_token(service, machine):
    auth = MachineTokenAuth(lambda: SIGNER.token(sub=machine, exp=time.time() + 3, iat=time.time()))

    async def two_greetings():
        async with contextlib.aclosing(
            follow(f"ws://127.0.0.1:{service.port}/greets", auth)
        ) as feed:
            return {await anext(feed), await anext(feed)}

    assert len(asyncio.run(two_greetings())) == 2


def read_past_revocation(service, machine, method, path, expected, **options):
    """Revoke the machine once its stream has carried the expected text, and read to the end."""
    with service.client.stream(method, path, **options) as response:
        chunks = response.iter_text()
        assert any(expected in chunk for chunk in chunks)
        service.store.revoke_machine(machine)
        list(chunks)


@pytest.mark.parametrize(("method", "path"), [("POST", "/export"), ("GET", "/export?length")])
def test_download_is_broken_off_and_its_background_task_runs(
    streams, machine, headers, method, path
):
    with pytest.raises(BROKEN_OFF):
        read_past_revocation(streams, machine, method, path, "row", headers=headers)
    eventually(lambda: machine in streams.client.get("/billed").json())


def test_download_with_a_valid_token_runs_to_its_end(streams, headers):
    assert streams.client.get("/export?rows=6", headers=headers).text == "row\n" * 6


def test_starlettes_http_middleware_does_not_finish_the_download(running_streams, machine, headers):
    if running_streams.name == "daphne":
        pytest.skip("behind other middleware, Daphne leaves the client to time out")
    with pytest.raises(BROKEN_OFF):
        read_past_revocation(
            running_streams, machine, "GET", "/export?behind", "row", headers=headers
        )
    # The server may log this after it has closed the connection, and the next test reads the log.
    eventually(lambda: "response_broken_off" in running_streams.log.read_text())


@pytest.mark.parametrize(
    ("accept", "is_clean"),
    [("text/event-stream", True), ('multipart/mixed;subscriptionSpec="1.0"', False)],
)
def test_graphql_subscription_ends(streams, machine, headers, accept, is_clean):
    if streams.name == "hypercorn-trio":
        pytest.skip("Strawberry needs asyncio")
    options = {"json": SUBSCRIPTION, "headers": headers | {"Accept": accept}}
    with contextlib.nullcontext() if is_clean else pytest.raises(BROKEN_OFF):
        read_past_revocation(streams, machine, "POST", "/graphql", '"tick"', **options)
    assert streams.client.post("/graphql", **options).json()["code"] == "revoked"


def test_mcp_listener_ends_and_another_machine_goes_on(streams, machine, headers):
    @contextlib.asynccontextmanager
    async def connected(headers):
        url = f"http://127.0.0.1:{streams.port}/mcp"
        async with (
            httpx2.AsyncClient(headers=headers, timeout=60) as http,
            Client(streamable_http_client(url, http_client=http)) as client,
        ):
            yield client

    async def main():
        async with (
            asyncio.timeout(60),
            connected(SIGNER.bearer(sub="mch_worker", exp=LATER)) as worker,
            connected(headers) as agent,
            agent.listen(resource_subscriptions=["queue://depth"]) as events,
        ):
            await worker.call_tool("enqueue")
            assert (await anext(events)).uri == "queue://depth"
            streams.store.revoke_machine(machine)
            with pytest.raises(SubscriptionLost):
                await anext(events)
            return (await worker.call_tool("enqueue")).content[0].text

    assert asyncio.run(main()) == "queued"
