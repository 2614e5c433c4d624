"""The cached list, the stored format, and a store that fails."""

import asyncio
import signal
import time

import anyio
import pytest
import redis
import redis.asyncio

from machine_auth import ConfigurationError, UnavailableError
from machine_auth.revocation import RedisRevocations, RevocationStoreError
from tests.support.clocks import eventually, settle
from tests.support.command import machine_auth
from tests.support.fleet import fleet
from tests.support.forks import in_child
from tests.support.ports import free_port
from tests.support.tokens import LATER, aoutcome, outcome, refusal


def test_under_traffic_a_revocation_arrives_in_about_a_second(verifier, token, operator, clock):
    operator.revoke_machine("mch_cron")
    clock.advance(0.99)
    assert outcome(verifier, token) == "ok"
    clock.advance(0.02)
    outcome(verifier, token)
    settle()
    assert outcome(verifier, token) == "revoked"


def test_after_an_idle_spell_the_first_request_waits_and_the_loop_does_not(
    verifier, token, operator, valkey, clock
):
    operator.revoke_machine("mch_cron")
    clock.advance(1.25)

    async def while_the_store_is_frozen():
        valkey.process.send_signal(signal.SIGSTOP)
        waiting = asyncio.create_task(aoutcome(verifier, token))
        await anyio.wait_all_tasks_blocked()
        assert not waiting.done()
        valkey.process.send_signal(signal.SIGCONT)
        return await waiting

    assert asyncio.run(while_the_store_is_frozen()) == "revoked"


def test_unchanged_list_costs_a_few_small_commands_a_second(operator, signer, valkey, clock):
    operator.revoke_machine("mch_other")
    verifiers, token = [signer.verifier(revocations=operator) for _ in range(2)], signer.token()
    verifiers[0].prefetch()
    valkey.client.config_resetstat()
    for _ in range(80):
        clock.advance(0.125)
        assert [outcome(verifier, token) for verifier in verifiers] == ["ok", "ok"]
        settle()
    assert valkey.calls() == {"get": 10, "info": 10, "sismember": 10}


def test_store_is_killed_and_restarted(verifier, token, operator, signer, valkey, clock):
    revoked = signer.token(sub="mch_bad", exp=LATER)
    operator.revoke_machine("mch_bad")
    clock.advance(2)
    assert outcome(verifier, revoked) == "revoked"
    valkey.kill()
    with pytest.raises(RevocationStoreError, match="ConnectionError"):
        operator.revoke_machine("mch_cron")
    for _ in range(20):
        clock.advance(3)
        assert [outcome(verifier, each) for each in (token, revoked)] == ["ok", "revoked"]
    assert (verifier.stats().ready, verifier.stats().revocations.failures) == (True, 20)
    clock.advance(1.25)
    error = refusal(verifier, token)
    assert (error.status, error.code, error.retry_after) == (503, "revocations_unavailable", 1)
    assert not verifier.stats().ready
    valkey.start()
    clock.advance(1)
    assert [outcome(verifier, each) for each in (token, revoked)] == ["ok", "revoked"]


def test_old_failure_does_not_spare_a_later_request_the_wait(
    verifier, token, operator, valkey, clock
):
    valkey.kill()
    clock.advance(2)
    assert outcome(verifier, token) == "ok"
    valkey.start()
    operator.revoke_machine("mch_cron")
    clock.advance(1.5)
    assert outcome(verifier, token) == "revoked"


def test_frozen_store_times_out_and_the_cached_list_is_used(
    verifier, token, valkey, clock, time_limits
):
    valkey.process.send_signal(signal.SIGSTOP)
    clock.advance(2)
    with time_limits.enforced():
        assert outcome(verifier, token) == "ok"
    assert "timed out: no full answer within 2 s" in verifier.stats().revocations.last_error
    valkey.process.send_signal(signal.SIGCONT)
    settle("machine-auth")


def test_no_copy_yet_is_a_503_that_hides_the_password(signer, caplog):
    store = RedisRevocations(f"redis://:hunter2@127.0.0.1:{free_port()}")
    verifier = signer.verifier(revocations=store)
    with pytest.raises(UnavailableError) as caught:
        verifier.prefetch()
    assert outcome(verifier, signer.token()) == "revocations_unavailable"
    assert outcome(verifier, signer.token(exp=1)) == "expired"
    assert "hunter2" not in f"{caught.value} {verifier.stats()} {caplog.text} {store!r}"


def test_write_that_the_server_refuses_raises_and_changes_nothing(operator, valkey):
    valkey.client.replicaof("127.0.0.1", free_port())
    with pytest.raises(RevocationStoreError, match="ReadOnly"):
        operator.revoke_machine("mch_cron")
    assert valkey.client.keys() == []


def test_forked_child_reads_for_itself(verifier, token, operator, clock):
    operator.revoke_machine("mch_cron")
    clock.advance(2)
    assert in_child(lambda: outcome(verifier, token)) == "revoked"
    assert outcome(verifier, token) == "revoked"


def test_stored_format_1_is_read(valkey):
    """Written here by hand, so that a change to our writer cannot hide a break."""
    valkey.client.zadd("{machine_auth}:v1:tokens", {"token-1": LATER})
    valkey.client.sadd("{machine_auth}:v1:machines", "mch_cron")
    valkey.client.set("{machine_auth}:v1:stamp", "any")
    revoked = RedisRevocations(valkey.url).read()
    assert (revoked.tokens, revoked.machines) == ({"token-1": LATER}, {"mch_cron"})


def test_stored_format_1_is_written_under_its_prefix_and_cannot_be_evicted(valkey, operator):
    store = RedisRevocations(valkey.url, prefix="shop")
    store.revoke_token("last", expires_at=LATER + 0.5)
    store.revoke_token("first", expires_at=time.time())
    store.revoke_machine("mch_cron")
    expiries = {key: valkey.client.expiretime(key) for key in valkey.client.scan_iter()}
    assert expiries == {
        "{shop}:v1:log": -1,
        "{shop}:v1:stamp": -1,
        "{shop}:v1:machines": -1,
        "{shop}:v1:tokens": -1,
    }
    assert valkey.client.zscore("{shop}:v1:tokens", "last") == LATER + 3600.5
    assert not operator.read().machines


@pytest.mark.parametrize(
    ("commands", "left"), [(["+eval", "+time", "+zremrangebyscore"], 0), ([], 1)]
)
def test_reader_prunes_lapsed_tokens_if_its_acl_allows(valkey, commands, left):
    valkey.client.zadd("{machine_auth}:v1:tokens", {"lapsed": 1})
    rights = ["on", ">secret", "~*", "+get", "+zrange", "+smembers", *commands]
    valkey.client.execute_command("ACL", "SETUSER", "reader", *rights)
    revoked = RedisRevocations(valkey.url.replace("//", "//reader:secret@")).read()
    assert (len(revoked.tokens), valkey.client.dbsize()) == (0, left)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        *(
            ({"redis": url}, "Redis URL")
            for url in (
                *("hunter2", "http://:hunter2@a", "redis://:hunter2/x@a", "redis://a:hunter2"),
                *(f"redis+sentinel://:hunter2@{rest}" for rest in ("a", "a,/b", "a:b/c", "a/b/c")),
                "http+sentinel://:hunter2@a/b",
            )
        ),
        ({"redis": redis.asyncio.Redis()}, "sync"),
        *(({"prefix": prefix}, "prefix") for prefix in ("", "a}b")),
        ({"max_stale": -1}, "max_stale"),
    ],
)
def test_unusable_option_is_named(arguments, named):
    with pytest.raises(ConfigurationError, match=named) as caught:
        RedisRevocations(**{"redis": "redis://127.0.0.1:1"} | arguments)
    assert "hunter2" not in str(caught.value)


def test_whole_fleet_refuses_after_one_command(valkey, monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_REDIS_URL", valkey.url)
    with fleet(valkey.url) as every_process_answers:
        eventually(lambda: every_process_answers(200))
        assert machine_auth("revoke", "machine", "mch_cron").code == 0
        eventually(lambda: every_process_answers(401))
        assert machine_auth("revoke", "restore", "mch_cron").code == 0
        eventually(lambda: every_process_answers(200))
