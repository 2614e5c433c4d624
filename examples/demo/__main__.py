"""Starts the local issuer and every example, calls them, and checks each answer."""

import contextlib
import itertools
import secrets
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from joserfc import jwt
from joserfc.jwk import RSAKey

from examples.demo import servers
from machine_auth.client import ClerkTokens, ClientCredentials, MachineTokenAuth
from machine_auth.issuer import LocalIssuer

APPS = {"starlette": "uvicorn", "fastapi": "uvicorn", "flask": "gunicorn", "django": "gunicorn"}
CALLS = [
    # token, method, path, the right answer
    ("missing", "GET", "/health", "200"),
    ("valid", "GET", "/whoami", "200 mch_cron"),
    ("valid", "GET", "/jobs", "200"),
    ("valid", "POST", "/jobs", "201"),
    ("valid", "POST", "/cron/tick", "200"),
    ("missing", "GET", "/jobs", "401 missing_token"),
    ("expired", "GET", "/jobs", "401 expired"),
    ("tampered", "GET", "/jobs", "401 bad_signature"),
    ("human", "GET", "/jobs", "401 not_a_machine"),
    ("read-only", "GET", "/jobs", "200"),
    ("read-only", "POST", "/jobs", "403 insufficient_permissions"),
    ("read-only", "POST", "/cron/tick", "403 machine_not_allowed"),
]


def make_tokens(issuer_url, key_file):
    issuer = LocalIssuer(issuer_url, key_file)
    claims = {"permissions": ["jobs:read", "jobs:write"], "region": "eu"}
    valid = issuer.create_token("mch_cron", claims, expires_in_seconds=300)
    read_only = issuer.create_token("mch_reader", {"permissions": ["jobs:read"]}, 300)

    def sign(subject, expires_in):  # what LocalIssuer would refuse to mint
        payload = {"iss": issuer_url, "sub": subject, "exp": int(time.time()) + expires_in}
        return jwt.encode(
            {"alg": "RS256"}, payload | claims, RSAKey.import_key(key_file.read_bytes())
        )

    return {
        "missing": None,
        "valid": valid,
        "read-only": read_only,
        "expired": sign("mch_cron", -60),
        "human": sign("user_2p94zsO6sBvVZR5Ca0KfBNLM36Z", 300),
        "tampered": valid.rpartition(".")[0] + "." + read_only.rpartition(".")[2],
    }


def answer(client, method, url, token):
    try:
        response = client.request(
            method, url, headers={"Authorization": f"Bearer {token}"} if token else {}
        )
        return summary_of(response)
    except (httpx.HTTPError, ValueError) as error:
        return type(error).__name__


def summary_of(response):
    body = response.json()
    return f"{response.status_code} {body.get('code') or body.get('machine_id', '')}".strip()


def call_examples(urls, tokens):
    """Print the table, and return the number of wrong answers."""
    wrong = 0
    print(f"{'token':<11}{'request':<17}{'expected':<30}" + "".join(f"{app:<11}" for app in urls))
    with httpx.Client(trust_env=False, timeout=60) as client:
        for token, method, path, expected in CALLS:
            answers = [answer(client, method, url + path, tokens[token]) for url in urls.values()]
            wrong += sum(got != expected for got in answers)
            cells = (f"{got[:3]} ok" if got == expected else f"WRONG: {got} " for got in answers)
            row = f"{token:<11}{f'{method} {path}':<17}{expected:<30}"
            print(row + "".join(f"{cell:<11}" for cell in cells), flush=True)
    return wrong


def list_routes(issuer_url):
    """Return whether the command found a problem."""
    print(
        "\n`machine-auth routes` lists what protects each route of the Starlette app:", flush=True
    )
    command = [sys.executable, "-m", "machine_auth", "routes", "examples.starlette_app:app"]
    env = servers.environment(MACHINE_AUTH_ISSUER=issuer_url)
    return subprocess.run(command, cwd=servers.ROOT, env=env, check=False).returncode != 0


def run_worker(api_url, issuer_url, secret):
    print("\nexamples/worker.py mints its own token and calls the Starlette app:", flush=True)
    env = servers.environment(
        JOBS_API_URL=api_url, CLERK_API_URL=issuer_url, CLERK_MACHINE_SECRET_KEY=secret
    )
    command = [sys.executable, "-m", "examples.worker"]
    return subprocess.run(command, cwd=servers.ROOT, env=env, check=False).returncode != 0


def confine_machine(api_url, issuer_url, secret):
    """Return the number of wrong answers."""
    print("\nexamples/invoices lets mch_billing do one thing, whatever it claims:", flush=True)
    claims = {"permissions": ["payouts:write", "orgs:all"], "org_id": "bolt"}
    token = ClerkTokens(secret, api_url=issuer_url, claims=claims, expires_in_seconds=300)()
    expected = {
        "/orgs/acme/invoices": "200",
        "/orgs/acme/payouts": "403 insufficient_permissions",
        "/orgs/bolt/invoices": "403 claims_not_allowed",
    }
    with httpx.Client(trust_env=False, timeout=60) as client:
        answers = {path: answer(client, "POST", api_url + path, token) for path in expected}
    for path, got in answers.items():
        print(f"POST {path:<20}-> {got}")
    return answers != expected


def list_access(issuer_url):
    """Return whether the command failed, or its list is not the one that was committed."""
    print("\n`machine-auth access` lists who may call what in that service:", flush=True)
    command = [sys.executable, "-m", "machine_auth", "access", "examples.invoices.app:app"]
    env = servers.environment(MACHINE_AUTH_ISSUER=issuer_url)
    results = [
        subprocess.run(command + flags, cwd=servers.ROOT, env=env, check=False)
        for flags in ([], ["--check", "examples/invoices/access.txt"])
    ]
    return any(result.returncode for result in results)


def revoke_opaque_token(api_url, issuer_url, secret):
    """Return the number of wrong answers."""
    print("\nexamples/opaque_app.py asks the issuer about an opaque token:", flush=True)
    endpoint, as_caller = f"{issuer_url}/v1/m2m_tokens", {"Authorization": f"Bearer {secret}"}
    with httpx.Client(trust_env=False, timeout=60) as client:
        minted = client.post(endpoint, headers=as_caller).raise_for_status().json()
        before = answer(client, "GET", f"{api_url}/whoami", minted["token"])
        print(f"newly minted          -> {before}")
        client.post(f"{endpoint}/{minted['id']}/revoke", headers=as_caller).raise_for_status()
        time.sleep(1.1)  # the app's ttl
        after = answer(client, "GET", f"{api_url}/whoami", minted["token"])
        print(f"revoked at the issuer -> {after}")
    return (before != "200 mch_caller") + (after != "401 revoked")


def steal_bound_token(api_url, issuer_url, secret):
    """Return the number of wrong answers."""
    print("\nexamples/dpop_app.py takes a token only with a new proof of its key:", flush=True)
    url = f"{api_url}/whoami"
    auth = MachineTokenAuth(ClientCredentials("mch_worker", secret, issuer=issuer_url, dpop=True))
    with httpx.Client(trust_env=False, timeout=60) as client:
        own = client.get(url, auth=auth)
        answers = {
            "its owner": summary_of(own),
            "that request, replayed": summary_of(client.get(url, headers=own.request.headers)),
            "its token, stolen": answer(client, "GET", url, auth.token()),
        }
    for name, got in answers.items():
        print(f"{name:<23}-> {got}")
    return [*answers.values()] != ["200 mch_worker", "401 replayed_proof", "401 wrong_binding"]


def add_and_remove_tenant(api_url, database, issuers):
    """Return the number of wrong answers."""
    print("\nexamples/tenants_app.py follows its list of customers, with no restart:", flush=True)
    token = issuers["acme"].create_token("mch_cron", expires_in_seconds=300)
    answers = []

    def change(statement, *rows):
        with contextlib.closing(sqlite3.connect(database)) as connection, connection:
            connection.executemany(statement, rows)
        time.sleep(1.1)  # the app's ttl

    def call(step, tenant):
        answers.append(answer(client, "GET", f"{api_url}/tenants/{tenant}/jobs", token))
        print(f"{step:<28}-> {answers[-1]}")

    with httpx.Client(trust_env=False, timeout=60) as client:
        call("acme is not a customer yet", "acme")
        rows = [(name, issuer.issuer) for name, issuer in issuers.items()]
        change("INSERT INTO tenants VALUES (?, ?)", *rows)
        call("acme and bolt are added", "acme")
        call("acme asks for bolt's jobs", "bolt")
        change("DELETE FROM tenants WHERE name = ?", ("acme",))
        call("acme is removed", "acme")
    expected = ["401 wrong_issuer", "200 mch_cron", "403 claims_not_allowed", "401 wrong_issuer"]
    return answers != expected


def outlive_token(api_url, issuer):
    """Return the number of wrong answers."""
    print("\nexamples/feed_app.py ends an endless event stream when its token ends:", flush=True)
    with httpx.Client(trust_env=False, timeout=60) as client:
        client.get(api_url)  # Wait until the app is up, since the token is so short.
        token = issuer.create_token("mch_cron", expires_in_seconds=3)
        headers = {"Authorization": f"Bearer {token}"}
        with client.stream("GET", f"{api_url}/feed", headers=headers) as response:
            events = len(list(itertools.islice(filter(None, response.iter_lines()), 50)))
        print(f"a token that lives 3 s -> {response.status_code}, {events} events, then the end")
        again = answer(client, "GET", f"{api_url}/feed", token) if events < 50 else "no end"
        print(f"that token once more   -> {again}")
    return (response.status_code, again) != (200, "401 expired")


def main():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the servers are stopped
    names = ("mch_worker", "mch_caller", "mch_billing", "mch_api")
    keys = {name: f"ak_{secrets.token_hex()}" for name in names}
    machines = [f"--machine={name}={secret}" for name, secret in keys.items()]
    scopes = ["--scope=mch_caller=mch_api", "--scope=mch_billing=mch_api"]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        key_file, log = folder / "key.pem", stack.enter_context(open(folder / "log", "a+"))
        issuer = stack.enter_context(
            servers.issuer("--key-file", key_file, *machines, *scopes, stderr=log)
        )
        env = {"MACHINE_AUTH_ISSUER": issuer.url}
        urls = {
            name: stack.enter_context(
                servers.web_server(server, f"examples.{name}_app:app", env=env, stderr=log)
            ).url
            for name, server in APPS.items()
        }
        dpop_app = stack.enter_context(
            servers.web_server("gunicorn", "examples.dpop_app:app", env=env, stderr=log)
        )
        feed_app = stack.enter_context(
            servers.web_server("uvicorn", "examples.feed_app:app", env=env, stderr=log)
        )
        invoices_app = stack.enter_context(
            servers.web_server("uvicorn", "examples.invoices.app:app", env=env, stderr=log)
        )
        env |= {"CLERK_API_URL": issuer.url, "CLERK_MACHINE_SECRET_KEY": keys["mch_api"]}
        opaque_app = stack.enter_context(
            servers.web_server("uvicorn", "examples.opaque_app:app", env=env, stderr=log)
        )
        database, customers = folder / "tenants.db", {}
        tenants_app = stack.enter_context(
            servers.web_server(
                "gunicorn", "examples.tenants_app:app", env={"TENANTS_DB": database}, stderr=log
            )
        )
        for name in ("acme", "bolt"):
            its_key = folder / f"{name}.pem"
            url = stack.enter_context(servers.issuer("--key-file", its_key, stderr=log)).url
            customers[name] = LocalIssuer(url, its_key)
        print(f"The local issuer is at {issuer.url}.\n")
        wrong = call_examples(urls, make_tokens(issuer.url, key_file))
        wrong += list_routes(issuer.url)
        wrong += run_worker(urls["starlette"], issuer.url, keys["mch_worker"])
        wrong += confine_machine(invoices_app.url, issuer.url, keys["mch_billing"])
        wrong += list_access(issuer.url)
        wrong += revoke_opaque_token(opaque_app.url, issuer.url, keys["mch_caller"])
        wrong += steal_bound_token(dpop_app.url, issuer.url, keys["mch_worker"])
        wrong += add_and_remove_tenant(tenants_app.url, database, customers)
        wrong += outlive_token(feed_app.url, LocalIssuer(issuer.url, key_file))
        if wrong:
            log.seek(0)
            sys.exit(f"\nThe servers said:\n{log.read()}\nWrong answers: {wrong}")
    print("\nEvery answer was right, and every server has stopped.")


if __name__ == "__main__":
    main()
