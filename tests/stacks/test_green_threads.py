"""gevent and eventlet, whenever they patch."""

import itertools
import json
import queue
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import trustme

from examples.demo import servers
from machine_auth.revocation import RedisRevocations
from tests.bench.soak import soak
from tests.support.http_server import Server, reply
from tests.support.opaque import OpaqueIssuer
from tests.support.tokens import ISSUER, Signer


@pytest.fixture
def tls_server(tmp_path, signer):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with Server(context) as running:
        running.publish(signer)
        running.env = {"SSL_CERT_FILE": str(tmp_path / "ca.pem")}
        yield running


@pytest.mark.parametrize("process", ["stay", "fork"])
@pytest.mark.parametrize("moment", ["before-import", "after-import", "after-use"])
@pytest.mark.parametrize("library", ["gevent", "eventlet"])
def test_keys_revocations_and_the_caller_block_no_other_green_thread(
    tls_server, valkey, signer, library, moment, process
):
    numbers = itertools.count()
    tls_server.routes["/v1/m2m_tokens"] = lambda handler: reply(
        {"token": signer.token(jti=str(next(numbers)))}
    )(handler)
    RedisRevocations(valkey.url).revoke_machine("mch_revoked")
    forged = Signer("stranger").token()
    tokens = [forged, signer.token(exp=4e9), signer.token(exp=4e9, sub="mch_revoked")]
    tokens.append("mt_" + "0" * 32)
    answer = {"id": "mt_id", "subject": "mch_cron", "revoked": False, "expired": False}
    tls_server.routes["/v1/m2m_tokens/verify"] = reply(answer)
    given = {"issuer": ISSUER, "url": tls_server.url, "tokens": tokens}
    given |= {"redis": valkey.url, "redis_pid": valkey.process.pid}
    done = subprocess.run(
        [sys.executable, "-m", "tests.stacks.green_program", library, moment, process],
        cwd=servers.ROOT,
        env=servers.environment(GIVEN=json.dumps(given), **tls_server.env),
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [[401, 200, 401, 200] * 5, 0, 0], done.stderr
    # The program sets its clock ahead, so its one renewal asks twice to be sure of that.
    assert next(numbers) == (2 if moment == "after-import" else 3)


def test_child_believes_nothing_that_comes_on_its_parents_connection():
    """What comes there may be the answer to the parent's next call, about another token."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with OpaqueIssuer("clerk", time.time) as issuer:
        token, calls = issuer.mint(subject="mch_another"), queue.Queue()
        issuer.behaviour = lambda handler: (calls.put(handler), issuer.closing.wait(60))
        command = [sys.executable, "-m", "tests.stacks.forking_program", issuer.url, token]
        with servers.running(command, env=servers.environment(), text=True, **pipes) as process:
            parents_call = calls.get(timeout=60)
            print("fork", file=process.stdin, flush=True)
            calls.get(timeout=60)  # the child's own, which gets no answer
            issuer.answer(parents_call)
            assert process.stdout.readline() == "introspection_unavailable\n"


@pytest.mark.parametrize("preload", [[], ["--preload"]], ids=["late", "preload"])
def test_gevent_worker_serves_on_during_a_key_fetch(tls_server, signer, preload):
    env = {"MACHINE_AUTH_ISSUER": ISSUER, "MACHINE_AUTH_JWKS_URL": tls_server.url, **tls_server.env}
    app = "tests.stacks.served_apps:plain_flask()"
    with (
        servers.web_server("gunicorn", app, "-k", "gevent", *preload, env=env) as server,
        httpx.Client(base_url=server.url, timeout=30) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        with tls_server.holding() as wait_for_request:
            # Sent while the worker is starting, so that it finds them all at once.
            callers = [signer.bearer(), Signer("stranger").bearer()] * 4
            answers = [pool.submit(client.get, "/jobs", headers=each) for each in callers]
            wait_for_request()
            assert client.get("/health").status_code == 200
        assert [answer.result().status_code for answer in answers] == [200, 401] * 4


@pytest.mark.skipif(sys.platform != "linux", reason="reads memory and threads from /proc")
def test_short_soak():
    report = soak("gevent", requests=4000)
    assert report.failures() == [], report
