"""The service that docs/least-privilege.md ends with.

Set MACHINE_AUTH_ISSUER, then: uvicorn examples.invoices.app:app
In CI: machine-auth access examples.invoices.app:app --check examples/invoices/access.txt
"""

import logging
from pathlib import Path

from fastapi import FastAPI

from machine_auth import MachineRegistry, Rule, Verifier, log_decision
from machine_auth.fastapi import MachineAuthMiddleware

logging.basicConfig(level=logging.INFO)  # for log_decision

registry = MachineRegistry(Path(__file__).with_name("machines.toml"), claims=["org_id"])
verifier = Verifier.from_env(audience="mch_api", registry=registry, permissions_claim=None)
WRITES = ["POST", "PUT", "PATCH", "DELETE"]
rules = [
    Rule("/orgs/{org}/*", path_claims={"org": "org_id"}, exempt_permission="orgs:all"),
    Rule("/orgs/{org}/invoices/*", methods="GET", permissions="invoices:read"),
    Rule("/orgs/{org}/invoices/*", methods=WRITES, permissions="invoices:write"),
    Rule("/orgs/{org}/payouts/*", permissions="payouts:write"),
]

app = FastAPI(openapi_url=None)
app.add_middleware(MachineAuthMiddleware, verifier=verifier, rules=rules, on_decision=log_decision)


@app.get("/orgs/{org}/invoices")
async def list_invoices(org: str):
    return {"invoices": []}


@app.post("/orgs/{org}/invoices")
async def create_invoice(org: str):
    return {"invoiced": org}


@app.post("/orgs/{org}/payouts")
async def create_payout(org: str):
    return {"paid": org}
