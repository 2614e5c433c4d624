"""An MCP server for machines: uvicorn examples.mcp_server:app

Install the mcp extra. Set MACHINE_AUTH_ISSUER, and BASE_URL to the URL that callers use.
"""

import os
from urllib.parse import urlsplit

from mcp.server.auth.settings import AuthSettings
from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError

from machine_auth import ResourceMetadata, Verifier
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.mcp import MachineTokenVerifier, get_identity

issuer, url = os.environ["MACHINE_AUTH_ISSUER"], os.environ["BASE_URL"] + "/mcp"
verifier = Verifier.from_env(audience=url)
server = MCPServer(
    "jobs",
    token_verifier=MachineTokenVerifier(verifier),
    auth=AuthSettings(issuer_url=issuer, resource_server_url=None),  # the middleware publishes it
)


@server.tool()
def whoami() -> str:
    """Name the calling machine."""
    return get_identity().machine_id


@server.tool()
def create_job(name: str) -> str:
    """Start a job."""
    machine = get_identity()
    if not machine.has_permissions("jobs:write"):
        raise ToolError("this tool needs the permission jobs:write")
    return f"{machine.machine_id} started {name}"


metadata = ResourceMetadata(url, scopes=["jobs:read", "jobs:write"])
mcp_app = server.streamable_http_app(host=urlsplit(url).hostname)  # by default, only loopback
app = MachineAuthMiddleware(mcp_app, verifier, metadata=metadata)
