"""Serves requests on green threads while the keys, the revocations and a token are all due.

python -m tests.stacks.green_program gevent|eventlet MOMENT fork|stay
"""

import http.client
import json
import os
import signal
import sys
import time

LIBRARY, MOMENT, FORKS = sys.argv[1], sys.argv[2], sys.argv[3] == "fork"
GIVEN = json.loads(os.environ["GIVEN"])
real_time, skipped = time.time, 0


def patch_if(moment):
    if moment != MOMENT:
        return
    if LIBRARY == "gevent":
        from gevent import monkey

        monkey.patch_all()
    else:
        import eventlet

        eventlet.monkey_patch()


def make_app():
    from machine_auth import RemoteKeys, Verifier, wsgi
    from machine_auth.client import ClerkTokens, MachineTokenAuth
    from machine_auth.introspection import ClerkIntrospection
    from machine_auth.revocation import RedisRevocations

    keys, revocations = RemoteKeys(GIVEN["url"]), RedisRevocations(GIVEN["redis"])
    introspection = ClerkIntrospection("ak_1", api_url=GIVEN["url"])
    verifier = Verifier(
        GIVEN["issuer"], keys=keys, revocations=revocations, introspection=introspection
    )
    caller = MachineTokenAuth(ClerkTokens("ak_1", api_url=GIVEN["url"]))

    def app(environ, start_response):
        start_response("200 OK", [])
        return [caller.token().encode()]

    return wsgi.MachineAuthMiddleware(app, verifier), verifier, caller


def serve(app):
    """Return the port, and the library's own way to start a green thread and to wait for it."""
    if LIBRARY == "gevent":
        import gevent.pywsgi

        server = gevent.pywsgi.WSGIServer(("127.0.0.1", 0), app, log=None)
        server.start()
        return server.server_port, lambda *call: gevent.spawn(*call).get
    import eventlet.wsgi

    listener = eventlet.listen(("127.0.0.1", 0))
    eventlet.spawn(eventlet.wsgi.server, listener, app, log_output=False, log=sys.stderr)
    return listener.getsockname()[1], lambda *call: eventlet.spawn(*call).wait


def status(port, token):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", "/", headers={"Authorization": f"Bearer {token}"})
    return connection.getresponse().status


def main():
    global skipped
    patch_if("before-import")
    time.time = lambda: real_time() + skipped
    app, verifier, caller = make_app()
    patch_if("after-import")
    if MOMENT != "after-import":
        verifier.prefetch()
        verifier.verify(GIVEN["tokens"][-1])
        caller.token()
    if FORKS and (child := os.fork()):
        os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    signal.alarm(60)
    patch_if("after-use")
    skipped = 10_000  # past all that may be served stale
    port, spawn = serve(app)
    verifier_has_keys = spawn(status, port, GIVEN["tokens"][0])

    # Only another green thread can let the store answer, so a read that blocks them all fails.
    os.kill(GIVEN["redis_pid"], signal.SIGSTOP)
    waiting = [spawn(status, port, token) for token in GIVEN["tokens"] * 5]
    verifier_has_keys()
    time.sleep(0.1)
    os.kill(GIVEN["redis_pid"], signal.SIGCONT)
    statuses, stats = [wait() for wait in waiting], verifier.stats()
    print(json.dumps([statuses, stats.keys.failures, stats.revocations.failures]), flush=True)
    os._exit(0)


main()
