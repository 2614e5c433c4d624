"""Replicas, Sentinel groups and clusters."""

import contextlib
import signal

import pytest
import redis

from machine_auth import Verifier
from machine_auth.revocation import RedisRevocations, RevocationStoreError
from tests.support.clocks import eventually, settle
from tests.support.command import machine_auth
from tests.support.ports import free_port
from tests.support.tokens import ISSUER, LATER, outcome, refusal
from tests.support.valkey import cluster, fail_over, key, replicated, sentinel_of


def test_replica_counts_as_down_while_it_is_cut_off(tmp_path, signer, clock):
    with replicated(tmp_path) as (master, replica):
        verifier = signer.verifier(revocations=RedisRevocations(replica.url, max_stale=5))
        token = signer.token(exp=LATER)
        verifier.verify(token)
        master.client.execute_command("ACL", "SETUSER", "default", "-psync", "-sync")
        master.client.client_kill_filter(_type="slave")
        eventually(lambda: replica.client.info("replication")["master_link_status"] == "down")
        RedisRevocations(master.url).revoke_machine("mch_cron")
        clock.advance(2)
        assert outcome(verifier, token) == "ok"
        clock.advance(5)
        error = refusal(verifier, token)
        assert (error.code, "cut off" in error.hint) == ("revocations_unavailable", True)
        master.client.execute_command("ACL", "SETUSER", "default", "+@all")
        eventually(lambda: replica.client.info("replication")["master_link_status"] == "up")
        clock.advance(2)
        assert outcome(verifier, token) == "revoked"


def from_env(monkeypatch, signer, url):
    monkeypatch.setenv("MACHINE_AUTH_REDIS_URL", url)
    monkeypatch.setenv("CLERK_JWT_KEY", signer.pem())
    return Verifier.from_env(issuer=ISSUER, clock=signer.clock)


def test_first_read_and_write_after_a_planned_failover_go_to_the_new_master(
    tmp_path, monkeypatch, signer, clock
):
    with replicated(tmp_path) as (master, replica), sentinel_of(master, tmp_path) as sentinel:
        url = f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}/jobs/2"
        own = redis.Sentinel([("127.0.0.1", sentinel.port)]).master_for("jobs", db=2)
        verifiers = [
            from_env(monkeypatch, signer, url),
            signer.verifier(revocations=RedisRevocations(own)),
        ]
        writer, token = RedisRevocations(url), signer.token(exp=LATER)
        writer.revoke_machine("mch_warm")
        assert [outcome(each, token) for each in verifiers] == ["ok", "ok"]
        fail_over(sentinel, replica)
        writer.revoke_machine("mch_cron")
        assert "mch_cron" in RedisRevocations(replica.url.removesuffix("0") + "2").read().machines
        clock.advance(2)
        assert [outcome(each, token) for each in verifiers] == ["revoked", "revoked"]
        assert machine_auth("revoke", "restore", "mch_cron").code == 0
        sentinel.kill()
        clock.advance(2)
        assert [outcome(each, token) for each in verifiers] == ["ok", "ok"]


def test_silent_sentinels_do_not_fail_a_read(tmp_path, valkey, signer, clock, time_limits):
    with sentinel_of(valkey, tmp_path) as sentinel:
        own = redis.Sentinel([("127.0.0.1", sentinel.port)] * 3, socket_timeout=600)
        verifier = signer.verifier(revocations=RedisRevocations(own.master_for("jobs")))
        token = signer.token(exp=LATER)
        verifier.verify(token)
        sentinel.process.send_signal(signal.SIGSTOP)
        RedisRevocations(valkey.url).revoke_machine("mch_cron")
        for _ in range(5):
            clock.advance(2)
            with time_limits.enforced(up_to=0.15):  # Only the wait for the sentinels may time out.
                result = outcome(verifier, token)
            assert (result, verifier.stats().revocations.failures) == ("revoked", 0)
        sentinel.process.send_signal(signal.SIGCONT)
        settle("machine-auth")


def test_sentinels_and_master_have_passwords_of_their_own_that_no_error_shows(tmp_path, valkey):
    credentials = valkey.user("~*", "+@all").split("//")[1].split("@")[0]
    with sentinel_of(valkey, tmp_path, "requirepass hunter/2") as sentinel:
        url = f"redis+sentinel://{credentials}@127.0.0.1:{sentinel.port}/jobs?sentinel_password="
        RedisRevocations(url + "hunter%2F2").revoke_machine("mch_cron")
        assert valkey.client.smembers(key("machines")) == {"mch_cron"}
        with pytest.raises(RevocationStoreError) as caught:
            RedisRevocations(url + "hunter3").read()
    assert "hunter" not in str(caught.value)


def test_any_nodes_url_or_a_client_reaches_a_cluster(tmp_path, monkeypatch, signer, clock):
    with cluster(tmp_path) as nodes, redis.RedisCluster.from_url(nodes[2].url) as client:
        verifiers = [from_env(monkeypatch, signer, node.url) for node in nodes]
        verifiers.append(signer.verifier(revocations=RedisRevocations(client)))
        token = signer.token(exp=LATER)
        for node in nodes:
            for action, expected in [("machine", "revoked"), ("restore", "ok")]:
                assert machine_auth("revoke", action, "mch_cron", "--redis-url", node.url).code == 0
                clock.advance(2)
                assert [outcome(each, token) for each in verifiers] == [expected] * 4


def test_cluster_is_followed_when_the_urls_own_node_has_gone(tmp_path, errors):
    with cluster(tmp_path, spares=1) as (master, *others, replica):
        replica.client.execute_command(
            "CLUSTER", "REPLICATE", master.client.execute_command("CLUSTER", "MYID")
        )
        eventually(lambda: replica.client.info("replication")["master_link_status"] == "up")
        reader = RedisRevocations(master.url)
        assert reader.read() == RedisRevocations(replica.url).read()
        master.kill()
        replica.client.execute_command("CLUSTER", "FAILOVER", "TAKEOVER")

        def has_followed():
            with contextlib.suppress(RevocationStoreError):  # until the news has spread
                RedisRevocations(others[0].url).revoke_machine("mch_cron")
                return reader.read().machines == {"mch_cron"}

        eventually(has_followed)
    assert errors() == []
