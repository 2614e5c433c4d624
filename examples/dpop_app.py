"""A service that takes only DPoP-bound tokens: gunicorn examples.dpop_app:app

Set MACHINE_AUTH_ISSUER, and BASE_URL to the URL that callers use. With several workers, set
REPLAYS to a Redis URL, or a proof would pass once in each.
"""

import os

from flask import Flask

from machine_auth import Verifier
from machine_auth.binding import DPoP
from machine_auth.flask import MachineAuth, get_identity

app = Flask(__name__)
binding = DPoP(os.environ["BASE_URL"], required=True, replays=os.environ.get("REPLAYS"))
MachineAuth(app, Verifier.from_env(), binding=binding)


@app.get("/whoami")
def whoami():
    return get_identity().to_dict()
