"""Every option at once, under threads, asyncio and trio, and after a fork."""

import asyncio
import contextlib
import socket
import threading

import hypercorn.asyncio
import hypercorn.trio
import pytest
import trio
from werkzeug.serving import make_server

from tests.support.calling import call_wsgi
from tests.support.combined import ADMITTED, World
from tests.support.combined_apps import Combined
from tests.support.forks import in_child
from tests.support.proofs import BASE


def on_threads(service, fd, stop):
    server = make_server("127.0.0.1", 0, service.wsgi(), threaded=True, fd=fd)
    socket.close(fd)
    threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
    stop.wait()
    server.shutdown()


def hypercorn_at(fd):
    return hypercorn.Config.from_mapping(bind=[f"fd://{fd}"], errorlog=None)


def on_asyncio(service, fd, stop):
    until = {"shutdown_trigger": lambda: asyncio.to_thread(stop.wait)}
    asyncio.run(hypercorn.asyncio.serve(service.asgi(), hypercorn_at(fd), **until))


def on_trio(service, fd, stop):
    until = {"shutdown_trigger": lambda: trio.to_thread.run_sync(stop.wait)}
    trio.run(lambda: hypercorn.trio.serve(service.asgi(), hypercorn_at(fd), **until))


@contextlib.contextmanager
def serving(serve, world):
    listener, stop = socket.create_server(("127.0.0.1", 0)), threading.Event()
    service = Combined(f"http://127.0.0.1:{listener.getsockname()[1]}", **world.given)
    thread = threading.Thread(target=serve, args=(service, listener.detach(), stop), daemon=True)
    thread.start()
    try:
        yield service.url
    finally:
        stop.set()
        thread.join(30)


@pytest.fixture
def world(valkey):
    with World(valkey) as made:
        yield made


@pytest.mark.parametrize("serve", [on_threads, on_asyncio, on_trio])
def test_each_caller_gets_its_answer_and_a_slow_issuer_holds_up_no_other(world, serve):
    with serving(serve, world) as url:
        world.check(url)
        world.check_slow_issuer(url)


def test_child_of_a_used_service_asks_for_itself_and_shares_the_replays(world):
    app = Combined(BASE, **world.given).warm().wsgi()
    tokens = [world.opaque(world.partner, cnf=world.holder.cnf) for _ in range(3)]
    before, within, after = (world.proving(token, f"{BASE}/api/jobs") for token in tokens)

    def ask(*each):
        return [call_wsgi(app, "GET", "/api/jobs", one.items(), "").summary for one in each]

    replayed = (401, "replayed_proof")
    assert ask(before) == [ADMITTED]
    assert in_child(lambda: ask(before, within)) == str([replayed, ADMITTED])
    assert ask(within, after) == [replayed, ADMITTED]
