"""A jobs API. Set MACHINE_AUTH_ISSUER, then: uvicorn examples.starlette_app:app"""

from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from machine_auth import Verifier
from machine_auth.starlette import (
    MachineAuthMiddleware,
    get_identity,
    requires_machine,
    requires_permissions,
)


async def health(request):
    return JSONResponse({"status": "ok"})


async def whoami(request):
    machine = get_identity(request)
    return JSONResponse({"machine_id": machine.machine_id, "claims": machine.claims})


@requires_permissions("jobs:read")
async def list_jobs(request):
    return JSONResponse({"jobs": ["nightly-report"]})


@requires_permissions("jobs:write")
async def create_job(request):
    return JSONResponse({"created_by": get_identity(request).machine_id}, status_code=201)


@requires_machine("mch_cron")
async def tick(request):
    return JSONResponse({"ticked": True})


verifier = Verifier.from_env()
app = Starlette(
    routes=[
        Route("/health", health),
        Route("/whoami", whoami),
        Route("/jobs", list_jobs, methods=["GET"]),
        Route("/jobs", create_job, methods=["POST"]),
        Route("/cron/tick", tick, methods=["POST"]),
    ]
)
app.add_middleware(MachineAuthMiddleware, verifier=verifier, exclude=["/health"])
