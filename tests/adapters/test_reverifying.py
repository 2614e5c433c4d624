"""`reverify_every`: what ends a connection, and what each side sees. Real servers are in stacks."""

import asyncio
import contextlib
import gc
import logging
from unittest import mock

import anyio
import pytest
import trio
import trio.testing
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.routing import Mount, WebSocketRoute

from machine_auth import ConfigurationError, RemoteKeys, Rule, StaticKeys, Verifier
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.revocation import MemoryRevocations
from machine_auth.starlette import requires_claims, requires_permissions
from tests.support.calling import scope_for
from tests.support.http_server import reply
from tests.support.opaque import OpaqueIssuer
from tests.support.tenants import Customers, issuer_of
from tests.support.tokens import LATER, Signer

EVENT_STREAM = [(b"Content-Type", b"Text/Event-Stream; charset=utf-8")]
ACCEPT = {"type": "websocket.accept"}
CHUNK = {"type": "http.response.body", "body": b"data: a\n\n", "more_body": True}
END = {"type": "http.response.body", "body": b"", "more_body": False}


def closed(reason):
    return {"type": "websocket.close", "code": 3000, "reason": reason}


@pytest.fixture(params=["asyncio", "trio"])
def backend(request):
    return request.param


@pytest.fixture
def store():
    return MemoryRevocations()


class Connection:
    """The server's side. The client says nothing, and `on_open` runs once the app has answered."""

    def __init__(self, token, on_open, **scope):
        self.scope = scope_for("/", [("Authorization", f"Bearer {token}")], **scope)
        self.on_open, self.sent = on_open, []
        self.incoming = [{"type": "websocket.connect"}] if scope["type"] == "websocket" else []

    async def receive(self):
        if not self.incoming:
            await anyio.sleep_forever()
        await anyio.lowlevel.checkpoint()
        return self.incoming.pop(0)

    async def send(self, message):
        self.sent.append(message)
        if len(self.sent) == 1:
            self.on_open()

    async def serve(self, app, verifier, **options):
        options.setdefault("reverify_every", 0.001)
        with anyio.fail_after(600):
            await MachineAuthMiddleware(app, verifier, **options)(
                self.scope, self.receive, self.send
            )
        return self.sent


async def listens(scope, receive, send):
    await receive()
    await send(dict(ACCEPT))
    scope["app_saw"] = await receive()


def last_message(backend, verifier, token, on_open, app=listens, **options):
    connection = Connection(token, on_open, type="websocket")
    return anyio.run(lambda: connection.serve(app, verifier, **options), backend=backend)[-1]


def with_virtual_time(main):
    return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


def test_refusal_is_logged_and_counted_once_and_checks_are_no_requests(backend, signer, caplog):
    checks, heard = [], []

    def check(identity):
        checks.append(identity)
        return len(checks) < 5

    verifier, token = signer.verifier(check=check), signer.token()
    connection = Connection(token, lambda: None, type="websocket")
    options = {"on_decision": lambda _, decision: heard.append(decision.refused)}
    sent = anyio.run(lambda: connection.serve(listens, verifier, **options), backend=backend)
    assert sent == [ACCEPT, closed("not_a_machine")]
    assert connection.scope["app_saw"] == closed("not_a_machine") | {"type": "websocket.disconnect"}
    stats = verifier.stats()
    assert (stats.results, stats.refusals, heard) == ({"ok": 1}, {"not_a_machine": 1}, [False])
    assert (len(caplog.records), token in caplog.text) == (1, False)
    state = connection.scope["machine_auth.state"]
    assert state.answered_with.__traceback__ is None
    assert not any(each is token for each in gc.get_referents(state))


@pytest.mark.parametrize(
    ("answer", "reason"), [(None, "unknown_key"), (reply(status=500), "keys_unavailable")]
)
def test_withdrawn_key_or_an_outage_ends_it(backend, signer, server, clock, answer, reason):
    server.publish(signer)
    verifier = signer.verifier(keys=RemoteKeys(server.url, max_stale=0))

    def change():
        server.publish(Signer("other"))
        server.behaviour = answer or server.behaviour
        clock.advance(300)

    assert last_message(backend, verifier, signer.token(exp=LATER), change) == closed(reason)


def test_removed_tenant_ends_it(backend, clock):
    customers = Customers(clock, "acme")
    verifier = customers.verifier()

    def remove():
        customers.rows = {}
        clock.advance(60)

    assert last_message(backend, verifier, customers.token("acme"), remove) == closed(
        "wrong_issuer"
    )
    assert verifier.stats().results == {"ok": 1}


@pytest.mark.parametrize("by", ["rule", "decorator"])
@pytest.mark.parametrize("is_behind_a_second_middleware", [False, True])
def test_losing_a_required_permission_ends_it(backend, clock, by, is_behind_a_second_middleware):
    customers = Customers(clock, "acme")

    async def endpoint(websocket):
        await websocket.accept()
        await websocket.receive()

    def withdraw():
        customers.rows = {issuer_of("acme"): {"grants": {"mch_cron": []}}}
        clock.advance(60)

    view = requires_permissions("read")(endpoint) if by == "decorator" else endpoint
    # A mount changes the scope, and with it the path that rules would see.
    app = Starlette(routes=[Mount("/jobs", routes=[WebSocketRoute("/feed", view)])])
    rules = [Rule("/jobs/feed", permissions="read")] if by == "rule" else []
    verifier, token = customers.verifier(), customers.token("acme", permissions=["read"])
    if is_behind_a_second_middleware:
        app, rules = MachineAuthMiddleware(app, verifier, rules=rules), []
    connection = Connection(token, withdraw, type="websocket")
    connection.scope["path"] = "/jobs/feed"
    sent = anyio.run(lambda: connection.serve(app, verifier, rules=rules), backend=backend)
    assert sent[1:] == [closed("insufficient_permissions")]


def test_second_middlewares_own_verifier_is_asked_again_and_counts_the_refusal(
    backend, signer, store
):
    outer, inner = signer.verifier(), signer.verifier(revocations=store)
    app, revoke = MachineAuthMiddleware(listens, inner), lambda: store.revoke_machine("mch_cron")
    assert last_message(backend, outer, signer.token(), revoke, app) == closed("revoked")
    assert (outer.stats().refusals, inner.stats().refusals) == ({}, {"revoked": 1})


def test_second_middleware_that_has_not_accepted_the_token_has_no_say(signer):
    async def lasts(scope, receive, send):
        await send(dict(ACCEPT))
        await trio.sleep(10)

    app = MachineAuthMiddleware(lasts, Signer("other").verifier(), required=False)
    connection = Connection(signer.token(), lambda: None, type="websocket")
    sent = with_virtual_time(lambda: connection.serve(app, signer.verifier(), reverify_every=1))
    assert sent == [ACCEPT]


@pytest.mark.parametrize("changed", ["team", "region"])
def test_losing_either_of_two_required_claims_ends_it(backend, clock, changed):
    @requires_claims({"team": "data"})
    @requires_claims({"region": "eu"})
    async def endpoint(websocket):
        await websocket.accept()
        await websocket.receive()

    def change():
        issuer.live[token][changed] = "other"
        clock.advance(600)

    app = Starlette(routes=[WebSocketRoute("/", endpoint)])
    with OpaqueIssuer("oauth", clock) as issuer:
        token = issuer.mint(team="data", region="eu")
        message = last_message(backend, issuer.verifier(), token, change, app)
    assert message == closed("claims_not_allowed")


def test_check_that_crashes_ends_it(backend, signer, caplog):
    answers = [True]
    verifier = signer.verifier(check=lambda _: answers.pop())
    assert last_message(backend, verifier, signer.token(), lambda: None) == closed("")
    assert "IndexError" in caplog.text


@pytest.mark.parametrize(("leeway", "interval"), [(0, 500), (0.5, 500), (2.5, 500), (5, 7)])
def test_connection_ends_when_the_token_expires_whatever_the_interval(leeway, interval):
    async def main():
        signer = Signer(clock=trio.current_time)
        connection = Connection(signer.token(exp=60), lambda: None, type="websocket")
        sent = await connection.serve(
            listens, signer.verifier(leeway=leeway), reverify_every=interval
        )
        return sent[-1], trio.current_time()

    assert with_virtual_time(main) == (closed("expired"), pytest.approx(60 + leeway, abs=0.1))


@pytest.mark.parametrize(("interval", "ended_at"), [(500, 63), (0.25, 62.5)])
def test_token_that_outlives_its_expiry_is_checked_at_least_every_second(interval, ended_at):
    async def main():
        signer = Signer(clock=trio.current_time)
        lenient = signer.verifier(leeway=2.4)

        class AsksLenient(Verifier):
            async def averify(self, token):
                return await lenient.averify(token)

        verifier = AsksLenient(
            signer.issuer, keys=StaticKeys(signer.jwk()), clock=signer.clock, leeway=0
        )
        connection = Connection(signer.token(exp=60), lambda: None, type="websocket")
        sent = await connection.serve(listens, verifier, reverify_every=interval)
        return sent[-1], trio.current_time()

    assert with_virtual_time(main) == (closed("expired"), pytest.approx(ended_at, abs=0.05))


def test_stand_in_for_the_verifier_is_asked_again_too(backend, signer, store):
    stand_in = mock.Mock(spec=Verifier, averify=signer.verifier(revocations=store).averify)
    message = last_message(
        backend, stand_in, signer.token(), lambda: store.revoke_machine("mch_cron")
    )
    assert message == closed("revoked")


@pytest.mark.parametrize("version", ["2.3", "2.4"])
def test_no_message_passes_afterwards_however_long_the_app_goes_on(signer, store, version):
    events = []

    async def stubborn(scope, receive, send):
        await listens(scope, receive, send)
        ended_at = trio.current_time()
        connection.incoming.append({"type": "websocket.receive", "text": "too late"})
        try:
            for _ in range(60):
                events.append((await receive())["type"])
                try:
                    await send({"type": "websocket.send", "text": "too late"})
                except OSError:
                    events.append("OSError")
                await send({"type": "websocket.close"})
                await trio.sleep(1)
        finally:
            events.append(round(trio.current_time() - ended_at))

    revoke, asgi = lambda: store.revoke_machine("mch_cron"), {"spec_version": version}
    connection = Connection(signer.token(), revoke, type="websocket", asgi=asgi)
    sent = with_virtual_time(lambda: connection.serve(stubborn, signer.verifier(revocations=store)))
    errors = {"OSError"} if version == "2.4" else set()
    assert (sent, set(events)) == (
        [ACCEPT, closed("revoked")],
        {"websocket.disconnect", 60} | errors,
    )


def test_our_cancellation_stays_inside_and_the_servers_does_not(signer, store, monkeypatch):
    monkeypatch.setattr("machine_auth._reverifying._GRACE", 0.001)

    async def deaf(scope, receive, send):
        await send(dict(ACCEPT))
        await anyio.sleep_forever()

    async def main(on_open):
        connection = Connection(signer.token(), on_open, type="websocket")
        serving = asyncio.create_task(connection.serve(deaf, signer.verifier(revocations=store)))
        tasks.append(serving)
        await asyncio.wait([serving])
        return serving.cancelled(), serving.cancelling(), len(asyncio.all_tasks())

    tasks = []
    assert asyncio.run(main(lambda: tasks[0].cancel())) == (True, 1, 1)
    assert asyncio.run(main(lambda: store.revoke_machine("mch_cron"))) == (False, 0, 1)


def test_client_that_has_stopped_reading_does_not_hold_the_app(signer, store):
    class Blocked(Connection):
        async def send(self, message):
            await super().send(message)
            if message["type"] == "websocket.close":
                await trio.sleep_forever()

    async def main():
        connection = Blocked(
            signer.token(), lambda: store.revoke_machine("mch_cron"), type="websocket"
        )
        await connection.serve(listens, signer.verifier(revocations=store))
        return round(trio.current_time())

    assert with_virtual_time(main) == 5


@pytest.mark.parametrize(
    ("method", "headers", "has_token", "is_ended"),
    [
        ("GET", EVENT_STREAM, True, True),
        ("GET", [(b"content-type", b" text/event-stream")], True, True),
        ("POST", EVENT_STREAM, True, False),
        ("GET", [(b"content-type", b"application/zip")], True, False),
        ("GET", [], True, False),
        ("GET", EVENT_STREAM, False, False),
    ],
)
def test_only_a_machines_event_stream_is_ended(signer, store, method, headers, has_token, is_ended):
    async def streams(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        with trio.move_on_after(60):
            assert await receive() == {"type": "http.disconnect"}
            return
        await send({"type": "http.response.body", "body": b"whole"})

    token, verifier = signer.token() if has_token else "junk", signer.verifier(revocations=store)
    connection = Connection(
        token, lambda: store.revoke_machine("mch_cron"), type="http", method=method
    )
    _, end = with_virtual_time(lambda: connection.serve(streams, verifier, required=False))
    assert (end["body"], end.get("more_body", False)) == (b"" if is_ended else b"whole", False)


@pytest.mark.parametrize(
    ("scope_type", "opening", "event", "ending"),
    [
        ("websocket", ACCEPT, {"type": "websocket.send", "text": "a"}, closed("revoked")),
        (
            "http",
            {"type": "http.response.start", "status": 200, "headers": EVENT_STREAM},
            CHUNK,
            END,
        ),
    ],
)
def test_connection_that_has_carried_messages_is_still_ended(
    signer, store, scope_type, opening, event, ending
):
    async def sends_two_events(scope, receive, send):
        await send(dict(opening))
        await send(dict(event))
        store.revoke_machine("mch_cron")
        await trio.sleep(1)
        await send(dict(event))

    verifier = signer.verifier(revocations=store)
    connection = Connection(signer.token(), lambda: None, type=scope_type)
    sent = with_virtual_time(lambda: connection.serve(sends_two_events, verifier))
    assert sent[1:] == [event, ending]


def test_app_that_polls_sees_the_disconnect_even_if_it_has_replaced_the_token(signer, store):
    async def polls(scope, receive, send):
        scope["headers"][:] = [(b"authorization", f"Bearer {signer.token(sub='mch_b')}".encode())]
        await send({"type": "http.response.start", "status": 200, "headers": EVENT_STREAM})
        while not await Request(scope, receive).is_disconnected():
            await trio.sleep(1)

    async def main():
        connection = Connection(
            signer.token(), lambda: store.revoke_machine("mch_cron"), type="http"
        )
        await connection.serve(polls, signer.verifier(revocations=store), reverify_every=0.5)
        return trio.current_time()

    assert with_virtual_time(main) == 1


@pytest.mark.parametrize("last", ["app", "client"])
def test_connection_that_has_closed_by_itself_is_not_checked_again(signer, store, last):
    async def lingers(scope, receive, send):
        await receive()
        await send(dict(ACCEPT))
        await (send({"type": "websocket.close"}) if last == "app" else receive())
        store.revoke_machine("mch_cron")
        await trio.sleep(60)

    verifier = signer.verifier(revocations=store)
    connection = Connection(signer.token(), lambda: None, type="websocket")
    connection.incoming.append({"type": "websocket.disconnect", "code": 1000})
    sent = with_virtual_time(lambda: connection.serve(lingers, verifier))
    assert (closed("revoked") in sent, verifier.stats().refusals) == (False, {})


@pytest.mark.parametrize("is_ended", [False, True])
def test_apps_crash_is_not_lost(backend, signer, store, caplog, is_ended):
    async def crashes(scope, receive, send):
        await (listens(scope, receive, send) if is_ended else send(dict(ACCEPT)))
        raise KeyError

    verifier = signer.verifier(revocations=store)
    revoke = (lambda: store.revoke_machine("mch_cron")) if is_ended else lambda: None
    with caplog.at_level(logging.WARNING), contextlib.ExitStack() as stack:
        if not is_ended:
            stack.enter_context(pytest.raises(KeyError))
        last_message(backend, verifier, signer.token(), revoke, crashes)
    assert ("the app raised KeyError" in caplog.text) is is_ended


@pytest.mark.parametrize("value", [0, -1, True, "5", float("nan"), float("inf")])
def test_interval_must_be_a_positive_number(signer, value):
    with pytest.raises(ConfigurationError, match="reverify_every"):
        MachineAuthMiddleware(listens, signer.verifier(), reverify_every=value)


@pytest.mark.parametrize("options", [{}, {"reverify_every": 5, "reverify_all_streams": "no"}])
def test_all_streams_is_a_flag_that_needs_an_interval(signer, options):
    with pytest.raises(ConfigurationError, match="reverify_all_streams"):
        MachineAuthMiddleware(
            listens, signer.verifier(), **{"reverify_all_streams": True} | options
        )


def start(headers):
    return {"type": "http.response.start", "status": 200, "headers": headers}


@pytest.mark.parametrize(
    ("version", "last_step", "is_cancelled"),
    [
        ("2.3", lambda receive, send: receive(), False),
        ("2.4", lambda receive, send: send(dict(CHUNK)), False),
        ("2.3", lambda receive, send: send(dict(END)), False),
        ("2.3", lambda receive, send: send(dict(CHUNK)), True),  # which is dropped in silence
        ("2.4", lambda receive, send: trio.sleep(0), True),
    ],
    ids=["receives", "send fails", "finishes", "sends on", "does nothing"],
)
def test_only_an_app_that_has_not_been_told_is_cancelled(
    signer, store, caplog, version, last_step, is_cancelled
):
    async def cleans_up_slowly(scope, receive, send):
        await send(start(EVENT_STREAM))
        await trio.sleep(1)
        with contextlib.suppress(OSError):
            await last_step(receive, send)
        await trio.sleep(59)

    async def main():
        revoke, asgi = lambda: store.revoke_machine("mch_cron"), {"spec_version": version}
        connection = Connection(signer.token(), revoke, type="http", asgi=asgi)
        sent = await connection.serve(cleans_up_slowly, signer.verifier(revocations=store))
        return sent[1:], round(trio.current_time())

    assert with_virtual_time(main) == ([END], 5 if is_cancelled else 60)
    assert caplog.text.count("the app is cancelled") == is_cancelled


def test_app_whose_caller_has_hung_up_is_not_cancelled_for_a_later_refusal(signer, store):
    class HungUp(Connection):
        async def send(self, message):
            if self.sent:
                raise OSError
            await super().send(message)

    async def cleans_up_slowly(scope, receive, send):
        await send(start(EVENT_STREAM))
        with pytest.raises(OSError):  # noqa: PT011 - the server's, which has no message
            await send(dict(CHUNK))
        store.revoke_machine("mch_cron")
        await trio.sleep(60)

    async def main():
        connection = HungUp(signer.token(), lambda: None, type="http")
        await connection.serve(cleans_up_slowly, signer.verifier(revocations=store))
        return round(trio.current_time())

    assert with_virtual_time(main) == 60


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    ("headers", "chunks", "bodies"),
    [
        (EVENT_STREAM, 1, [CHUNK, END]),
        ([(b"content-type", b"text/csv")], 1, [CHUNK]),
        ([], 0, []),
        ([(b"Content-Length", b"18")], 1, [CHUNK]),
    ],
    ids=["event stream", "download", "slow to begin", "with a length"],
)
def test_all_streams_ends_only_an_event_stream_cleanly(
    signer, store, method, headers, chunks, bodies
):
    async def streams(scope, receive, send):
        await send(start(headers))
        for _ in range(chunks):
            await send(dict(CHUNK))
        assert await receive() == {"type": "http.disconnect"}
        await send(dict(CHUNK))
        await send(dict(END))
        finished.append(True)

    revoke, asgi, finished = lambda: store.revoke_machine("mch_cron"), {"spec_version": "2.3"}, []
    connection = Connection(signer.token(), revoke, type="http", method=method, asgi=asgi)
    verifier = signer.verifier(revocations=store)
    sent = with_virtual_time(lambda: connection.serve(streams, verifier, reverify_all_streams=True))
    assert [each for each in sent if each["type"] == "http.response.body"] == bodies
    assert (finished, verifier.stats().refusals) == ([True], {"revoked": 1})


@pytest.mark.parametrize("headers", [[], [(b"content-length", b"0")]])
@pytest.mark.parametrize("last", [END, {"type": "http.response.pathsend", "path": "/export"}])
def test_all_streams_leaves_a_finished_response_alone(signer, store, headers, last):
    async def has_a_background_task(scope, receive, send):
        await send(start(headers))
        await send(dict(last))
        await trio.sleep(60)

    verifier = signer.verifier(revocations=store)
    connection = Connection(signer.token(), lambda: store.revoke_machine("mch_cron"), type="http")
    sent = with_virtual_time(
        lambda: connection.serve(has_a_background_task, verifier, reverify_all_streams=True)
    )
    assert (sent[1:], verifier.stats().refusals) == ([last], {})
