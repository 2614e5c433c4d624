"""A jobs API. Set MACHINE_AUTH_ISSUER, then: gunicorn examples.flask_app:app"""

from flask import Flask

from machine_auth import Verifier
from machine_auth.flask import MachineAuth, get_identity, requires_machine, requires_permissions

verifier = Verifier.from_env()
app = Flask(__name__)
MachineAuth(app, verifier, exclude=["/health"])


@app.get("/health")
def health():
    return {"status": "ok"}


@app.get("/whoami")
def whoami():
    machine = get_identity()
    return {"machine_id": machine.machine_id, "claims": machine.claims}


@app.get("/jobs")
@requires_permissions("jobs:read")
def list_jobs():
    return {"jobs": ["nightly-report"]}


@app.post("/jobs")
@requires_permissions("jobs:write")
def create_job():
    return {"created_by": get_identity().machine_id}, 201


@app.post("/cron/tick")
@requires_machine("mch_cron")
def tick():
    return {"ticked": True}
