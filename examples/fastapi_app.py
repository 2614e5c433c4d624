"""A jobs API. Set MACHINE_AUTH_ISSUER, then: uvicorn examples.fastapi_app:app"""

from typing import Annotated

from fastapi import FastAPI, Security

from machine_auth import MachineIdentity, Verifier
from machine_auth.fastapi import (
    MachineAuthMiddleware,
    machine_identity,
    requires_machine,
    requires_permissions,
)

verifier = Verifier.from_env()
app = FastAPI(title="Jobs")
app.add_middleware(
    MachineAuthMiddleware, verifier=verifier, exclude=["/health", "/docs", "/openapi.json"]
)


@app.get("/health")
async def health():
    return {"status": "ok"}


@app.get("/whoami")
async def whoami(machine: Annotated[MachineIdentity, Security(machine_identity)]):
    return {"machine_id": machine.machine_id, "claims": machine.claims}


@app.get("/jobs")
@requires_permissions("jobs:read")
async def list_jobs():
    return {"jobs": ["nightly-report"]}


@app.post("/jobs", status_code=201)
async def create_job(
    machine: Annotated[MachineIdentity, Security(machine_identity, scopes=["jobs:write"])],
):
    return {"created_by": machine.machine_id}


@app.post("/cron/tick")
@requires_machine("mch_cron")
async def tick():
    return {"ticked": True}
