"""A service that takes Clerk's opaque tokens as well as JWTs: uvicorn examples.opaque_app:app

Set MACHINE_AUTH_ISSUER and CLERK_MACHINE_SECRET_KEY. To ask `machine-auth serve` and not Clerk,
set CLERK_API_URL too.
"""

import os

from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from machine_auth import Verifier
from machine_auth.introspection import ClerkIntrospection
from machine_auth.starlette import MachineAuthMiddleware, get_identity

introspection = ClerkIntrospection(
    api_url=os.environ.get("CLERK_API_URL", "https://api.clerk.com"),
    ttl=1,  # so that the demo need not wait; Clerk bills each call, and the default is 30
)


async def whoami(request):
    return JSONResponse(get_identity(request).to_dict())


app = Starlette(routes=[Route("/whoami", whoami)])
app.add_middleware(MachineAuthMiddleware, verifier=Verifier.from_env(introspection=introspection))
