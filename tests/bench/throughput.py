"""Requests per second under wrk, on loopback, with one worker."""

import contextlib
import functools
import importlib.util
import inspect
import os
import re
import subprocess

import httpx

from examples.demo import servers
from machine_auth.asgi import MachineAuthMiddleware
from tests.bench.measuring import SIGNER, Rounds, usual_token
from tests.support.tokens import ABSENT, ISSUER, Signer

ROUNDS = 31
APPS = "tests.bench.trivial_apps"
UVICORN = ["--factory", "--loop", "uvloop", "--http", "httptools", "--no-access-log"]
COMMANDS = {
    "Starlette": ["uvicorn", f"{APPS}:starlette_app", *UVICORN],
    "FastAPI": ["uvicorn", f"{APPS}:fastapi_app", *UVICORN],
    "Flask": ["gunicorn", f"{APPS}:flask_app()"],
    "Django": ["gunicorn", f"{APPS}:django_app()"],
}
# The case that is measured, and the case that it is held against.
COMPARISONS = {
    "Starlette": [
        ("middleware", "ryjwt"),
        ("middleware", "ryjwt with a cache"),
        ("middleware", "none"),
        ("middleware", "PyJWT"),
        ("reverifying", "middleware"),
    ],
    # The decorator adds a dependency, and FastAPI has a cost of its own for any.
    "FastAPI": [("middleware", "none"), ("decorator", "none"), ("decorator", "dependency")],
    "Flask": [("middleware", "none")],
    "Django": [("middleware", "none")],
}
RYJWT_CASES = {"ryjwt", "ryjwt with a cache"}


def requests_per_second(url, token):
    command = ["wrk", "-t1", "-c16", "-d1s", "-H", f"Authorization: Bearer {token}", url]
    output = subprocess.check_output(command, text=True)
    assert "Non-2xx" not in output, output
    return float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])


def unavailable_cases():
    cases = set()
    if "reverify_every" not in inspect.signature(MachineAuthMiddleware).parameters:
        cases.add("reverifying")  # an old commit
    if not importlib.util.find_spec("ryjwt"):
        print("ryjwt is not installed, so it is not compared. It needs Python 3.12 or newer.")
        cases |= RYJWT_CASES
    return cases


def under_load(jwks_url, figures):
    unavailable = unavailable_cases()
    for framework, wanted in COMPARISONS.items():
        comparisons = [each for each in wanted if unavailable.isdisjoint(each)]
        cases = dict.fromkeys(case for comparison in comparisons for case in comparison)
        run = measure(COMMANDS[framework], cases, jwks_url)
        for case in cases:
            rate = run.median(case)
            print(f"{f'{framework}, {case}':<76}{1e6 / rate:9.2f} µs, {rate:.0f} requests/s")
        for case, baseline in comparisons:
            name = f"{framework} throughput, {case} / {baseline}"
            figures.share_kept(name, run.ratio(case, baseline))


def assert_refuses_bad_tokens(url):
    """A middleware that skipped one of these checks would be faster, but would not do the job."""
    assert httpx.get(url, timeout=60).status_code == 401
    for token in (
        usual_token(signer=Signer("forger", kid=SIGNER.kid)),
        usual_token(iss="https://other.test"),
        usual_token(exp=1),
        usual_token(exp=ABSENT),
        usual_token(sub="user_ann"),
    ):
        answer = httpx.get(url, headers={"Authorization": f"Bearer {token}"}, timeout=60)
        assert answer.status_code == 401


def measure(command, cases, jwks_url):
    token = usual_token()  # the app without auth is sent it too
    env = {"MACHINE_AUTH_ISSUER": ISSUER, "MACHINE_AUTH_JWKS_URL": jwks_url}
    with contextlib.ExitStack() as stack:
        loads, cores = {}, sorted(os.sched_getaffinity(0))
        stack.callback(os.sched_setaffinity, 0, cores)
        os.sched_setaffinity(0, cores[-1:])  # the servers inherit one core, and wrk another
        for case in cases:
            url = stack.enter_context(servers.web_server(*command, env=env | {"AUTH": case})).url
            if case in ("middleware", "decorator", *RYJWT_CASES):
                assert_refuses_bad_tokens(url)
            answer = httpx.get(url, headers={"Authorization": f"Bearer {token}"}, timeout=60)
            assert answer.status_code == 200
            loads[case] = functools.partial(requests_per_second, url, token)
        os.sched_setaffinity(0, cores[:1])
        return Rounds(loads, ROUNDS)
