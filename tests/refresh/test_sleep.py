"""Ages count the time that a process slept, and a wall clock set back lengthens nothing."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from machine_auth import RemoteKeys
from machine_auth.client import ClientCredentials, MachineTokenAuth, TokenRequestError
from machine_auth.revocation import RedisRevocations
from tests.support.clocks import settle
from tests.support.http_server import reply, stall
from tests.support.opaque import OpaqueIssuer
from tests.support.time_limits import TimeLimits
from tests.support.tokens import Signer, outcome

FOREVER = 4e9


def snapshot(clock, seconds):
    """Only the wall clock shows it."""
    clock.now += seconds


def suspend_that_the_wall_clock_hides(clock, seconds):
    clock.suspended += seconds


@pytest.fixture(autouse=True)
def time_limits():
    with TimeLimits().installed() as installed:
        yield installed


@pytest.fixture(params=[snapshot, suspend_that_the_wall_clock_hides])
def sleep(request, clock):
    return lambda seconds: request.param(clock, seconds)


@pytest.fixture
def verifier(server, signer):
    server.publish(signer)
    return signer.verifier(keys=RemoteKeys(server.url))


@pytest.mark.parametrize("seconds", [300, 86_400])
def test_key_withdrawn_during_sleep_is_refused_at_once(verifier, server, signer, sleep, seconds):
    token = signer.token(exp=FOREVER)
    verifier.verify(token)
    server.publish(Signer("other"))
    sleep(seconds)
    assert verifier.stats().keys.age == seconds
    assert outcome(verifier, token) == "unknown_key"


@pytest.mark.parametrize("seconds", [2, 86_400])
def test_machine_revoked_during_sleep_is_refused_at_once(valkey, signer, sleep, seconds):
    verifier = signer.verifier(revocations=RedisRevocations(valkey.url))
    token = signer.token(exp=FOREVER)
    verifier.verify(token)
    RedisRevocations(valkey.url).revoke_machine("mch_cron")
    sleep(seconds)
    assert outcome(verifier, token) == "revoked"


def test_caller_renews_a_token_that_expired_during_sleep(signer, sleep):
    numbers = itertools.count()
    auth = MachineTokenAuth(lambda: signer.token(jti=str(next(numbers))))
    old = auth.token()
    sleep(60)
    assert auth.token() != old


def test_wall_clock_set_back_lengthens_nothing_and_hides_no_later_sleep(verifier, clock):
    verifier.prefetch()
    clock.advance(100)
    clock.now -= 10**6
    assert verifier.stats().keys.age == 100
    snapshot(clock, 50)
    clock.advance(1)
    assert verifier.stats().keys.age == 151


def test_short_sleeps_add_up(verifier, clock):
    verifier.prefetch()
    for _ in range(100):
        snapshot(clock, 0.0625)
        age = verifier.stats().keys.age
    assert age == 6.25


@pytest.mark.parametrize("late_answer", [200, 503])
def test_refresh_that_the_process_slept_through_is_not_trusted(
    verifier, server, signer, clock, sleep, late_answer
):
    token, release = signer.token(exp=FOREVER), threading.Event()
    verifier.verify(token)
    old_keys = reply({"keys": [signer.jwk()]}, late_answer)
    server.behaviour = lambda handler: release.wait(20) and old_keys(handler)
    clock.advance(240)
    with server.holding() as wait_for_request:
        verifier.verify(token)
        wait_for_request()
    server.publish(Signer("other"))
    sleep(600)
    assert outcome(verifier, token) == "unknown_key"
    release.set()
    settle()
    assert outcome(verifier, token) == "unknown_key"


def test_request_that_sleeps_while_it_waits_for_keys_fetches_them_again(
    verifier, server, signer, sleep
):
    with ThreadPoolExecutor(1) as pool, server.holding() as wait_for_request:
        answer = pool.submit(outcome, verifier, signer.token(exp=FOREVER))
        wait_for_request()
        server.publish(Signer("other"))
        sleep(600)
    assert answer.result() == "unknown_key"


def test_time_limit_that_ran_out_during_sleep_ends_the_call(server, sleep):
    server.behaviour = stall
    source = ClientCredentials("cron", "secret", token_url=server.url, timeout=500)
    with ThreadPoolExecutor(1) as pool:
        minting = pool.submit(source)
        assert server.arrivals.acquire(timeout=20)
        sleep(600)
        with pytest.raises(TokenRequestError, match="timed out"):
            minting.result(20)


def test_wall_clock_that_is_set_forward_does_not_end_a_call_at_once(server, clock, monkeypatch):
    monkeypatch.setattr("machine_auth._common.concurrency._CLOCK_CHECK_INTERVAL", 60)
    server.behaviour = reply({"access_token": "minted"})
    source = ClientCredentials("cron", "secret", token_url=server.url, timeout=60)
    with ThreadPoolExecutor(1) as pool, server.holding() as wait_for_request:
        minting = pool.submit(source)
        wait_for_request()
        clock.now += 600
        assert not wait([minting], timeout=0.2).done
    assert minting.result() == "minted"


def test_connection_from_before_a_sleep_is_not_used_again(clock, sleep):
    with OpaqueIssuer("oauth", clock) as issuer:
        verifier, connections = issuer.verifier(), []
        for name, pass_time in [("a", clock.advance), ("b", clock.advance), ("c", sleep)]:
            pass_time(10)
            verifier.verify(issuer.mint(name))
            connections.append(issuer.connections)
    assert connections == [1, 1, 2]
