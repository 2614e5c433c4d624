"""A jobs API whose customers each bring an issuer. They are listed in SQLite.

Set TENANTS_DB to a file's path, then: gunicorn examples.tenants_app:app
Add a customer with: INSERT INTO tenants VALUES ('acme', 'http://127.0.0.1:8765')
"""

import os
import sqlite3
from contextlib import closing

from flask import Flask

from machine_auth import MultiIssuerVerifier, Rule, Tenants, Verifier
from machine_auth.flask import MachineAuth, get_identity


def query(statement, *arguments):
    with closing(sqlite3.connect(os.environ["TENANTS_DB"])) as database, database:
        return database.execute(statement, arguments).fetchall()


def load():
    return {issuer: name for name, issuer in query("SELECT name, issuer FROM tenants")}


def build(issuer, name):
    return Verifier(issuer)


def own_names(machine):
    # A tenant can mint any id, permission or claim. Only the issuer says whose a token is.
    return [name for (name,) in query("SELECT name FROM tenants WHERE issuer = ?", machine.issuer)]


query("CREATE TABLE IF NOT EXISTS tenants (name TEXT PRIMARY KEY, issuer TEXT UNIQUE NOT NULL)")

# The short times and plain http suit a demo with local issuers. In production, leave all three out.
tenants = Tenants(load, build, ttl=1, cooldown=0.5, allow_http=True)
app = Flask(__name__)
rules = [Rule("/tenants/{name}/*", path_claims={"name": own_names})]
MachineAuth(app, MultiIssuerVerifier(tenants=tenants), rules=rules)


@app.get("/tenants/<name>/jobs")
def list_jobs(name):
    return {"machine_id": get_identity().machine_id, "jobs": [f"{name}-nightly-report"]}
