"""A store that answers, but has lost entries, is out of memory, or limits what we may do."""

import pytest

from machine_auth.revocation import RedisRevocations, RevocationStoreError
from tests.support.docs import blocks
from tests.support.tokens import LATER, outcome
from tests.support.valkey import Valkey, cluster, key

THREE_COMMANDS = ["+get", "+zrange", "+smembers"]
THREE_KEYS = [f"~{key(name)}" for name in ("stamp", "tokens", "machines")]
FIRST_WRITER = ["+eval", "+time", "+set", "+zadd", "+sadd", "+srem", "+zremrangebyscore"]


def revoke(store, kind, name):
    if kind == "tokens":
        store.revoke_token(name, expires_at=LATER)
    else:
        store.revoke_machine(name)


@pytest.mark.parametrize("later_writes", [0, 1, 3])
@pytest.mark.parametrize("kind", ["tokens", "machines"])
@pytest.mark.parametrize("fault", ["snapshot", "eviction", "flush"])
def test_entries_that_vanish_log_one_error(tmp_path, errors, fault, kind, later_writes):
    with Valkey(tmp_path) as valkey:
        operator, reader = RedisRevocations(valkey.url), RedisRevocations(valkey.url)
        revoke(operator, kind, "saved")
        valkey.client.save()
        revoke(operator, kind, "lost")
        assert "lost" in getattr(reader.read(), kind)
        if fault == "snapshot":
            valkey.kill()
            valkey.start()
        else:
            valkey.client.delete(*([key(kind)] if fault == "eviction" else valkey.client.keys()))
        for number in range(later_writes):
            revoke(operator, kind, f"later {number}")
        assert ["lost" in getattr(reader.read(), kind) for _ in range(2)] == [False, False]
    (error,) = errors()
    assert "has lost its data" in error
    assert ("'lost'" in error, "Tokens lost: 0" in error) == (kind == "machines",) * 2


def test_restore_and_a_lost_log_are_no_loss(valkey, operator, caplog):
    reader = RedisRevocations(valkey.url)
    for step in (
        lambda: operator.revoke_machine("mch_cron"),
        lambda: operator.restore_machine("mch_cron"),
        lambda: operator.revoke_machine("mch_cron"),
        lambda: (operator.restore_machine("mch_cron"), valkey.seed(1, LATER)),
        lambda: (valkey.client.delete(key("log")), operator.revoke_machine("mch_other")),
    ):
        step()
        reader.read()
    assert (reader.read().machines, caplog.text) == ({"mch_other"}, "")


@pytest.mark.parametrize("denied", [*FIRST_WRITER, "+get", "+zrange", "+zcount", "+zscore"])
@pytest.mark.parametrize("kind", ["tokens", "machines"])
def test_whatever_part_of_a_write_fails_all_readers_agree(valkey, operator, denied, kind):
    operator.read()
    writer = RedisRevocations(valkey.user("~*", "+@all", denied.replace("+", "-")))
    try:
        revoke(writer, kind, "new")
        is_confirmed = True
    except RevocationStoreError:
        is_confirmed = False
    for reader in (operator, RedisRevocations(valkey.url)):
        assert ("new" in getattr(reader.read(), kind)) == is_confirmed


@pytest.mark.parametrize("keys", [["~*"], THREE_KEYS])
def test_rights_that_the_first_release_needed_are_enough(valkey, operator, signer, clock, keys):
    store = RedisRevocations(valkey.user(*keys, *THREE_COMMANDS))
    verifier, token = signer.verifier(revocations=store), signer.token(exp=LATER)
    for number, writer in enumerate(
        [RedisRevocations(valkey.user(*keys, *FIRST_WRITER)), operator]
    ):
        for step, expected in [(writer.revoke_machine, "revoked"), (writer.restore_machine, "ok")]:
            step("mch_cron")
            clock.advance(2)
            assert outcome(verifier, token) == expected
        writer.revoke_token(str(number), expires_at=LATER)
        assert str(number) in store.read().tokens
    assert verifier.stats().revocations.failures == 0


def follows_the_documented_acl(servers, url, caplog):
    caplog.set_level("INFO", "machine_auth")
    (lines,) = blocks("revocation", "text")
    for server in servers:
        for line in lines.replace("\\\n", " ").splitlines():
            server.client.execute_command(*line.split())
    reader, writer = (
        RedisRevocations(url.replace("//", f"//{name}:PASSWORD@"))
        for name in ("verifier", "writer")
    )
    for number in range(2):
        writer.revoke_token(f"token {number}", expires_at=LATER)
        writer.revoke_machine(f"mch_{number}")
        reader.read()
    assert writer.restore_machine("mch_0")
    assert reader.read() == writer.read()
    assert (len(reader.read().tokens), reader.read().machines) == (2, {"mch_1"})
    assert caplog.text == ""
    with pytest.raises(RevocationStoreError, match="NoPermission"):
        reader.revoke_machine("mch_cron")


def test_documented_acl_on_another_database(valkey, caplog):
    follows_the_documented_acl([valkey], valkey.url.removesuffix("0") + "3", caplog)
    valkey.client.select(3)
    assert valkey.client.zcard(key("log")) == 5


def test_documented_acl_in_a_cluster(tmp_path, caplog):
    with cluster(tmp_path) as nodes:
        follows_the_documented_acl(nodes, nodes[1].url, caplog)


def test_at_maxmemory_a_token_is_refused_and_a_machine_is_not(valkey, operator):
    reader = RedisRevocations(valkey.url)
    operator.revoke_machine("mch_old")
    reader.read()
    valkey.client.config_set("maxmemory", 1)
    with pytest.raises(RevocationStoreError, match="maxmemory"):
        operator.revoke_token("token", expires_at=LATER)
    operator.revoke_machine("mch_cron")
    assert operator.restore_machine("mch_old")
    revoked = reader.read()
    assert (revoked.tokens, revoked.machines) == ({}, {"mch_cron"})


def test_subclass_with_its_own_read_is_what_verifiers_see(valkey, signer):
    class WithOwnEntries(RedisRevocations):
        def read(self):
            revoked = super().read()
            return type(revoked)(revoked.tokens, revoked.machines | {"mch_cron"})

    verifier = signer.verifier(revocations=WithOwnEntries(valkey.url))
    assert outcome(verifier, signer.token()) == "revoked"
