"""The official SDK, on both sides."""

import asyncio
import contextlib
import time

import httpx2
import pytest
from mcp import Client
from mcp.client.oauth import ClientCredentialsAuth
from mcp.client.streamable_http import streamable_http_client
from mcp.server.auth.middleware.auth_context import get_access_token
from mcp.server.auth.provider import AccessToken
from mcp.server.auth.settings import AuthSettings
from mcp.server.mcpserver import MCPServer
from starlette.responses import Response
from starlette.testclient import TestClient

from examples.demo import servers
from machine_auth import ConfigurationError, MultiIssuerVerifier, StaticKeys, Verifier
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.binding import DPoP
from machine_auth.mcp import MachineTokenVerifier, get_identity
from machine_auth.testing import fake_issuer
from tests.support.tokens import ISSUER, Signer

URL = "http://127.0.0.1:8000/mcp"
SIGNER, PARTNER = Signer(), Signer("other", issuer="https://partner.test")
HELLO = {
    "protocolVersion": "2025-06-18",
    "capabilities": {},
    "clientInfo": {"name": "a", "version": "1"},
}


def test_sdks_client_finds_the_issuer_gets_a_token_and_calls_what_it_may(tmp_path):
    async def session(url):
        async with httpx2.AsyncClient(timeout=60) as http:
            challenge = (await http.post(url)).headers["WWW-Authenticate"]
            metadata = (await http.get(challenge.split('"')[1])).json()
        (found,) = metadata["authorization_servers"]
        credentials = {"client_id": "mch_agent", "client_secret": "ak_1", "scopes": ["jobs:read"]}
        auth = ClientCredentialsAuth(metadata["resource"], issuer=found, **credentials)
        async with (
            httpx2.AsyncClient(auth=auth, timeout=60) as http,
            Client(streamable_http_client(url, http_client=http)) as client,
        ):
            return await client.call_tool("whoami"), await client.call_tool(
                "create_job", {"name": "a"}
            )

    with (
        servers.issuer("--key-file", tmp_path / "key", "--machine=mch_agent=ak_1") as issuer,
        servers.web_server(
            "uvicorn", "examples.mcp_server:app", env={"MACHINE_AUTH_ISSUER": issuer.url}
        ) as api,
    ):
        allowed, refused = asyncio.run(session(api.url + "/mcp"))
    assert (allowed.is_error, allowed.content[0].text) == (False, "mch_agent")
    assert (refused.is_error, "needs the permission jobs:write" in refused.content[0].text) == (
        True,
        True,
    )


@contextlib.contextmanager
def served(verifier, wrap=lambda app: app, token_verifier=MachineTokenVerifier, **settings):
    """Yield a function that sends one JSON-RPC message."""
    auth = AuthSettings(issuer_url=ISSUER, **{"resource_server_url": None} | settings)
    server = MCPServer("jobs", token_verifier=token_verifier(verifier), auth=auth)

    @server.tool()
    def held() -> str:
        return " ".join(sorted(get_identity().permissions))

    @server.tool()
    def caller() -> str:
        return repr(get_identity(optional=True))

    @server.tool()
    def shown() -> str:
        return repr(get_access_token())

    def send(headers, method="initialize", params=HELLO, **session):
        message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        accepted = {"Accept": "application/json, text/event-stream"}
        return client.post(URL, json=message, headers=headers | accepted | session)

    app = wrap(server.streamable_http_app(json_response=True))
    with TestClient(app, raise_server_exceptions=False) as client:
        yield send


def test_session_is_one_machines_and_each_call_has_its_own_tokens_identity():
    with served(MultiIssuerVerifier(SIGNER.verifier(), PARTNER.verifier())) as send:
        session = {
            "Mcp-Session-Id": send(SIGNER.bearer(permissions="admin")).headers["Mcp-Session-Id"]
        }

        def call(headers):
            return send(headers, "tools/call", {"name": "held"}, **session)

        for permissions in ("admin", "read"):
            result = call(SIGNER.bearer(permissions=permissions)).json()["result"]
            assert result["content"][0]["text"] == permissions
        for stranger in (SIGNER.bearer(sub="mch_other", client_id="mch_cron"), PARTNER.bearer()):
            assert call(stranger).status_code == 404


def call_tool(send, headers, name):
    session = {"Mcp-Session-Id": send(headers).headers["Mcp-Session-Id"]}
    return send(headers, "tools/call", {"name": name}, **session).json()["result"]


def test_token_is_left_out_when_the_sdks_access_token_is_printed():
    token = SIGNER.token()
    with served(SIGNER.verifier()) as send:
        result = call_tool(send, {"Authorization": f"Bearer {token}"}, "shown")
    text = result["content"][0]["text"]
    assert ("mch_cron" in text, token in text) == (True, False)


@pytest.mark.parametrize("changes", [{}, {"token": "another"}])
def test_copy_of_the_access_token_has_the_identity_unless_its_token_differs(changes):
    class Copying(MachineTokenVerifier):
        async def verify_token(self, token):
            access = await super().verify_token(token)
            return AccessToken(**access.model_dump() | changes)

    with served(SIGNER.verifier(), token_verifier=Copying) as send:
        result = call_tool(send, SIGNER.bearer(permissions="admin"), "held")
        optional = call_tool(send, SIGNER.bearer(), "caller")
    assert optional["isError"] is bool(changes)  # A machine is never taken for someone else.
    has_identity = result["content"][0]["text"] == "admin"
    assert (has_identity, result["isError"]) == (not changes, bool(changes))


def test_sdk_refuses_an_expired_token_within_the_verifiers_leeway():
    verifier, token = SIGNER.verifier(leeway=600), SIGNER.token(exp=time.time() - 10)
    assert verifier.verify(token).machine_id == "mch_cron"
    with served(verifier) as send:
        assert send({"Authorization": f"Bearer {token}"}).status_code == 401


def test_sdks_own_scope_and_resource_checks_work(caplog):
    settings = {
        "resource_server_url": URL,
        "validate_token_resource": True,
        "required_scopes": ["read"],
    }
    with served(SIGNER.verifier(audience=[URL, "mch_api"]), **settings) as send:
        for claims, status in [
            ({"aud": ["https://other.test", "mch_api", URL], "permissions": "read"}, 200),
            ({"aud": URL}, 403),
            ({"aud": "mch_api", "permissions": "read"}, 401),
            ({"aud": URL, "permissions": "read", "exp": time.time() - 60}, 401),
            ({"aud": URL, "permissions": "read", "cnf": {"jkt": "a"}}, 401),
        ]:
            assert send(SIGNER.bearer(**claims)).status_code == status
    assert "refused a request: expired" in caplog.text


def test_bound_token_from_a_subclasses_own_cache_is_refused():
    remembered = {}

    class Caching(Verifier):
        async def averify(self, token):
            if token not in remembered:
                remembered[token] = await super().averify(token)
            return remembered[token]

    verifier = Caching(ISSUER, keys=StaticKeys(SIGNER.jwk()))
    api = TestClient(MachineAuthMiddleware(Response(), verifier, binding=DPoP("https://api.test")))
    with fake_issuer(verifier) as issuer, served(verifier) as send:
        headers = issuer.dpop_headers("GET", "https://api.test/")
        assert api.get("/", headers=headers).status_code == 200
        without_proof = {"Authorization": headers["Authorization"].replace("DPoP", "Bearer", 1)}
        assert send(without_proof).status_code == 401


@pytest.mark.parametrize(("has_middleware", "status"), [(False, 500), (True, 503)])
def test_outage_is_never_a_bad_token(server, has_middleware, status):
    verifier = SIGNER.verifier(jwks_url=server.url)
    with served(
        verifier, lambda app: MachineAuthMiddleware(app, verifier) if has_middleware else app
    ) as send:
        response = send(SIGNER.bearer())
    assert (response.status_code, "WWW-Authenticate" in response.headers) == (status, False)


def test_misuse_is_named():
    with pytest.raises(ConfigurationError, match="token_verifier"):
        get_identity()
    with pytest.raises(ConfigurationError, match="token_verifier"):
        get_identity(optional=True)
    with pytest.raises(ConfigurationError, match="must be a Verifier"):
        MachineTokenVerifier(None)


def test_optional_identity_is_none_for_a_token_that_another_verifier_accepts():
    class OrAPerson(MachineTokenVerifier):
        async def verify_token(self, token):
            person = AccessToken(token=token, client_id="person", scopes=[])
            return await super().verify_token(token) or person

    with served(SIGNER.verifier(), token_verifier=OrAPerson) as send:
        callers = [SIGNER.bearer(), {"Authorization": "Bearer theirs"}]
        machine, person = (call_tool(send, each, "caller")["content"][0] for each in callers)
    assert ("mch_cron" in machine["text"], person["text"]) == (True, "None")
