"""Expiry, rotation and outages, with the default settings."""

import asyncio
import email.utils
import time

import pytest

from machine_auth import SourceStats, UnavailableError
from machine_auth._refresh.policy import Step
from tests.support.clocks import settle
from tests.support.http_server import hang_up, reply
from tests.support.tokens import Signer, outcome, refusal

FOREVER = 4e9
FAULTS = {
    "500": reply(status=500),
    "404": reply(status=404),
    "429": reply(status=429),
    "hang-up": hang_up,
    "html": reply(b"<html>maintenance</html>"),
    "cut short": reply(b'{"keys": [', Content_Length=999),
    "empty set": reply({"keys": []}),
    "no usable key": reply({"keys": [{"kty": "oct", "k": "AA"}]}),
    "redirect": reply(status=302, Location="/elsewhere"),
    "bad gzip": reply(b"plain", Content_Encoding="gzip"),
}


def test_keys_are_refreshed_at_80_percent_and_no_request_waits(ask, remote, server, signer, clock):
    verifier, token = remote(), signer.token(exp=FOREVER)
    assert ask(verifier, token) == "ok"
    clock.advance(239)
    assert ask(verifier, token) == "ok"
    settle()
    assert len(server.requests) == 1
    clock.advance(1)
    with server.holding() as wait_for_request:
        assert ask(verifier, token) == "ok"  # a cache hit sets the refresh off
        wait_for_request()
        assert ask(verifier, signer.token()) == "ok"
        assert verifier.stats().keys.fetches == 1
    settle()
    clock.advance(298)
    with server.holding() as wait_for_request:
        assert ask(verifier, token) == "ok"
        wait_for_request()
        clock.advance(4)  # within its time limit, a refresh that outlasts the keys holds no one up
        assert ask(verifier, signer.token()) == "ok"
        assert verifier.stats().keys.fetches == 2
    settle()
    assert verifier.stats().keys == SourceStats(ready=True, fetches=3, age=4)


def test_withdrawn_key_evicts_cached_tokens_after_idling(
    ask, remote, server, signer, successor, clock
):
    verifier, token = remote(), signer.token(exp=FOREVER)
    assert ask(verifier, token) == "ok"
    server.publish(successor)
    clock.advance(300)
    assert ask(verifier, token) == "unknown_key"


def test_unchanged_keys_keep_cached_tokens_and_log_their_flaws_once(
    remote, server, signer, clock, caplog
):
    verifier, token = remote(), signer.token(exp=FOREVER)
    server.behaviour = reply({"keys": [signer.jwk(), signer.jwk(use="enc")]})
    identity = verifier.verify(token)
    clock.advance(300)
    verifier.prefetch()
    assert verifier.verify(token) is identity
    assert (len(server.requests), caplog.text.count("skipped")) == (2, 1)


@pytest.mark.parametrize(
    ("cache_control", "life"),
    [
        ("public, max-age=60", 60),
        ("MAX-AGE=0", 5),
        ("max-age=86400", 300),
        ("max-age=" + "9" * 5000, 300),
        ("s-maxage=1, x-max-age=1, max-age=-1", 300),
    ],
    ids=range(5),
)
def test_max_age_only_shortens_the_ttl(remote, server, signer, clock, cache_control, life):
    verifier = remote()
    server.publish(signer, Cache_Control=cache_control)
    for seconds, fetches in [(0, 1), (life * 0.79, 1), (life * 0.02, 2)]:
        clock.advance(seconds)
        verifier.prefetch()
        settle()
        assert len(server.requests) == fetches


@pytest.mark.parametrize(
    ("kid", "old_token_gets"), [("new", "unknown_key"), ("main", "bad_signature")]
)
def test_rotation_is_picked_up_at_once(ask, remote, server, signer, clock, kid, old_token_gets):
    verifier, rotated = remote(), Signer("other", kid=kid, clock=clock)
    assert ask(verifier, signer.token()) == "ok"  # the first load leaves the allowance alone
    server.publish(rotated)
    assert ask(verifier, rotated.token()) == "ok"
    assert ask(verifier, signer.token()) == old_token_gets
    assert len(server.requests) == 2


def test_scheduled_refresh_does_not_start_the_cooldown(ask, remote, server, successor, clock):
    verifier = remote()
    verifier.prefetch()
    clock.advance(300)
    verifier.prefetch()
    server.publish(successor)
    assert ask(verifier, successor.token()) == "ok"


@pytest.mark.parametrize("is_up", [True, False])
def test_flood_of_unknown_kids_costs_one_fetch_per_cooldown(
    ask, remote, server, signer, clock, is_up
):
    verifier = remote()
    verifier.prefetch()
    if not is_up:
        server.behaviour = reply(status=500)
    for n in range(30):
        answer = ask(verifier, signer.token({"kid": f"junk-{n}"}))
        assert answer == ("unknown_key" if is_up else "keys_unavailable")
        assert ask(verifier, signer.token()) == "ok"
        clock.advance(0.5)
    assert len(server.requests) == 1 + 3


@pytest.mark.parametrize("fault", FAULTS.values(), ids=list(FAULTS))
def test_last_good_keys_serve_through_a_fault(ask, remote, server, signer, successor, clock, fault):
    verifier, token = remote(), signer.token(exp=FOREVER)
    verifier.verify(token)
    server.behaviour = fault
    clock.advance(300)
    assert ask(verifier, token) == "ok"
    assert ask(verifier, successor.token()) == "keys_unavailable"
    assert ask(verifier, successor.token({"kid": "main"})) == "bad_signature"
    clock.advance(3599)
    assert ask(verifier, token) == "ok"
    settle()
    clock.advance(1)
    assert ask(verifier, token) == "keys_unavailable"
    settle()
    assert not verifier.stats().ready
    server.publish(signer)
    clock.advance(30)
    assert ask(verifier, token) == "ok"
    assert verifier.stats().keys.last_error is None


def test_request_that_starts_a_retry_does_not_wait_for_its_end(ask, remote, server, signer, clock):
    verifier, token = remote(), signer.token(exp=FOREVER)
    verifier.verify(token)
    server.behaviour = reply(status=500)
    clock.advance(300)
    verifier.verify(token)
    clock.advance(1)
    with server.holding() as wait_for_request:
        assert ask(verifier, token) == "ok"
        wait_for_request()
        assert verifier.stats().keys.fetches == 2
    settle()
    assert verifier.stats().keys.fetches == 3


def test_quiet_process_gets_new_keys_at_its_first_request_after_an_outage(
    ask, remote, server, signer, successor, clock, monkeypatch
):
    monkeypatch.setattr(Step.LOAD_AND_WAIT_BRIEFLY, "max_wait", 60)  # for a busy machine
    verifier, token = remote(), signer.token(exp=FOREVER)
    verifier.verify(token)
    server.behaviour = reply(status=500)
    clock.advance(300)
    assert ask(verifier, token) == "ok"
    server.publish(successor)
    clock.advance(3000)
    assert ask(verifier, token) == "unknown_key"


def test_cold_start_in_an_outage_gives_503_at_once_and_backs_off(
    ask, remote, server, signer, clock
):
    verifier, token = remote(), signer.token(exp=FOREVER)
    server.behaviour = reply(status=500)
    assert [ask(verifier, token) for _ in range(5)] == ["keys_unavailable"] * 5
    assert len(server.requests) == 1
    for _ in range(120):
        clock.advance(1)
        outcome(verifier, token)
    assert 8 <= len(server.requests) <= 14


@pytest.mark.parametrize(
    ("header", "least", "most"),
    [
        (lambda: "120", 120, 120),
        (lambda: "86400", 300, 300),
        (lambda: "soon", 1, 1),
        (lambda: email.utils.formatdate(time.time() + 200, usegmt=True), 170, 200),
    ],
)
def test_retry_after_is_honoured_up_to_five_minutes(
    remote, server, signer, clock, header, least, most
):
    verifier, token = remote(), signer.token(exp=FOREVER)
    server.behaviour = reply(status=429, Retry_After=header())
    error = refusal(verifier, token)
    assert error.status == 503
    assert least <= error.retry_after <= most
    server.publish(signer)
    clock.advance(error.retry_after - 1)
    assert outcome(verifier, token) == "keys_unavailable"
    clock.advance(1)
    assert outcome(verifier, token) == "ok"


def test_prefetch_loads_or_raises_and_stats_follow(remote, server, signer, clock, caplog):
    verifier = remote()
    assert verifier.stats().keys == SourceStats(ready=False)
    server.behaviour = reply(status=502)
    with pytest.raises(UnavailableError, match="HTTP 502"):
        verifier.prefetch()
    settle()  # waiters are released before the failure is logged
    assert "HTTP 502" in caplog.text
    assert verifier.stats().keys == SourceStats(
        ready=False, fetches=1, failures=1, last_error="HTTP 502"
    )
    server.publish(signer)
    clock.advance(1)
    asyncio.run(verifier.aprefetch())
    clock.advance(7)
    for token in (signer.token(), signer.token(), "junk"):
        outcome(verifier, token)
    stats = verifier.stats()
    assert stats.keys == SourceStats(ready=True, fetches=2, failures=1, age=7)
    assert (stats.ready, stats.results) == (True, {"ok": 2, "malformed_token": 1})


def test_old_failure_does_not_let_a_withdrawn_key_outlive_the_ttl(
    remote, server, signer, successor, clock
):
    verifier, token = remote(), signer.token(exp=FOREVER)
    verifier.verify(token)
    server.behaviour = reply(status=500)
    assert outcome(verifier, successor.token()) == "keys_unavailable"
    server.publish(successor)
    clock.advance(300)
    assert outcome(verifier, token) == "unknown_key"


def test_forged_token_that_causes_a_fetch_is_still_checked_against_the_new_keys(
    remote, server, signer, successor
):
    verifier = remote()
    verifier.prefetch()
    server.publish(signer, successor)
    assert outcome(verifier, successor.token({"kid": "main"})) == "bad_signature"
