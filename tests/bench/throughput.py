"""Requests per second under wrk, on loopback, with one worker."""

import contextlib
import functools
import os
import re
import subprocess

import httpx

from examples.demo import servers
from tests.bench.measuring import Rounds, usual_token
from tests.support.tokens import ISSUER

ROUNDS = 61
APPS = "tests.bench.trivial_apps"
UVICORN = ["--factory", "--loop", "uvloop", "--http", "httptools", "--no-access-log"]
COMMANDS = {
    "Starlette": ["uvicorn", f"{APPS}:starlette_app", *UVICORN],
    "Flask": ["gunicorn", f"{APPS}:flask_app()"],
    "Django": ["gunicorn", f"{APPS}:django_app()"],
}


def requests_per_second(url, token):
    command = ["wrk", "-t1", "-c16", "-d1s", "-H", f"Authorization: Bearer {token}", url]
    output = subprocess.check_output(command, text=True)
    assert "Non-2xx" not in output, output
    return float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])


def under_load(jwks_url, targets):
    token = usual_token()  # the app without auth is sent it too
    for framework, command in COMMANDS.items():
        with contextlib.ExitStack() as stack:
            cases, cores = {}, sorted(os.sched_getaffinity(0))
            stack.callback(os.sched_setaffinity, 0, cores)
            os.sched_setaffinity(0, cores[-1:])  # the servers inherit one core, and wrk another
            for auth in ["", "machine_auth"] + ["PyJWT"] * (framework == "Starlette"):
                env = {
                    "AUTH": auth,
                    "MACHINE_AUTH_ISSUER": ISSUER,
                    "MACHINE_AUTH_JWKS_URL": jwks_url,
                }
                url = stack.enter_context(servers.web_server(*command, env=env)).url
                if auth != "PyJWT":
                    assert httpx.get(url, timeout=60).status_code == (401 if auth else 200)
                cases[auth or "no auth"] = functools.partial(requests_per_second, url, token)
            os.sched_setaffinity(0, cores[:1])
            run = Rounds(cases, ROUNDS)
        print(
            framework, "requests/s:", ", ".join(f"{name} {run.median(name):.0f}" for name in cases)
        )
        share = 0.8 if framework == "Starlette" else 0.9
        targets.at_least(
            f"{framework} throughput / no auth", run.ratio("machine_auth", "no auth"), share
        )
        if "PyJWT" in cases:
            # No target: the app's own speed caps this ratio, so it would measure the host.
            print(f"{framework} throughput / PyJWT: {run.ratio('machine_auth', 'PyJWT'):.2f}")
