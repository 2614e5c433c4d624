"""A service for uWSGI. Its keys also age by the seconds in a request's X-Advance header."""

import os

from werkzeug import Response

from machine_auth import RemoteKeys, Verifier
from machine_auth.wsgi import MachineAuthMiddleware
from tests.support.clocks import RunningClock
from tests.support.tokens import ISSUER

installed = RunningClock().installed()
clock = installed.__enter__()
clock.start()
keys = RemoteKeys(os.environ["KEYS_URL"], ttl=100, timeout=2)
protected = MachineAuthMiddleware(Response("ok"), Verifier(ISSUER, keys=keys))


def application(environ, start_response):
    clock.advance(float(environ["HTTP_X_ADVANCE"]))
    return protected(environ, start_response)
