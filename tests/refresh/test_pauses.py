"""A process that is stopped during a load does not take that for an outage.

Values are aged by hand. The pauses are real, so these tests have to sleep through them.
"""

import contextlib
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import pytest

from examples.demo.servers import environment, running
from machine_auth.revocation import RedisRevocations
from tests.support.http_server import reply, stall
from tests.support.pausing_program import TIMEOUT
from tests.support.tokens import ISSUER, LATER, Signer

PAUSE = TIMEOUT + 1.2  # long enough for a load to be late


@dataclass
class Source:
    """Something that the process loads, and what its requests get before and after a change."""

    arguments: list[str]
    lifetime: float
    before: str
    after: str
    hang: Callable  # returns a function that waits for the call that hangs
    recover_and_change: Callable


def over_http(server, arguments, lifetime, before, after, first_reply, changed_reply):
    def hang():
        server.arrivals, server.behaviour = threading.Semaphore(0), stall
        return lambda: server.arrivals.acquire(timeout=20)

    def recover_and_change():
        server.behaviour = reply(changed_reply)

    server.behaviour = reply(first_reply)
    return Source(arguments, lifetime, before, after, hang, recover_and_change)


@pytest.fixture
def keys(server, signer):
    arguments = ["keys", "", signer.token(exp=LATER), server.url]
    old, new = ({"keys": [each.jwk()]} for each in (signer, Signer("other")))
    return over_http(server, arguments, 300, "mch_cron", "unknown_key", old, new)


@pytest.fixture
def tenants(server, signer):
    server.routes["/keys"] = reply({"keys": [signer.jwk()]})
    arguments = ["tenants", server.url, signer.token(exp=LATER), server.url + "/keys"]
    return over_http(server, arguments, 60, "mch_cron", "wrong_issuer", {ISSUER: 1}, {})


@pytest.fixture
def introspection(server):
    arguments = ["introspection", server.url, "opaque", server.url]
    old, new = {"active": True, "sub": "mch_cron"}, {"active": False}
    return over_http(server, arguments, 30, "mch_cron", "inactive_token", old, new)


@pytest.fixture
def caller(server):
    old, new = ({"access_token": name, "expires_in": 60} for name in ("old", "new"))
    return over_http(server, ["caller", server.url, "", ""], 60, "old", "new", old, new)


@pytest.fixture
def revocations(server, signer, valkey):
    def hang():
        valkey.process.send_signal(signal.SIGSTOP)
        return lambda: True

    def recover_and_change():
        valkey.process.send_signal(signal.SIGCONT)
        RedisRevocations(valkey.url).revoke_machine("mch_cron")

    server.publish(signer)
    arguments = ["revocations", valkey.url, signer.token(exp=LATER), server.url]
    return Source(arguments, 1.25, "mch_cron", "revoked", hang, recover_and_change)


class Program:
    def __init__(self, process):
        self.process = process

    def send(self, *commands):
        self.process.stdin.write("".join(f"{command}\n" for command in commands))
        self.process.stdin.flush()

    def last_answer(self, count):
        return [self.process.stdout.readline().strip() for _ in range(count)][-1]

    def run(self, *commands):
        self.send(*commands)
        return self.last_answer(len(commands))

    @contextlib.contextmanager
    def paused(self):
        self.run("start clock")
        self.process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(PAUSE)
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def refreshing(source):
    """Yield a program whose refresh has begun in the background, and hangs."""
    command = [sys.executable, "-m", "tests.support.pausing_program", *source.arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with running(command, env=environment(), **pipes) as process:
        program = Program(process)
        assert program.run("request") == source.before
        wait_for_call = source.hang()
        due = f"advance {source.lifetime * 0.85}"
        assert program.run(f"enforce {TIMEOUT}", due, "request") == source.before
        assert wait_for_call()
        yield program


@pytest.mark.parametrize("kind", ["keys", "tenants", "introspection", "revocations", "caller"])
@pytest.mark.parametrize("on_waking", [["request"], ["settle", "request"]], ids=["busy", "idle"])
def test_first_request_after_a_pause_loads_again_and_waits(request, kind, on_waking):
    source = request.getfixturevalue(kind)
    with refreshing(source) as program:
        commands = ["enforce 0", f"advance {source.lifetime * 1.1}", *on_waking]
        with program.paused():
            source.recover_and_change()
            program.send(*commands)
        assert program.last_answer(len(commands)) == source.after


@pytest.mark.parametrize("kind", ["keys", "introspection"])
def test_outage_that_goes_on_after_a_pause_is_waited_for_in_full_only_once(request, server, kind):
    source = request.getfixturevalue(kind)
    with refreshing(source) as program:
        with program.paused():
            server.behaviour = reply(status=500)
        expire = f"advance {source.lifetime}"
        assert program.run("enforce 0", expire, "request") == source.before
        program.run("settle")
        with server.holding() as wait_for_request:
            assert program.run("advance 2", "request") == source.before
            wait_for_request()
            assert program.run("request") == source.before
        program.run("settle")
