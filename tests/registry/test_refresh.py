"""A list that changes or cannot be loaded, in a process that may fork or be copied."""

import asyncio
import copy
import logging
import os
import pickle
import threading
from unittest import mock

import pytest

from machine_auth import ConfigurationError, MachineRegistry, UnavailableError, wsgi
from machine_auth._keys.key_set import KeySet
from tests.support.calling import call_wsgi
from tests.support.clocks import eventually, settle
from tests.support.forks import in_child
from tests.support.pickled_apps import plain_wsgi
from tests.support.registries import KEY, digest, usual_document, usual_machines, write_list
from tests.support.tokens import LATER, Signer, outcome, refusal


@pytest.fixture
def path(tmp_path):
    return write_list(tmp_path / "machines.toml", usual_machines())


@pytest.fixture
def token(signer):
    return signer.token(exp=LATER, permissions=["read", "write"])


@pytest.mark.parametrize("cache_size", [0, 10])
def test_change_reaches_cached_tokens_and_keys_within_the_ttl(
    path, signer, clock, token, cache_size
):
    registry = MachineRegistry(path, claims="org")
    verifier = signer.verifier(registry=registry, token_cache_size=cache_size)
    assert [outcome(verifier, each) for each in (token, KEY)] == ["ok", "ok"]
    write_list(path, {"mch_cron": {"permissions": ["read"]}})
    clock.advance(3)
    assert verifier.verify(token).permissions == {"read", "write"}
    clock.advance(2)
    assert (verifier.verify(token).permissions, outcome(verifier, KEY)) == (
        {"read"},
        "malformed_token",
    )
    write_list(path, {})
    clock.advance(5)
    assert outcome(verifier, token) == "machine_not_allowed"


def test_equal_list_leaves_the_token_cache_alone(path, signer, clock, token):
    verifier = signer.verifier(registry=MachineRegistry(path, claims="org"))
    identity = verifier.verify(token)
    with mock.patch.object(KeySet, "signed", side_effect=AssertionError):
        for seconds, comment in [(4.5, ""), (6, ""), (60, "# reworded\n")]:
            path.write_text(comment + path.read_text())
            clock.advance(seconds)
            assert verifier.verify(token) is identity
            settle()
    assert verifier.stats().registry.fetches == 4


def test_change_that_keeps_the_files_size_and_time_is_seen(path, signer, clock, token):
    verifier, before = signer.verifier(registry=MachineRegistry(path, claims="org")), path.stat()
    path.write_text(path.read_text().replace("acme", "bolt"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    clock.advance(5)
    assert verifier.verify(token).claims["org"] == "bolt"


def test_swapped_link_is_followed_from_any_directory(tmp_path, monkeypatch, signer, clock, token):
    for version, machines in {"old": {}, "new": {"mch_cron": {}}}.items():
        (tmp_path / version).mkdir()
        write_list(tmp_path / version / "machines.toml", machines)
    (tmp_path / "data").symlink_to("old")
    monkeypatch.chdir(tmp_path)
    verifier = signer.verifier(registry=MachineRegistry("data/machines.toml"))
    monkeypatch.chdir(tmp_path / "old")
    (tmp_path / "next").symlink_to("new")
    (tmp_path / "next").replace(tmp_path / "data")
    assert outcome(verifier, token) == "machine_not_allowed"
    clock.advance(5)
    assert outcome(verifier, token) == "ok"


def test_last_good_list_serves_for_max_stale(path, signer, clock, token, caplog):
    verifier = signer.verifier(registry=MachineRegistry(path, claims="org", max_stale=100))
    good = path.read_text()
    path.write_text("[machines")
    clock.advance(104)
    assert [outcome(verifier, each) for each in (token, KEY)] == ["ok", "ok"]
    settle()
    assert {record.levelno for record in caplog.records} == {logging.ERROR}
    assert verifier.stats().ready
    clock.advance(1)
    for each in (token, KEY):
        error = refusal(verifier, each)
        assert (error.status, error.code) == (503, "registry_unavailable")
    assert not verifier.stats().ready
    path.write_text(good)
    clock.advance(5)
    assert outcome(verifier, token) == "ok"


def test_retries_back_off_to_the_ttl_at_most(table, verifier, clock, token):
    table.go_down()
    for attempt in range(1, 12):
        assert refusal(verifier, token).retry_after <= 5
        assert (outcome(verifier, token), table.loads) == ("registry_unavailable", attempt)
        clock.advance(5)


def test_function_is_called_at_first_use_and_prefetch_covers_it(table, verifier):
    assert (table.loads, verifier.stats().ready, verifier.stats().registry.ready) == (
        0,
        False,
        False,
    )
    verifier.prefetch()
    assert (table.loads, verifier.stats().ready) == (1, True)


def test_refresh_loads_now_and_has_the_cause_that_no_log_has(table, verifier, token, caplog):
    assert outcome(verifier, token) == "ok"
    del table.machines["mch_cron"]
    asyncio.run(table.latest.arefresh())
    assert outcome(verifier, token) == "machine_not_allowed"
    table.go_down()
    with pytest.raises(UnavailableError, match="its function raised OSError") as caught:
        table.latest.refresh()
    settle()
    assert "hunter2" in str(caught.value.__cause__)
    assert "hunter2" not in caplog.text + str(caught.value)


def test_function_that_hangs_times_out(table, signer, token, time_limits):
    release = threading.Event()
    table.fault = lambda: release.wait(60)
    verifier = signer.verifier(registry=table.registry(timeout=0.05))
    with time_limits.enforced():
        assert "timed out" in refusal(verifier, token).hint
    release.set()


def test_child_loads_for_itself_although_the_parents_load_hangs(table, verifier, clock, token):
    assert outcome(verifier, token) == "ok"
    release = threading.Event()
    table.fault = lambda: release.wait(60)
    clock.advance(4.5)
    assert outcome(verifier, token) == "ok"
    eventually(lambda: table.loads == 2)

    def child():
        table.fault, table.machines = None, {}
        clock.advance(1)
        return outcome(verifier, token), outcome(verifier, KEY)

    assert in_child(child) == "('machine_not_allowed', 'malformed_token')"
    release.set()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_copy_reads_the_file_again(path, duplicate):
    verifier = Signer().verifier(registry=MachineRegistry(path, claims="org"))
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, api_key_header="X-Key")
    headers = [("X-Key", KEY)]
    assert call_wsgi(app, "GET", "/whoami", headers, "").status == 200
    assert call_wsgi(duplicate(app), "GET", "/whoami", headers, "").status == 200
    write_list(path, {})
    assert call_wsgi(duplicate(app), "GET", "/whoami", headers, "").status == 401
    path.unlink()
    with pytest.raises(ConfigurationError, match="No such file"):
        duplicate(app)


def test_pickle_holds_the_options_and_no_entry(path):
    for source in (path, usual_document):
        verifier = Signer().verifier(registry=MachineRegistry(source, claims="org"))
        verifier.verify(KEY)
        pickled = pickle.dumps(verifier)
        secrets = [KEY.encode(), digest(KEY).encode(), bytes.fromhex(digest(KEY)), b"nightly"]
        assert [each for each in secrets if each in pickled] == []
        assert pickle.loads(pickled).verify(Signer().token(org="mine")).claims == {"org": "acme"}


class Service:
    def __init__(self):
        self.registry = MachineRegistry(self.load, claims="org")
        self.verifier = Signer().verifier(registry=self.registry)

    def load(self):
        return usual_document()


def test_registry_whose_function_leads_back_to_the_verifier_can_be_pickled():
    service = Service()
    _, verifier = pickle.loads(pickle.dumps((service.registry, service.verifier)))
    assert outcome(verifier, KEY) == "ok"
