"""Apps with a binding, for real servers."""

import os

import starlette.responses
import werkzeug

from machine_auth import Verifier, asgi, wsgi
from machine_auth.binding import ClientCertificate, DPoP
from tests.support.proofs import BASE


def over_tls(header=None):
    binding = ClientCertificate(header=header)
    return wsgi.MachineAuthMiddleware(werkzeug.Response(), Verifier.from_env(), binding=binding)


def with_dpop(adapter, response):
    binding = DPoP(BASE, replays=os.environ["REPLAYS"])
    return adapter.MachineAuthMiddleware(response, Verifier.from_env(), binding=binding)


def dpop_wsgi():
    return with_dpop(wsgi, werkzeug.Response("{}"))


def dpop_asgi():
    return with_dpop(asgi, starlette.responses.Response("{}"))
