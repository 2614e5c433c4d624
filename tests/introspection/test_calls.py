"""When the issuer is called: under traffic, in a flood, and in an outage."""

import asyncio
import itertools
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import anyio
import httpx
import pytest

from tests.support.clocks import library_threads, settle
from tests.support.forks import in_child
from tests.support.http_server import drip, hang_up, reply, stall
from tests.support.opaque import SECRET, opaque
from tests.support.tokens import aoutcome, outcome, refusal

DOWN = "introspection_unavailable"


def test_token_in_use_is_renewed_in_the_background_and_so_its_revocation_is_seen(issuer, clock):
    verifier, token = issuer.verifier(), issuer.mint()
    for _ in range(24 * 3):
        assert outcome(verifier, token) == "ok"
        settle()
        clock.advance(1)
    assert len(issuer.asked) == 3
    del issuer.live[token]
    with issuer.holding() as wait_for_request:
        assert outcome(verifier, token) == "ok"
        wait_for_request()
        assert outcome(verifier, token) == "ok"
    settle()
    assert (outcome(verifier, token), len(issuer.asked)) == ("inactive_token", 4)


@pytest.mark.parametrize("skip", ["advance", "suspend"])
def test_after_an_idle_spell_the_request_waits_for_a_new_answer(issuer, clock, skip):
    verifier, token = issuer.verifier(), issuer.mint()
    verifier.verify(token)
    issuer.mint(sub="mch_renamed", subject="mch_renamed")
    if skip == "advance":
        clock.advance(30)
    else:
        clock.now += 30
    assert [verifier.verify(token).machine_id for _ in range(2)] == ["mch_renamed"] * 2


def test_answer_is_never_trusted_past_the_tokens_expiry(issuer, clock):
    verifier, token = issuer.verifier(), issuer.mint(**issuer.expiring(clock() + 10))
    verifier.verify(token)
    issuer.fault = reply(status=500)
    for seconds, expected in [(9, "ok"), (1, "expired"), (1000, "expired")]:
        clock.advance(seconds)
        assert outcome(verifier, token) == expected
        settle()


@pytest.mark.parametrize("seconds", [10, 1000])
def test_token_whose_life_the_issuer_extends_is_accepted_again(issuer, clock, seconds):
    verifier, token = issuer.verifier(), issuer.mint(**issuer.expiring(clock() + 10))
    verifier.verify(token)
    issuer.mint()
    clock.advance(seconds)
    assert [outcome(verifier, token) for _ in range(3)] == ["ok"] * 3
    assert len(issuer.asked) == 2


def test_expired_token_that_keeps_coming_causes_few_calls(issuer, clock):
    verifier, token = issuer.verifier(), issuer.mint(**issuer.expiring(clock() + 10))
    verifier.verify(token)
    del issuer.live[token]
    clock.advance(10)
    assert outcome(verifier, token) == "expired"
    for _ in range(20):
        clock.advance(0.5)
        assert refusal(verifier, token).status == 401
    assert len(issuer.asked) == 4


def test_answer_that_took_longer_than_the_ttl_serves_only_those_who_waited(issuer, clock):
    verifier, token = issuer.verifier(issuer.introspection(ttl=1, max_stale=0)), issuer.mint()
    with ThreadPoolExecutor(1) as pool, issuer.holding() as wait_for_request:
        waiting = pool.submit(outcome, verifier, token)
        wait_for_request()
        clock.advance(2)
    del issuer.live[token]
    assert (waiting.result(), outcome(verifier, token)) == ("ok", "inactive_token")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_first_requests_share_one_call_and_block_no_event_loop(issuer, backend):
    verifier, token, results = issuer.verifier(token_cache_size=0), issuer.mint(), []

    async def request():
        results.append(await aoutcome(verifier, token))

    async def main():
        async with anyio.create_task_group() as group:
            with issuer.holding():
                for _ in range(50):
                    group.start_soon(request)
                await anyio.wait_all_tasks_blocked()
                assert results == []
        await request()

    anyio.run(main, backend=backend)
    assert (results, issuer.asked) == (["ok"] * 51, [token])


def test_cancelled_request_does_not_cancel_the_shared_call(issuer):
    verifier, token = issuer.verifier(), issuer.mint()

    async def main():
        with issuer.holding():
            first, second = (asyncio.create_task(aoutcome(verifier, token)) for _ in range(2))
            await anyio.wait_all_tasks_blocked()
            first.cancel()
            await anyio.wait_all_tasks_blocked()
        return await second

    assert asyncio.run(main()) == "ok"


def test_refusal_is_cached_for_a_few_seconds(issuer, clock):
    verifier = issuer.verifier()
    assert outcome(verifier, opaque("a")) == "inactive_token"
    token = issuer.mint()
    for seconds, expected in [(4.9, "inactive_token"), (0.2, "ok")]:
        clock.advance(seconds)
        assert outcome(verifier, token) == expected
    assert len(issuer.asked) == 2


def test_flood_of_made_up_tokens_uses_up_the_allowance_and_touches_no_accepted_token(
    issuer, clock, caplog
):
    verifier, token = issuer.verifier(issuer.introspection(ttl=2)), issuer.mint()
    verifier.verify(token)
    with ThreadPoolExecutor(30) as pool:
        for second, allowed in enumerate([20, 5, 5, 5]):
            flood = [opaque(f"{second}x{number}") for number in range(100)]
            results = Counter(pool.map(lambda each: outcome(verifier, each), flood))
            assert results == {"inactive_token": allowed, DOWN: 100 - allowed}
            assert outcome(verifier, token) == "ok"
            settle()
            new_token_error = refusal(verifier, issuer.mint(f"new{second}"))
            assert (new_token_error.status, "unknown_per_second" in new_token_error.hint) == (
                503,
                True,
            )
            clock.advance(1)
    assert (len(issuer.asked), issuer.asked.count(token)) == (35 + 2, 2)
    assert (verifier.stats().introspection.ready, caplog.text) == (True, "")


def test_many_good_tokens_at_once_queue_for_a_few_threads_and_connections(issuer):
    verifier = issuer.verifier(issuer.introspection(timeout=60))
    tokens = [issuer.mint(str(number)) for number in range(1100)]

    async def main():
        with issuer.holding() as wait_for_request:
            tasks = [asyncio.create_task(aoutcome(verifier, token)) for token in tokens]
            await anyio.wait_all_tasks_blocked()
            for _ in range(8):
                wait_for_request()
            assert (len(issuer.requests), len(library_threads())) == (8, 16)
        return await asyncio.gather(*tasks)

    assert asyncio.run(main()) == ["ok"] * 1008 + [DOWN] * 92
    assert issuer.connections == 8


def test_token_that_has_queued_for_longer_than_the_timeout_gets_a_503(issuer, clock):
    verifier = issuer.verifier()

    async def main():
        with issuer.holding():
            tasks = [asyncio.create_task(aoutcome(verifier, issuer.mint(str(n)))) for n in range(9)]
            await anyio.wait_all_tasks_blocked()
            clock.advance(6)
        return await asyncio.gather(*tasks)

    assert asyncio.run(main()) == ["ok"] * 8 + [DOWN]


def test_cached_results_are_bounded_in_memory(oauth):
    verifier = oauth.verifier()
    tokens = [oauth.mint(str(number), blob="x" * 1_000_000) for number in range(32)]
    for token in (*tokens, tokens[-1], tokens[0]):
        verifier.verify(token)
    assert oauth.asked == [*tokens, tokens[0]]


def test_token_that_the_issuer_has_refused_does_not_come_back_in_an_outage(issuer, clock):
    verifier, token = issuer.verifier(), issuer.mint()
    assert outcome(verifier, token) == "ok"
    del issuer.live[token]
    clock.advance(30)
    assert outcome(verifier, token) == "inactive_token"
    issuer.fault = reply(status=503)
    clock.advance(10)  # The refusal is forgotten, and the first answer is within `max_stale`.
    assert outcome(verifier, token) == DOWN


FAULTS = {
    "error": (reply(status=503), "is failing (HTTP 503)"),
    "rate limit": (reply(status=429), "rate-limiting"),
    "our secret": (reply({"error": SECRET, "errors": [{"code": SECRET}]}, 401), "our own cred"),
    "proxy's 404": (reply(b"<html>", 404), "check the URL"),
    "junk": (reply(b"[" * 9999), "not an answer"),
    "redirect": (reply(status=307, Location="/elsewhere"), "not followed"),
    "too large": (reply(b" " * 1_100_000), "larger than 1 MiB"),
    "hang-up": (hang_up, "RemoteProtocolError"),
    "stall": (stall, "timed out"),
    "dripping headers": (drip(b"HTTP/1.1 200 OK\r\nX: "), "timed out"),
    "dripping body": (drip(b"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n"), "timed out"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_fault_is_a_503_and_accepted_tokens_serve_for_max_stale(
    issuer, clock, caplog, time_limits, name
):
    fault, hint = FAULTS[name]
    verifier = issuer.verifier(issuer.introspection(timeout=0.5 if hint == "timed out" else 30))
    token, new = issuer.mint(), issuer.mint("b")
    assert outcome(verifier, token) == "ok"
    issuer.fault = fault
    clock.advance(89.9)
    with time_limits.enforced(up_to=0.5):
        assert outcome(verifier, token) == "ok"
        clock.advance(0.1)
        errors = [refusal(verifier, each) for each in (token, new)]
        settle("machine-auth")  # a dripping server keeps no thread
    assert [(error.status, error.code) for error in errors] == [(503, DOWN)] * 2
    stats = verifier.stats().introspection
    assert (stats.ready, stats.age) == (False, pytest.approx(90))
    assert all(hint in text for text in (errors[0].hint, errors[1].hint, stats.last_error))
    assert not any(secret in caplog.text + errors[0].hint for secret in (SECRET, token))
    issuer.fault = None
    clock.advance(1)
    assert [outcome(verifier, each) for each in (token, new)] == ["ok", "ok"]


def test_outage_is_met_with_a_back_off_however_many_tokens_there_are(issuer, clock, monkeypatch):
    # Jitter shortens each wait by up to half, which would make the count a matter of chance.
    monkeypatch.setattr("random.random", lambda: 0.0)
    verifier = issuer.verifier(issuer.introspection(max_stale=600))
    tokens = [issuer.mint(str(number)) for number in range(20)]
    for token in tokens:
        verifier.verify(token)
    issuer.fault = reply(status=500)
    clock.advance(30)
    for second in range(120):
        assert {outcome(verifier, token) for token in tokens} == {"ok"}
        assert outcome(verifier, opaque(f"new{second}")) == DOWN
        settle()
        clock.advance(1)
    assert 5 <= len(issuer.asked) - 20 <= 28


def test_retry_after_holds_every_call_and_calls_that_fail_together_count_once(issuer, clock):
    verifier, token = issuer.verifier(issuer.introspection(ttl=1)), issuer.mint()
    verifier.verify(token)
    issuer.fault = reply(status=429, Retry_After=3)
    with ThreadPoolExecutor(8) as pool, issuer.holding() as wait_for_request:
        for number in range(8):
            pool.submit(outcome, verifier, opaque(f"new{number}"))
            wait_for_request()
    issuer.fault = None
    clock.advance(2.5)
    assert (outcome(verifier, token), refusal(verifier, issuer.mint("b")).retry_after) == ("ok", 1)
    assert len(issuer.asked) == 9
    clock.advance(0.5)
    assert outcome(verifier, opaque("b")) == "ok"


@pytest.mark.parametrize("was_accepted", [False, True])
def test_token_that_makes_the_issuer_fail_cannot_stop_the_renewals(issuer, clock, was_accepted):
    verifier, token, poison = issuer.verifier(), issuer.mint(), issuer.mint("poison")
    for each in (token, *[poison] * was_accepted):
        verifier.verify(each)
    answer = issuer.behaviour
    issuer.behaviour = lambda each: (reply(status=500) if b"poison" in each.body else answer)(each)
    new_token_results = []
    for second in range(300):
        outcome(verifier, poison)
        settle()
        assert outcome(verifier, token) == "ok"
        settle()
        new_token_results.append(outcome(verifier, issuer.mint(f"new{second}")))
        clock.advance(1)
    assert DOWN not in new_token_results
    assert sum(b"poison" in each.body for each in issuer.requests) < 30


ODD_REPLIES = {
    "400": reply({"error": "invalid_request"}, 400),
    "firewall's 401": reply(b"<html>", 401),
    "firewall's 403": reply(b"<html>", 403),
    "firewall's ban": reply(b"<html>", 403, Retry_After=120),
    "404": reply(b"<html>", 404),
    "413": reply(status=413),
    "500": reply(status=500),
    "firewall's page": reply(b"<html>"),
    "hang-up": hang_up,
}


def answer_odd_tokens_with(issuer, behaviour):
    usual = issuer.behaviour
    issuer.behaviour = lambda each: (behaviour if b"odd" in each.body else usual)(each)


@pytest.mark.parametrize("name", ODD_REPLIES)
def test_odd_tokens_below_the_rate_limit_keep_no_one_out(issuer, clock, name):
    verifier = issuer.verifier()
    answer_odd_tokens_with(issuer, ODD_REPLIES[name])
    for number in range(40):
        assert outcome(verifier, opaque(f"odd{number}")) == DOWN
        assert outcome(verifier, issuer.mint(f"good{number}")) == "ok"
        settle()
        clock.advance(0.625)  # An odd token may cause three calls, and five a second are allowed.


@pytest.mark.parametrize("name", ["400", "firewall's 403", "500", "hang-up"])
def test_every_call_that_odd_tokens_cause_is_charged_to_the_rate_limit(issuer, name):
    verifier = issuer.verifier()
    answer_odd_tokens_with(issuer, ODD_REPLIES[name])
    for number in range(30):
        hint = refusal(verifier, opaque(f"odd{number}")).hint
        settle()
    assert "unknown_per_second" in hint
    assert len(issuer.requests) == 20


def test_accepted_token_is_refunded_its_retry_too(issuer):
    verifier, replies = issuer.verifier(), itertools.cycle([hang_up, issuer.answer])
    issuer.behaviour = lambda each: next(replies)(each)
    assert {outcome(verifier, issuer.mint(str(number))) for number in range(30)} == {"ok"}


@pytest.mark.parametrize("header", ["86400", "9" * 400])
def test_retry_after_that_is_passed_on_is_at_most_five_minutes(issuer, header):
    verifier = issuer.verifier()
    issuer.fault = reply(status=429, Retry_After=header)
    assert [refusal(verifier, opaque(name)).retry_after for name in "aab"] == [300] * 3


def test_in_an_outage_a_token_with_a_usable_answer_does_not_wait_for_a_retry_to_end(issuer, clock):
    verifier, token = issuer.verifier(), issuer.mint()
    verifier.verify(token)
    issuer.fault = reply(status=500)
    assert outcome(verifier, issuer.mint("new")) == DOWN
    settle()
    clock.advance(30)
    with issuer.holding() as wait_for_request:
        assert outcome(verifier, token) == "ok"
        wait_for_request()
        assert verifier.stats().introspection.failures == 2
    settle()


def test_one_odd_token_in_a_tight_loop_does_not_use_up_the_rate_limit(issuer, clock):
    verifier = issuer.verifier()
    answer_odd_tokens_with(issuer, ODD_REPLIES["400"])
    for _ in range(1000):
        assert outcome(verifier, opaque("odd")) == DOWN
        clock.advance(0.01)
    assert len(issuer.requests) <= 6
    assert outcome(verifier, issuer.mint()) == "ok"


def test_token_that_is_queued_in_an_outage_does_not_wait_for_the_test_token(issuer, clock):
    verifier, release = issuer.verifier(), threading.Event()
    issuer.fault = reply(status=500)
    assert outcome(verifier, issuer.mint("a")) == DOWN
    settle()
    clock.advance(1)
    issuer.fault = lambda each: (
        (b"000b" in each.body or release.wait(60)) and reply(status=500)(each)
    )

    async def main():
        with issuer.holding():
            tasks = [asyncio.create_task(aoutcome(verifier, issuer.mint(name))) for name in "bc"]
            await anyio.wait_all_tasks_blocked()
        return await asyncio.wait_for(asyncio.gather(*tasks), 30)

    try:
        assert asyncio.run(main()) == [DOWN] * 2
    finally:
        release.set()


def test_odd_tokens_cannot_prolong_an_outage(issuer, clock):
    verifier = issuer.verifier()
    answer_odd_tokens_with(issuer, ODD_REPLIES["500"])
    issuer.fault = reply(status=500)
    assert outcome(verifier, issuer.mint()) == DOWN
    settle()
    issuer.fault = None
    clock.advance(1)
    assert outcome(verifier, opaque("odd")) == DOWN
    settle()
    assert outcome(verifier, issuer.mint("b")) == "ok"


def test_idle_tokens_are_renewed_once_an_outage_is_over(issuer, clock):
    verifier, tokens = issuer.verifier(), [issuer.mint(str(number)) for number in range(6)]
    for token in tokens:
        verifier.verify(token)
    issuer.fault = reply(status=429, Retry_After=1)
    assert outcome(verifier, opaque("new")) == DOWN
    issuer.fault = None
    clock.advance(100)

    async def together():
        return await asyncio.gather(*(aoutcome(verifier, token) for token in tokens))

    assert asyncio.run(together()) == ["ok"] * 6


def test_connection_that_the_issuer_has_just_closed_is_no_failure(issuer):
    verifier = issuer.verifier()
    verifier.verify(issuer.mint())

    def hang_up_once(handler):
        issuer.fault = None
        hang_up(handler)

    issuer.fault = hang_up_once
    assert (outcome(verifier, issuer.mint("b")), issuer.connections) == ("ok", 2)


def test_forked_child_has_connections_and_calls_of_its_own(issuer):
    verifier, token = issuer.verifier(), issuer.mint("b")
    with ThreadPoolExecutor(2) as pool, issuer.holding() as wait_for_request:
        for name in "12":
            pool.submit(verifier.verify, issuer.mint(name))
            wait_for_request()
    with ThreadPoolExecutor(1) as pool, issuer.holding() as wait_for_request:
        under_way = pool.submit(outcome, verifier, token)
        wait_for_request()
        threading.Thread(target=lambda: (wait_for_request(), issuer.gate.set())).start()
        assert in_child(lambda: outcome(verifier, token)) == "ok"
    assert (under_way.result(), issuer.connections) == ("ok", 3)
    assert (outcome(verifier, issuer.mint("c")), issuer.connections) == ("ok", 3)


def test_users_client_is_used_and_keeps_no_connection_for_a_fork_to_share(issuer):
    with httpx.Client(headers={"X-Own": "yes"}) as client:
        verifier = issuer.verifier(issuer.introspection(client=client))
        assert [outcome(verifier, issuer.mint(name)) for name in "ab"] == ["ok", "ok"]
    assert (issuer.requests[0].headers["X-Own"], issuer.connections) == ("yes", 2)


def test_thread_that_cannot_start_is_a_503(issuer, monkeypatch, clock):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    verifier = issuer.verifier()
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        assert "could not start a thread" in refusal(verifier, issuer.mint()).hint
    clock.advance(1)
    assert outcome(verifier, opaque("a")) == "ok"
