"""A failover that moves the host name, and leaves open connections on the old primary."""

import queue
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from machine_auth.binding import DPoP
from machine_auth.revocation import RedisRevocations, RevocationStoreError
from tests.support.apps import Service
from tests.support.clocks import eventually
from tests.support.ports import free_port
from tests.support.proofs import BASE, Holder
from tests.support.tokens import LATER
from tests.support.valkey import key, replicated

HOST = "primary.test"
URL = f"redis://{HOST}"
THREADS = 6
OK, REPLAYED, DOWN = (200, "mch_cron"), (401, "replayed_proof"), (503, "replays_unavailable")


class Failover:
    """Two servers, and a host name that leads to one of them."""

    def __init__(self, old, new):
        self.old, self.new, self.named = old, new, old

    def run(self):
        self.new.client.replicaof("NO", "ONE")
        self.old.client.replicaof("127.0.0.1", self.new.port)
        self.named = self.new

    def wait_for_replica(self):
        offset = self.old.client.info("replication")["master_repl_offset"]
        eventually(lambda: self.new.client.info("replication")["master_repl_offset"] >= offset)

    def at_once(self, write, subjects, meanwhile=lambda: None):
        """Hold the writes at the old server until each has a connection of its own."""
        self.old.client.client_pause(30_000, all=False)
        with ThreadPoolExecutor(len(subjects)) as threads:
            results = threads.map(write, subjects)
            try:
                eventually(lambda: self.old.client.info()["blocked_clients"] == len(subjects))
                meanwhile()
            finally:
                self.old.client.client_unpause()
            return list(results)


class WordedAsByRedis62(redis.Redis):
    """Also stands for a user's subclass that has a constructor of its own."""

    def __init__(self):
        super().__init__(HOST)

    def eval(self, *arguments):
        try:
            return super().eval(*arguments)
        except redis.ReadOnlyError as error:
            message = f"Error running script (call to f_0): @user_script:1: -READONLY {error}"
            raise redis.ResponseError(message) from None


def with_blocking_pool():
    """Its connections take turns, so a plain second try would get another old one."""
    pool = redis.BlockingConnectionPool(THREADS, queue_class=queue.Queue, host=HOST)
    return redis.Redis.from_pool(pool)


POOLED_CLIENTS = {
    "client": lambda: redis.Redis(HOST, max_connections=THREADS, decode_responses=True),
    "blocking pool": with_blocking_pool,
    "subclass": WordedAsByRedis62,
}
CLIENTS = POOLED_CLIENTS | {
    "single connection": lambda: redis.Redis(HOST, single_connection_client=True, max_connections=1)
}
pooled = pytest.mark.parametrize("given", ["url", *POOLED_CLIENTS], indirect=True)


@pytest.fixture
def failover(tmp_path, monkeypatch):
    resolve = socket.getaddrinfo

    def with_our_name(host, port, *arguments, **options):
        if host == HOST:
            host, port = "127.0.0.1", made.named.port
        return resolve(host, port, *arguments, **options)

    with replicated(tmp_path) as servers:
        made = Failover(*servers)
        monkeypatch.setattr(socket, "getaddrinfo", with_our_name)
        yield made


@pytest.fixture(params=["url", *CLIENTS])
def given(request, failover):
    if request.param == "url":
        yield URL
    else:
        with CLIENTS[request.param]() as client:
            yield client


@pytest.fixture
def proofs(given, signer, clock):
    """A function that makes a proof, and one that sends it to an app."""
    holder = Holder(clock)
    token = signer.token(cnf=holder.cnf, exp=LATER)
    service = Service("wsgi").start(signer.verifier(), binding=DPoP(BASE, replays=given))

    def send(proof):
        return service.request("/whoami", f"DPoP {token}", headers=[("DPoP", proof)]).summary

    return lambda: holder.proof(token), send


def machines(name):
    return [f"mch_{name}{number}" for number in range(THREADS)]


def test_first_write_of_each_kind_reaches_the_new_primary(failover, given):
    store = RedisRevocations(given)
    store.revoke_machine("mch_before")
    failover.wait_for_replica()
    failover.run()
    assert store.restore_machine("mch_before") is True
    store.revoke_machine("mch_after")
    store.revoke_token("after", expires_at=LATER)
    listed = RedisRevocations(failover.new.url).read()
    assert (set(listed.tokens), listed.machines) == ({"after"}, {"mch_after"})


@pytest.mark.parametrize("serves_stale_data", ["yes", "no"])
def test_token_is_revoked_though_the_old_primary_is_cut_off(failover, given, serves_stale_data):
    store = RedisRevocations(given)
    store.revoke_machine("mch_before")
    failover.run()
    failover.old.client.replicaof("127.0.0.1", free_port())
    failover.old.client.config_set("replica-serve-stale-data", serves_stale_data)
    store.revoke_token("after", expires_at=LATER)
    assert failover.new.client.zrange(key("tokens"), 0, -1) == ["after"]


@pooled
def test_no_write_fails_when_every_pooled_connection_is_old(failover, given):
    store = RedisRevocations(given)
    failover.at_once(store.revoke_machine, machines("before"))
    failover.run()
    for machine_id in machines("after"):
        store.revoke_machine(machine_id)
    assert failover.new.client.smembers(key("machines")) >= set(machines("after"))


@pooled
def test_writes_under_way_on_several_threads_all_reach_the_new_primary(failover, given):
    failover.at_once(RedisRevocations(given).revoke_machine, machines("a"), failover.run)
    assert failover.new.client.smembers(key("machines")) == set(machines("a"))
    assert failover.new.client.zcard(key("log")) == THREADS


def test_idle_connections_are_replaced_and_those_in_use_stay_open(failover):
    with redis.Redis(HOST) as client, client.client() as in_use:
        store, connection_id = RedisRevocations(client), in_use.client_id()
        failover.at_once(store.revoke_machine, machines("before"))
        failover.run()
        store.revoke_machine("mch_after")
        assert (in_use.info()["tcp_port"], in_use.client_id()) == (failover.old.port, connection_id)
        with client.client() as first, client.client() as second:
            assert [each.info()["tcp_port"] for each in (first, second)] == [failover.new.port] * 2


def test_server_that_stays_read_only_is_tried_twice_and_named_as_the_cause(failover, given):
    failover.run()
    failover.named = failover.old
    store = RedisRevocations(given)
    # More writes than a pool has connections, to show that each is given back.
    for writes in range(1, THREADS + 2):
        with pytest.raises(RevocationStoreError, match="leads to a read-only replica"):
            store.revoke_machine("mch_cron")
        assert failover.old.calls()["eval"] == 2 * writes


def test_other_refusals_are_not_tried_again(valkey):
    valkey.client.config_set("maxmemory", 1)
    with pytest.raises(RevocationStoreError, match="maxmemory"):
        RedisRevocations(valkey.url).revoke_token("any", expires_at=LATER)
    assert valkey.calls()["eval"] == 1


@pytest.mark.parametrize("replay_comes_first", [False, True])
def test_each_proof_passes_once_across_the_move(failover, proofs, replay_comes_first):
    make, send = proofs
    before, after = make(), make()
    assert send(before) == OK
    failover.wait_for_replica()
    failover.run()
    if replay_comes_first:
        assert send(before) == REPLAYED
    assert [send(after), send(after), send(before)] == [OK, REPLAYED, REPLAYED]


@pooled
def test_proof_sent_on_several_threads_during_the_move_passes_exactly_once(failover, proofs):
    make, send = proofs
    answers = failover.at_once(send, [make()] * THREADS, failover.run)
    assert sorted(answers) == [OK] + [REPLAYED] * (THREADS - 1)


def test_proof_that_only_a_replica_saw_gets_503_and_is_not_used_up(failover, proofs, caplog):
    make, send = proofs
    assert send(make()) == OK
    failover.run()
    failover.named, proof = failover.old, make()
    failover.old.client.config_resetstat()
    assert (send(proof), failover.old.calls()["eval"]) == (DOWN, 2)
    assert "leads to a read-only replica" in caplog.text
    failover.named = failover.new
    assert [send(proof), send(proof)] == [OK, REPLAYED]
