import json

import pytest

from tests.support.command import machine_auth, usage_error
from tests.support.ports import free_port
from tests.support.tokens import ABSENT, ISSUER, Signer
from tests.support.valkey import Valkey

SIGNER = Signer()


@pytest.fixture
def _configured(valkey, monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)
    monkeypatch.setenv("CLERK_JWT_KEY", SIGNER.pem())
    monkeypatch.setenv("MACHINE_AUTH_REDIS_URL", valkey.url)
    monkeypatch.setenv("MACHINE_AUTH_REDIS_PREFIX", "shop")


configured = pytest.mark.usefixtures("_configured")


@configured
@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ['"token-1"', "--expires-at", "4000000000"],
        ["token-1", "--expires-at", "2096-10-02T07:06:40Z"],
    ],
)
def test_token_is_revoked_whole_or_by_its_id(arguments):
    token = SIGNER.token(exp=4_000_000_000)
    result = machine_auth("revoke", "token", *arguments, stdin=f"Bearer {token}\n".encode())
    assert result == (0, "revoked the token 'token-1'\n", "")
    assert "refused (revoked)" in machine_auth("verify", token).out
    listed = json.loads(machine_auth("revoke", "list", "--json").out)
    assert listed == {"machines": [], "tokens": {"token-1": 4_000_003_600}}
    assert (
        "token token-1 (listed until 2096-10-02 08:06:40 UTC" in machine_auth("revoke", "list").out
    )


@configured
def test_machine_is_revoked_listed_and_restored():
    assert machine_auth("revoke", "machine", '\ufeff"svc:\x1bcron" ').code == 0
    assert machine_auth("revoke", "list").out == "machine svc:\\x1bcron\n"
    for flags in (["--prefix", "other", "list"], ["list", "--prefix", "other"]):
        assert machine_auth("revoke", *flags).out == "nothing is revoked\n"
    assert [machine_auth("revoke", "restore", "svc:\x1bcron").code for _ in range(2)] == [0, 1]


@configured
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["token", "token-1"], "--expires-at"),
        (["token", "token-1", "--expires-at", "soon"], "ISO 8601"),
        (["token", "token-1", "--expires-at", "60"], "not a duration"),
        (["token", "token-1", "--expires-at", "2096-10-02"], "time zone"),
        (["token", SIGNER.token(jti=ABSENT)], "revoke its machine"),
        (["machine", SIGNER.token()], "that is a token"),
        (["machine", f"Bearer {SIGNER.token()}"], "that is a token"),
        (["token", "mt_" + "AB12" * 8], "not its own jti"),
        (["token", "mt_" + "AB12" * 8, "--expires-at", "4000000000"], "that is a token"),
        (["machine", "ak_hunter2"], "or a secret"),
        (["machine", "sk_hunter2"], "or a secret"),
        (["machine", "mch_a,mch_b"], "give one id"),
        (["token", "token-1", "--expires-at", "253402300800"], "9999"),
        (["list", "redis://:hunter2@host"], "redis://***"),
    ],
    ids=range(14),
)
def test_bad_arguments_revoke_nothing(arguments, message):
    assert message in usage_error("revoke", *arguments)
    assert machine_auth("revoke", "list").out == "nothing is revoked\n"


@configured
def test_opaque_token_is_revoked_by_the_id_that_clerk_gives_it():
    token_id = "mt_" + "ab12" * 8
    assert machine_auth("revoke", "token", token_id, "--expires-at", "4000000000").code == 0
    assert token_id in machine_auth("revoke", "list").out


@configured
@pytest.mark.parametrize(
    "command", [["token", "--expires-at", "4000000000"], ["machine"], ["restore"]]
)
@pytest.mark.parametrize(
    "pasted",
    [
        f"{before}{token}{after}"
        for token in ("mt_" + "AB12" * 8, "AB12" * 8)
        for before, after in [
            ("Bearer ", ""),
            ('Bearer "', '"'),
            ("Authorization: ", ""),
            ("authorization: dpop ", "\r\n"),
            ('{"Authorization": "Bearer ', '"}'),
            ("curl -X POST https://jobs.example.com/api/jobs -H 'Authorization: Bearer ", "'"),
        ]
    ]
    + ["X-Machine-Token: mt_" + "AB12" * 8, "Authorization:mt_" + "AB12" * 8],
    ids=range(14),
)
def test_pasted_header_is_never_stored_or_printed_as_an_id(command, pasted):
    message = usage_error("revoke", *command, pasted)
    assert "that is a token" in message
    assert "AB12" not in message
    assert machine_auth("revoke", "list").out == "nothing is revoked\n"


@configured
@pytest.mark.parametrize("words", [["Bearer AB12AB12"], ["Bearer", "AB12AB12"]])
def test_header_in_the_wrong_place_is_not_printed(words):
    for command in (["revoke", "list"], ["revoke", "machine"], ["token"], []):
        assert "AB12" not in usage_error(*command, *words)


@configured
@pytest.mark.parametrize("machine_id", ["urn:authorization:worker", "bearer", "dpop-client"])
def test_id_that_only_resembles_a_header_is_revoked(machine_id):
    assert machine_auth("revoke", "machine", machine_id).code == 0
    assert machine_auth("revoke", "list").out == f"machine {machine_id}\n"


def test_store_must_be_named():
    assert "MACHINE_AUTH_REDIS_URL" in usage_error("revoke", "list")


def test_store_out_of_reach_exits_3_and_hides_the_password(tmp_path):
    with Valkey(
        tmp_path, "--rename-command", "AUTH", "", "--rename-command", "HELLO", ""
    ) as echoing:
        for port in (free_port(), echoing.port):
            url = f"redis://:hunter2@127.0.0.1:{port}"
            code, out, err = machine_auth("revoke", "machine", "mch_a", "--redis-url", url)
            assert (code, out, "hunter2" in err) == (3, "", False)
