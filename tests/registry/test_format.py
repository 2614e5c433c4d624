"""The registry's file: version 1 of its format, the ways it gets saved, and its faults."""

import codecs
import os
import tomllib
from datetime import UTC, datetime
from unittest import mock

import pytest

from machine_auth import ConfigurationError, MachineRegistry, UnavailableError
from tests.support.registries import KEY, OTHER_KEY, Table, digest
from tests.support.tokens import outcome

# This is a stored format. Never change this text to make a test pass.
VERSION_1 = f"""\
# Our callers.
[machines.mch_cron]
name = "facturación"
permissions = ["read", "write"]
claims = {{ org = ["acme", 7] }}

[machines.mch_bare]

[machines."old.key"]
permissions = "read"
api_keys = [
    {{ sha256 = "{digest(KEY)}", until = 2027-03-01 }},
    {{ sha256 = "{digest(OTHER_KEY).upper()}", until = 2027-03-01T12:00:00+02:00 }},
]
"""
ENCODINGS = {
    "clean": str.encode,
    "byte order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "PowerShell": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "UTF-16 BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "no final line break": lambda text: text.strip().encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "machines.toml"


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_version_1_is_read_however_it_was_saved(path, signer, encoding):
    path.write_bytes(ENCODINGS[encoding](VERSION_1))
    verifier = signer.verifier(registry=MachineRegistry(path, claims="org"), permissions_claim=None)
    cron, bare = (verifier.verify(signer.token(sub=sub)) for sub in ("mch_cron", "mch_bare"))
    assert (cron.name, cron.permissions) == ("facturación", {"read", "write"})
    assert cron.claims == {"org": ["acme", 7]}
    assert (bare.name, bare.permissions, bare.claims) == ("mch_bare", set(), {})
    first, second = verifier.verify(KEY), verifier.verify(OTHER_KEY)
    assert (first.machine_id, first.permissions) == ("old.key", {"read"})
    assert first.expires_at == datetime(2027, 3, 2, tzinfo=UTC)
    assert second.expires_at == datetime(2027, 3, 1, 10, tzinfo=UTC)


def with_key(fields):
    return f"[machines.a]\napi_keys = [{fields}]"


FAULTS = {
    "": "no machines table",
    "[machine.a]": "no machines table",
    "[[machines]]": "no machines table",
    "version = 2\n[machines]": "the top level has the unknown key 'version'",
    "[machines.a]\n\nname = nightly": "not valid TOML: Invalid value (at line 3",
    "[machines.a]\n[machines.a]": "twice (at line 2",
    "[machines]\na = ['read']": "the machine 'a': its entry must be a table",
    "[machines.a]\npermission = []": "'a': its entry has the unknown key 'permission': use permi",
    "[machines.a.b]": "If the id has a dot, as in 'a.b', put all of it in quotes",
    '[machines." a"]': "the machine ' a': its id must be",
    "[machines.a]\nname = 1": "'a': name must be",
    "[machines.a]\npermissions = [1]": "'a': each item of permissions must be",
    "[machines.a]\nclaims = ['org']": "'a': claims must be a table",
    "[machines.a]\nclaims = {org = 2027-01-01}": "'a': claims (org) must be a dict of JSON values",
    "[machines.a]\nclaims = {org = nan}": "'a': claims (org) must be a dict of JSON values",
    "[machines.a]\nclaims = {tier = 1}": "sets the claim 'tier', but the registry owns 'org'",
    f"[machines.a]\napi_keys = '{KEY}'": "'a': api_keys must be a list",
    with_key(f"'{KEY}'"): "item 1 of api_keys must be a table",
    with_key(f"{{key = '{KEY}'}}"): "item 1 of api_keys has the unknown key 'key'",
    with_key(f"{{sha256 = '{KEY}'}}"): "needs a sha256 of 64 hex digits",
    with_key(f"{{sha256 = {KEY}}}"): "not valid TOML",
    with_key(f"{{{KEY} = 2027-01-01}}"): "item 1 of api_keys has an unknown key",
    f"[machines]\n{KEY} = 'billing'": "entry 1 of machines must have",
    f"{KEY} = 'billing'\n[machines]": "the top level has an unknown key",
    with_key("{until = 2027-01-01}"): "needs a sha256",
    with_key(f"{{sha256 = '{digest('')}'}}"): "the digest of an empty key",
    with_key(f"{{sha256 = '{digest(chr(10))}'}}"): "the digest of an empty key",
    with_key(f"{{sha256 = '{digest(KEY)}', until = '01/03/2027'}}"): "an until that is a date",
    with_key(f"{{sha256 = '{digest(KEY)}', until = 2027-03-01T12:00:00}}"): "its UTC offset",
    with_key(f"{{sha256 = '{digest(KEY)}'}}")
    + f"\n[machines.b]\napi_keys = [{{sha256 = '{digest(KEY).upper()}'}}]": (
        "the machine 'b': item 1 of api_keys is listed for 'a' already"
    ),
    "a = " + "[" * 100_000: "nested",
    "[machines.a]\n# café".encode("cp1252"): "line 2 is not UTF-8",
    "[machines.a]".encode("utf-16-le"): "as UTF-16 and UTF-32 do",
    "[machines.a]".encode("utf-32"): "as UTF-16 and UTF-32 do",
}


@pytest.mark.parametrize(("content", "cause"), FAULTS.items(), ids=range(len(FAULTS)))
def test_fault_is_named_and_never_replaces_a_good_list(path, signer, caplog, content, cause):
    path.write_text(VERSION_1, encoding="utf-8")
    registry = MachineRegistry(path, claims="org")
    verifier = signer.verifier(registry=registry)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ConfigurationError) as at_start:
        MachineRegistry(path, claims="org")
    with pytest.raises(UnavailableError) as later:
        registry.refresh()
    for message in (str(at_start.value), later.value.hint, verifier.stats().registry.last_error):
        assert cause in message
        assert KEY not in message
        assert digest(KEY) not in message
    assert str(path) in str(at_start.value)
    assert str(path) in later.value.hint
    assert [outcome(verifier, each) for each in (signer.token(), KEY)] == ["ok", "ok"]


def test_text_from_the_file_cannot_forge_a_line(path):
    path.write_text('[machines."a\\nb\\u001b[2J"]\n"x\\ny" = 1')
    with pytest.raises(ConfigurationError) as caught:
        MachineRegistry(path)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (os.mkdir, "not a regular file"),
        (os.mkfifo, "not a regular file"),
    ],
)
def test_path_that_leads_to_no_file_stops_the_start(path, make, cause):
    make(path)
    with pytest.raises(ConfigurationError, match=cause):
        MachineRegistry(path)


def test_file_over_the_limit_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(256 * 1024 * 1024 + 1)
    with (
        mock.patch("pathlib.Path.open", side_effect=AssertionError),
        pytest.raises(ConfigurationError, match="larger than the limit of 256 MiB"),
    ):
        MachineRegistry(path)


@pytest.mark.parametrize("content", [VERSION_1, "not toml"])
def test_unchanged_file_is_not_parsed_again(path, signer, clock, content):
    path.write_text(VERSION_1 + "\n", encoding="utf-8")
    verifier = signer.verifier(registry=MachineRegistry(path, claims="org"))
    path.write_text(content, encoding="utf-8")
    with mock.patch("tomllib.loads", wraps=tomllib.loads) as loads:
        for _ in range(3):
            clock.advance(6)
            assert outcome(verifier, KEY) == "ok"
    assert (loads.call_count, verifier.stats().registry.fetches) == (1, 4)


def test_function_may_return_what_a_database_or_json_gives(signer):
    keys = ({"sha256": digest(KEY), "until": "2027-03-01"}, {"sha256": digest("b"), "until": None})
    keys += ({"sha256": digest("c"), "until": "2020-01-01T00:00:00Z"},)
    empty = dict.fromkeys(["permissions", "claims", "api_keys"]) | {"name": ""}
    table = Table({"mch_cron": None, "mch_b": empty, "c": {"api_keys": keys, "permissions": {"a"}}})
    verifier = signer.verifier(registry=table.registry())
    assert [outcome(verifier, signer.token(sub=sub)) for sub in ("mch_cron", "mch_b")] == ["ok"] * 2
    assert verifier.verify(KEY).expires_at == datetime(2027, 3, 2, tzinfo=UTC)
    assert outcome(verifier, "c") == "expired"
    assert (verifier.verify("b").expires_at.year, verifier.verify("b").permissions) == (9999, {"a"})


async def load_later():
    return {"machines": {}}


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda: None, "returned None, not a mapping"),
        (lambda: load_later(), "returned a coroutine"),
        (lambda: {"mch_cron": {}}, "no machines table"),
        (lambda: {"machines": {7: {}}}, "must have a string as its id"),
    ],
)
def test_functions_bad_result_is_named(function, cause):
    with pytest.raises(UnavailableError, match=cause):
        MachineRegistry(function).refresh()
