"""Apps for real servers. Each answer, refusals too, names the process that gave it."""

import os

import starlette.responses
import werkzeug

import machine_auth.asgi
import machine_auth.wsgi
from machine_auth import MachineRegistry, RemoteKeys, Verifier
from tests.support.tokens import ISSUER


def protected(adapter, response_class, verifier):
    def answer(status):
        return response_class("", status, {"X-Process": str(os.getpid())})

    return adapter.MachineAuthMiddleware(
        lambda *call: answer(200)(*call), verifier, on_error=lambda _, error: answer(error.status)
    )


async def endless_events(scope, receive, send):
    headers = [(b"content-type", b"text/event-stream")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    while (await receive())["type"] != "http.disconnect":
        pass


if "KEYS_URL" in os.environ:
    timing = {name: float(os.environ[f"KEYS_{name.upper()}"]) for name in ("ttl", "cooldown")}
    path = os.environ.get("REGISTRY")
    verifier = Verifier(
        ISSUER,
        keys=RemoteKeys(os.environ["KEYS_URL"], **timing),
        registry=MachineRegistry(path, ttl=timing["ttl"]) if path else None,
    )
else:
    verifier = Verifier.from_env()
verifier.prefetch()  # before the fork, under --preload
wsgi = protected(machine_auth.wsgi, werkzeug.Response, verifier)
protected_asgi = protected(machine_auth.asgi, starlette.responses.Response, verifier)
events = machine_auth.asgi.MachineAuthMiddleware(endless_events, verifier, reverify_every=0.5)


async def asgi(scope, receive, send):
    if scope["type"] == "http":
        await (events if scope["path"] == "/events" else protected_asgi)(scope, receive, send)
