"""The stand-in as an OAuth issuer."""

import httpx
import pytest

from examples.demo import servers
from machine_auth import RemoteKeys, Verifier
from machine_auth.client import ClerkTokens, ClientCredentials
from machine_auth.introspection import OAuthIntrospection

API = "https://jobs.example.com"
GRANT = {"grant_type": "client_credentials"}
CRON = ("mch_cron", "ak_cron")


@pytest.mark.parametrize("token_format", ["jwt", "opaque"])
@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_both_sides_find_it_by_its_metadata(tmp_path, token_format, method):
    flags = ["--machine=mch_cron=ak_a+b", "--machine=mch_api=ak_api"]
    flags += ["--key-file", tmp_path / "key", "--oauth-token-format", token_format]
    with servers.issuer(*flags) as (url, _):
        target = {"scope": ["read", "write"], "resource": API}
        token = ClientCredentials("mch_cron", "ak_a+b", issuer=url, auth_method=method, **target)()
        introspection = OAuthIntrospection("mch_api", "ak_api", auth_method=method)
        keys = RemoteKeys.discover(url)
        verifier = Verifier(url, keys=keys, audience=API, introspection=introspection)
        identity = verifier.verify(token)
    assert (identity.machine_id, identity.permissions) == ("mch_cron", {"read", "write"})
    assert verifier.stats().introspection.fetches == (token_format == "opaque")


def test_introspection_knows_every_kind_of_its_tokens(url):
    def answer(token):
        return httpx.post(f"{url}/oauth/introspect", data={"token": token}, auth=CRON).json()

    for token in (
        ClientCredentials("mch_worker", "ak_worker", issuer=url, audience=API)(),
        ClerkTokens("ak_worker", api_url=url, token_format="opaque")(),
    ):
        assert (answer(token)["active"], answer(token)["sub"]) == (True, "mch_worker")
        assert answer(token[:-2]) == {"active": False}


@pytest.mark.parametrize(
    ("path", "auth", "form", "status", "error"),
    [
        ("token", None, GRANT, 401, "invalid_client"),
        ("token", ("mch_worker", "ak_cron"), GRANT, 401, "invalid_client"),
        ("token", ("instance", "sk_test_1"), GRANT, 401, "invalid_client"),
        ("token", CRON, {"grant_type": "password"}, 400, "unsupported_grant_type"),
        ("token", CRON, GRANT | {"client_secret": "ak_cron"}, 400, "invalid_request"),
        ("token", CRON, GRANT | {"scope": "a" * 70_000}, 413, "invalid_request"),
        ("introspect", None, {"token": "a"}, 401, "invalid_client"),
        ("introspect", CRON, {}, 400, "invalid_request"),
    ],
)
def test_errors_have_oauths_shape(url, path, auth, form, status, error):
    response = httpx.post(f"{url}/oauth/{path}", data=form, auth=auth)
    assert (response.status_code, response.json()["error"]) == (status, error)
