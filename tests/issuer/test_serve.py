"""`machine-auth serve` as a stand-in for Clerk, over real HTTP."""

import re
import signal
import socket
import subprocess

import httpx
import pytest

from examples.demo import servers
from machine_auth import RemoteKeys, Verifier
from machine_auth.client import ClerkTokens, TokenRequestError
from tests.support.command import machine_auth, usage_error

INSTANCE, CRON = {"Authorization": "Bearer sk_test_1"}, {"Authorization": "Bearer ak_cron"}
JWT = {"token_format": "jwt"}


@pytest.fixture(params=["/v1", ""])
def api(request, url):
    with httpx.Client(base_url=url + request.param) as client:
        yield client


def error_of(response):
    (error,) = response.json()["errors"]
    assert error.keys() == {"message", "long_message", "code"}
    return response.status_code, error["long_message"]


def test_every_way_to_the_keys_verifies_the_token_command(url, folder):
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+", url)
    token = machine_auth("token", "mch_a", "--issuer", url, "--key-file", folder / "key.pem").out
    for keys in (None, RemoteKeys.discover(url), RemoteKeys(url + "/v1/jwks", headers=INSTANCE)):
        assert Verifier(url, keys=keys).verify(token.strip()).machine_id == "mch_a"


def test_machine_tokens_endpoint(api, url):
    body = {
        "machine_id": "mch_a",
        "claims": {"a": 1},
        "expires_in_seconds": 9,
        "allowed_clock_skew": None,
    }
    response = api.post("/machine_tokens", json=body, headers=INSTANCE)
    assert (response.status_code, response.json()["object"]) == (200, "token")
    identity = Verifier(url).verify(response.json()["jwt"])
    assert (identity.claims, (identity.expires_at - identity.not_before).seconds) == ({"a": 1}, 14)


def test_m2m_tokens_endpoint(api, url):
    unset = {"claims": None, "seconds_until_expiration": None, "min_remaining_ttl_seconds": None}
    response = api.post("/m2m_tokens", json=JWT | unset, headers=CRON)
    body = response.json()
    identity = Verifier(url).verify(body.pop("token"))
    created = identity.issued_at.timestamp() * 1000
    assert (response.status_code, response.headers["Cache-Control"]) == (201, "no-store")
    assert re.fullmatch("mt_[0-9a-f]{32}", identity.token_id)
    assert body == {
        "object": "machine_to_machine_token",
        "id": identity.token_id,
        "subject": "mch_cron",
        "claims": None,
        "scopes": [],
        "revoked": False,
        "revocation_reason": None,
        "expired": False,
        "expiration": created + 60_000,
        "last_used_at": None,
        "created_at": created,
        "updated_at": created,
    }


@pytest.mark.parametrize(
    ("method", "path", "wrong_kind"),
    [("POST", "/m2m_tokens", INSTANCE), ("POST", "/machine_tokens", CRON), ("GET", "/jwks", CRON)],
)
def test_the_right_secret_is_always_needed(api, method, path, wrong_kind):
    others = [b"Bearer", b"Bearer ak_cro", b"Bearer sk_test_11", b"Bearer \xe9", b"ak_cron"]
    for headers in ({}, wrong_kind, *({"Authorization": value} for value in others)):
        assert error_of(api.request(method, path, json=JWT, headers=headers))[0] == 401


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"{claims:{}}", "line 1, column 2; it has no double quotes"), (b'"\xff"', "bad UTF-8")],
)
def test_body_that_is_not_json_says_why(api, content, message):
    status, said = error_of(api.post("/m2m_tokens", content=content, headers=CRON))
    assert (status, message in said) == (400, True)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"token_format": "paseto"}, "token_format"),
        ({"seconds_until_expiration": 5, "min_remaining_ttl_seconds": 5}, "below the lifetime"),
        ({"claims": {"sub": "mch_admin"}}, "remove sub"),
        (JWT | {"min_remaining_ttl_seconds": 5}, "opaque tokens only"),
        (JWT | {"subject": "mch_admin"}, "'subject' is not a known field"),
        (JWT | {"claims": {"sub": "mch_admin"}}, "remove sub"),
        (JWT | {"seconds_until_expiration": -1}, "seconds_until_expiration"),
        ([], "JSON object"),
    ],
)
def test_bad_request_gets_a_clear_error(api, body, message):
    status, said = error_of(api.post("/m2m_tokens", json=body, headers=CRON))
    assert (status, message in said) == (400, True)


def test_other_errors_have_clerks_shape_too(api):
    large = b" " * 70_000
    assert error_of(api.post("/m2m_tokens", content=large, headers=CRON))[0] == 413
    assert error_of(api.post("/m2m_tokens", content=iter([large]), headers=CRON))[0] == 413
    assert error_of(api.post("/m2m_tokens", content=b"[" * 9999, headers=CRON))[0] == 400
    assert "mch_" in error_of(api.post("/machine_tokens", json={}, headers=INSTANCE))[1]
    assert error_of(api.get("/nowhere"))[0] == 404
    wrong_method = api.get("/m2m_tokens")
    assert (error_of(wrong_method)[0], wrong_method.headers["Allow"]) == (405, "POST")


def test_log_holds_no_secret_and_no_control_character(url, folder):
    httpx.get(url + "/v1/jwks?key=sk_test_1", headers=INSTANCE)
    for raw in (b"GET /\x1b[2J HTTP/1.0\r\n\r\n", b"Authorization: Bearer sk_test_1 x\r\n\r\n"):
        with socket.create_connection(("127.0.0.1", httpx.URL(url).port)) as connection:
            connection.sendall(raw)
            assert connection.recv(9999)
    log = (folder / "log").read_text()
    assert "200 'GET /v1/jwks'" in log
    assert not re.search("sk_test_1|\x1b|Traceback", log)


def test_clerk_tokens_mints_here(url):
    assert Verifier(url).verify(ClerkTokens("ak_cron", {"a": 1}, 30, url)()).claims == {"a": 1}
    with pytest.raises(TokenRequestError, match="send the right machine secret key"):
        ClerkTokens("ak_wrong", api_url=url)()


@pytest.fixture
def _ctrl_c_is_heard():
    """A shell's background job ignores SIGINT, and its children would inherit that."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)


@pytest.mark.usefixtures("_ctrl_c_is_heard")
def test_secrets_not_given_are_generated_and_printed_and_ctrl_c_stops_it(folder):
    arguments = [
        "--key-file",
        folder / "key.pem",
        "--machine",
        "mch_a",
        "--machine",
        "mch_b=ak_given",
    ]
    with servers.issuer(*arguments, stderr=subprocess.DEVNULL) as (url, process):
        banner = "".join(process.stdout.readline() for _ in range(4))
        secret_key, machine_secret = re.findall(r"\b[sa]k_\w+", banner)
        assert "not for production" in banner
        assert (
            Verifier(url).verify(ClerkTokens(machine_secret, api_url=url)()).machine_id == "mch_a"
        )
        assert httpx.get(
            url + "/jwks", headers={"Authorization": f"Bearer {secret_key}"}
        ).is_success
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--port", "70000"], "--port"),
        (["--host", ""], "--host"),
        (["--secret-key", "hunter2"], "must be sk_"),
        (["--machine", "mch_a=hunter2"], "must be ak_"),
        (["--machine", "mch_a="], "must be ak_"),
        (["--machine", "ak_hunter2"], "start with mch_"),
        (["--machine", "mch_a", "--machine", "mch_a"], "of its own"),
        (["--machine", "mch_a=ak_1", "--machine", "mch_b=ak_1"], "of its own"),
        (["--machine", "mch_a", "ak_hunter2"], "unrecognized"),
    ],
)
def test_bad_arguments(arguments, message):
    line = usage_error("serve", *arguments)
    assert message in line
    assert "hunter2" not in line


def test_port_in_use(url):
    assert "cannot listen" in usage_error("serve", "--port", httpx.URL(url).port)
