"""Run by check_package.py, in an environment that holds the package and nothing else."""

import asyncio
import importlib
import subprocess
import sys
import warnings
from pathlib import Path

import httpx

warnings.filterwarnings("error", module=r"machine_auth\b")
machine_auth = importlib.import_module("machine_auth")

assert not {"starlette", "werkzeug", "flask", "django", "fastapi", "redis"} & sys.modules.keys()
assert Path(machine_auth.__file__).is_relative_to(sys.prefix)
assert Path(machine_auth.__file__).with_name("py.typed").exists()


def load(name):
    return importlib.import_module(f"machine_auth.{name}")


def missing_extra(action):
    try:
        action()
    except ImportError as error:
        return str(error).partition("machine-auth[")[2].partition("]")[0]


for module in ("starlette", "client", "testing", "binding", "introspection"):
    load(module)
for module in ("flask", "django", "fastapi", "mcp"):
    assert missing_extra(lambda module=module: load(module)) == module
assert missing_extra(lambda: load("revocation").RedisRevocations("redis://127.0.0.1")) == "redis"

URL = "https://issuer.test"
command = [Path(sys.executable).with_name("machine-auth"), "token", "mch_cron", "--issuer", URL]
token = subprocess.check_output([*command, "--key-file", "key.pem"], text=True).strip()
verifier = load("issuer").LocalIssuer(URL, "key.pem").verifier()
strangers = load("issuer").LocalIssuer(URL).create_token("mch_cron")


def wsgi_app(environ, start_response):
    start_response("200 OK", [])
    return []


async def asgi_app(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body"})


wsgi = httpx.WSGITransport(load("wsgi").MachineAuthMiddleware(wsgi_app, verifier))
asgi = httpx.ASGITransport(load("asgi").MachineAuthMiddleware(asgi_app, verifier))
for bearer, status in [(token, 200), (strangers, 401)]:
    request = httpx.Request(
        "GET", "http://app.test/", headers={"Authorization": f"Bearer {bearer}"}
    )
    assert wsgi.handle_request(request).status_code == status
    assert asyncio.run(asgi.handle_async_request(request)).status_code == status
