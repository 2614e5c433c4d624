"""Streams that only `reverify_all_streams` ends, for real servers."""

from collections.abc import AsyncGenerator

import anyio
import strawberry
from mcp.server.auth.settings import AuthSettings
from mcp.server.mcpserver import Context, MCPServer
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import JSONResponse, StreamingResponse
from starlette.routing import Route
from strawberry.asgi import GraphQL
from strawberry.subscriptions import GRAPHQL_SSE_PROTOCOL, MULTIPART_SUBSCRIPTION_PROTOCOL

from machine_auth import Verifier
from machine_auth.asgi import MachineAuthMiddleware, get_identity
from machine_auth.mcp import MachineTokenVerifier
from tests.support.tokens import ISSUER

verifier = Verifier.from_env()
billed = []


async def export(request):
    async def rows():
        for _ in range(int(request.query_params.get("rows", 10**6))):
            yield "row\n"
            await anyio.sleep(0.05)

    bill = BackgroundTask(billed.append, get_identity(request).machine_id)
    headers = {"Content-Length": str(4 * 10**6)} if "length" in request.query_params else {}
    return StreamingResponse(rows(), headers=headers, media_type="text/csv", background=bill)


@strawberry.type
class Query:
    unused: int = 0


@strawberry.type
class Subscription:
    @strawberry.subscription
    async def ticks(self) -> AsyncGenerator[str, None]:
        while True:
            yield "tick"
            await anyio.sleep(0.05)


graphql = GraphQL(
    strawberry.Schema(Query, subscription=Subscription),
    subscription_protocols=[GRAPHQL_SSE_PROTOCOL, MULTIPART_SUBSCRIPTION_PROTOCOL],
)
tools = MCPServer(
    "jobs",
    token_verifier=MachineTokenVerifier(verifier),
    auth=AuthSettings(issuer_url=ISSUER, resource_server_url=None),
)


@tools.resource("queue://depth")
def depth() -> str:
    return "3"


@tools.tool()
async def enqueue(ctx: Context) -> str:
    await ctx.notify_resource_updated("queue://depth")
    return "queued"


class ServesTools:
    async def __call__(self, scope, receive, send):
        """Daphne has no lifespan events, so each request starts the SDK's app for itself."""
        mcp_app = tools.streamable_http_app()
        async with mcp_app.router.lifespan_context(mcp_app):
            await mcp_app(scope, receive, send)


routes = [
    Route("/export", export, methods=["GET", "POST"]),
    Route("/graphql", graphql),
    Route("/mcp", ServesTools()),
    Route("/billed", lambda request: JSONResponse(billed)),
]
protected = MachineAuthMiddleware(
    Starlette(routes=routes),
    verifier,
    exclude="/billed",
    reverify_every=0.2,
    reverify_all_streams=True,
)
behind_other_middleware = BaseHTTPMiddleware(protected, lambda request, go_on: go_on(request))


async def app(scope, receive, send):
    is_behind = scope.get("query_string") == b"behind"
    await (behind_other_middleware if is_behind else protected)(scope, receive, send)
