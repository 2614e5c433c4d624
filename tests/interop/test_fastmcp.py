"""The FastMCP recipe of docs/mcp.md, served by uvicorn and called with FastMCP's own client."""

import asyncio
import contextlib
import socket
import threading
from unittest import mock

import httpx2
import pytest
import uvicorn
from fastmcp import Client
from fastmcp.client.transports import StreamableHttpTransport
from fastmcp.exceptions import ToolError
from fastmcp.server.auth import MultiAuth
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from mcp import MCPError

from tests.support.docs import run_page
from tests.support.http_server import reply
from tests.support.tokens import ISSUER, Signer

AUDIENCE = "https://jobs.example.com/mcp"


def token(signer=None, **claims):
    return (signer or Signer()).token(**{"aud": AUDIENCE, "permissions": ["jobs:read"]} | claims)


@contextlib.contextmanager
def served(app):
    """Yield the URL. The port is open already, so early requests just wait."""
    web_server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=web_server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        finally:
            web_server.should_exit = True
            thread.join()


def call(url, bearer, tool):
    async def session():
        async with Client(url, auth=bearer) as client:
            return (await client.call_tool(tool)).data

    return asyncio.run(session())


def tools(url, bearer):
    async def session():
        async with Client(url, auth=bearer) as client:
            return {tool.name for tool in await client.list_tools()}

    return asyncio.run(session())


def refusal(url, bearer):
    """Return the response that kept the client from connecting, since its error hides that."""
    responses = []

    async def keep(response):
        responses.append(response)

    def http_client(**options):
        return httpx2.AsyncClient(**options, event_hooks={"response": [keep]})

    with pytest.raises(MCPError):
        tools(StreamableHttpTransport(url, httpx_client_factory=http_client), bearer)
    return responses[-1]


def app_with(server, auth):
    """`http_app` takes an `auth` of its own only in the newest releases."""
    with mock.patch.object(server, "auth", auth):
        return server.http_app()


@pytest.fixture
def page(monkeypatch, server):
    server.publish(Signer())
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)
    monkeypatch.setenv("MACHINE_AUTH_JWKS_URL", server.url)
    return run_page("mcp", "python fastmcp")


@pytest.fixture(params=["as documented", "without the middleware"])
def url(request, page):
    with served(page.app if request.param == "as documented" else page.server.http_app()) as url:
        yield url


def test_missing_token_gets_401_that_leads_to_the_metadata(page):
    path = "/.well-known/oauth-protected-resource/mcp"
    with served(page.app) as url:
        response = refusal(url, None)
        metadata = httpx2.get(url.removesuffix("/mcp") + path).json()
    assert (response.status_code, path in response.headers["WWW-Authenticate"]) == (401, True)
    assert (metadata["resource"], metadata["authorization_servers"]) == (AUDIENCE, [ISSUER])


def test_missing_and_bad_tokens_get_401(url):
    forged = token(Signer("forger", kid="main"))
    for bearer in (None, "junk", forged, token(exp=1), token(aud="https://other.example.com")):
        assert refusal(url, bearer).status_code == 401


def test_sync_and_async_tools_read_the_machines_identity(url):
    bearer = token(sub="mch_agent", permissions=["jobs:read", "jobs:write"])
    assert call(url, bearer, "whoami") == "mch_agent"
    assert call(url, bearer, "create_job") == "started by mch_agent"
    assert call(url, token(sub="mch_other"), "whoami") == "mch_other"


def test_token_without_the_servers_scope_gets_403(url):
    response = refusal(url, token(permissions=["jobs:write"]))
    assert response.status_code == 403
    assert "insufficient_scope" in response.headers["WWW-Authenticate"]


def test_tool_is_hidden_and_refused_without_its_scope(url):
    assert tools(url, token(permissions=["jobs:read", "jobs:write"])) == {"whoami", "create_job"}
    assert tools(url, token()) == {"whoami"}
    with pytest.raises(ToolError, match="create_job"):
        call(url, token(), "create_job")


@pytest.mark.parametrize("mode", ["auto", "legacy"], ids=["no session", "one session"])
@pytest.mark.parametrize("is_behind_multi_auth", [False, True])
def test_each_call_has_its_own_tokens_identity(page, mode, is_behind_multi_auth):
    @page.server.tool
    def held() -> list[str]:
        return sorted(page.get_identity().permissions)

    def authorize(request):
        request.headers["Authorization"] = f"Bearer {token(permissions=permissions)}"
        return request

    async def session(url):
        transport = StreamableHttpTransport(url, auth=httpx2.FunctionAuth(authorize))
        async with Client(transport, mode=mode) as client:
            before = await client.call_tool("held")
            permissions.remove("admin")
            return before.data, (await client.call_tool("held")).data

    permissions = ["admin", "jobs:read"]
    behind_multi_auth = app_with(page.server, MultiAuth(verifiers=[page.server.auth]))
    with served(behind_multi_auth if is_behind_multi_auth else page.app) as url:
        assert asyncio.run(session(url)) == (["admin", "jobs:read"], ["jobs:read"])


def test_outage_is_a_503_with_the_middleware_and_never_a_401(page, server):
    server.behaviour = reply(status=500)
    behind_multi_auth = app_with(page.server, MultiAuth(verifiers=[page.server.auth]))
    for app, status in [(page.app, 503), (page.server.http_app(), 500), (behind_multi_auth, 500)]:
        with served(app) as url:
            assert refusal(url, token()).status_code == status


def test_tools_behind_multi_auth_have_an_identity_only_for_our_tokens(page):
    theirs = StaticTokenVerifier({"their-token": {"client_id": "mch_cron"}})
    auth = MultiAuth(verifiers={"ours": page.server.auth, "theirs": theirs})
    bearer = token(sub="mch_agent", permissions=["jobs:read", "jobs:write"])
    with served(app_with(page.server, auth)) as url:
        assert call(url, bearer, "whoami") == "mch_agent"
        assert call(url, bearer, "create_job") == "started by mch_agent"
        with pytest.raises(ToolError, match="no MachineTokenVerifier"):
            call(url, "their-token", "whoami")


def test_optional_identity_is_none_only_for_another_verifiers_token(page):
    @page.server.tool
    def caller() -> str:
        machine = page.get_identity(optional=True)
        return "someone else" if machine is None else machine.machine_id

    theirs = StaticTokenVerifier({"their-token": {"client_id": "mch_cron"}})
    auth = MultiAuth(verifiers={"ours": page.server.auth, "theirs": theirs})
    with served(app_with(page.server, auth)) as url:
        assert call(url, token(sub="mch_agent"), "caller") == "mch_agent"
        assert call(url, "their-token", "caller") == "someone else"


def test_background_task_is_told_to_verify_the_token_again_and_can(page):
    tasks = pytest.importorskip("fastmcp_tasks")
    page.server.add_extension(tasks.TasksExtension())

    @page.server.tool(task=True)
    async def asks() -> str:
        return page.get_identity().machine_id

    @page.server.tool(task=True)
    async def asks_if_there_is_one() -> str:
        return str(page.get_identity(optional=True))

    @page.server.tool(task=True)
    async def verifies() -> str:
        assert tasks.context.get_task_context() is not None
        return (await page.machine_in_task()).machine_id

    with served(page.app) as url:
        for tool in ("asks", "asks_if_there_is_one"):
            with pytest.raises(ToolError, match=r"background task.*averify"):
                call(url, token(), tool)
        for name in ("mch_agent", "mch_other"):
            assert call(url, token(sub=name), "verifies") == name
        assert call(url, token(), "whoami") == "mch_cron"
