"""The examples, on real servers over real HTTP."""

import os
import shutil
import signal
import subprocess
import sys

import httpx
import pytest
import websockets.sync.client

from examples.demo import servers
from tests.support.tokens import ISSUER, Signer

SIGNER = Signer()
ENV = {"MACHINE_AUTH_ISSUER": ISSUER, "CLERK_JWT_KEY": SIGNER.pem()}
DEMO = [sys.executable, "-m", "examples.demo"]


@pytest.mark.parametrize(
    ("server_name", "app", "arguments", "prefix"),
    [
        # A proxy in front of uvicorn strips the prefix; gunicorn does that itself.
        ("uvicorn", "starlette", ["--root-path", "/api"], ""),
        ("uvicorn", "fastapi", ["--root-path", "/api"], ""),
        ("gunicorn", "flask", ["--env", "SCRIPT_NAME=/api"], "/api"),
        ("gunicorn", "django", ["--env", "SCRIPT_NAME=/api"], "/api"),
    ],
)
def test_example_under_a_prefix(server_name, app, arguments, prefix):
    with (
        servers.web_server(server_name, f"examples.{app}_app:app", *arguments, env=ENV) as server,
        httpx.Client(base_url=server.url + prefix, timeout=60) as client,
    ):
        assert client.get("/health").status_code == 200
        headers = SIGNER.bearer(region="eu", exp=4e9)
        assert client.get("/whoami", headers=headers).json()["claims"] == {"region": "eu"}
        assert client.post("/jobs", headers=headers).status_code == 403
        assert client.get("/whoami", headers=[*headers.items()] * 2).status_code == 400
        for path in ("/whoami", "/health%3F/x", "/health%0A", "/health/%2e%2e/whoami"):
            assert client.get(path).status_code == 401


@pytest.mark.parametrize(
    ("example", "public"),
    [
        ("starlette_app", ["/health"]),
        ("fastapi_app", ["/health", "/docs", "/openapi.json"]),
        ("flask_app", ["/health"]),
        ("django_app", ["/health"]),
        ("dpop_app", []),
        ("opaque_app", []),
        ("mcp_server", []),
        ("invoices.app", []),
    ],
)
def test_example_leaves_no_other_route_open(example, public):
    # In a process of its own, because the Django example configures the settings.
    program = (
        f"from examples.{example} import app\n"
        "from machine_auth.testing import assert_protected\n"
        f"assert_protected(app, public={public}, probe=True)"
    )
    env = servers.environment(
        **ENV, BASE_URL="http://127.0.0.1:8000", CLERK_MACHINE_SECRET_KEY="ak_1"
    )
    subprocess.run([sys.executable, "-c", program], cwd=servers.ROOT, env=env, check=True)


def test_invoices_examples_check_fails_when_a_new_route_is_added(tmp_path):
    shutil.copytree(servers.ROOT / "examples/invoices", tmp_path, dirs_exist_ok=True)
    with (tmp_path / "app.py").open("a") as file:
        file.write('app.delete("/orgs/{org}/users")(create_invoice)\n')
    command = [sys.executable, "-m", "machine_auth", "access", "app:app", "--check", "access.txt"]
    env = servers.environment(**ENV, PYTHONPATH=str(servers.ROOT))
    result = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert result.returncode == 1
    assert "+ DELETE /orgs/{org}/users  mch_reports  org: acme, bolt" in result.stdout


def test_real_websocket_handshake_gets_a_401():
    with servers.web_server("uvicorn", "examples.starlette_app:app", env=ENV) as server:
        with pytest.raises(websockets.InvalidStatus) as refused:
            websockets.sync.client.connect(
                server.url.replace("http", "ws"), open_timeout=60
            ).__enter__()
        assert refused.value.response.status_code == 401


def test_misconfigured_starlette_app_says_so_at_start_and_admits_no_one(tmp_path):
    source = (servers.ROOT / "examples/starlette_app.py").read_text()
    (tmp_path / "broken.py").write_text(source.replace('exclude=["/health"]', 'exclude=["health"]'))
    with (
        open(tmp_path / "log", "w") as log,
        servers.web_server(
            "uvicorn", "broken:app", "--app-dir", tmp_path, env=ENV, stderr=log
        ) as server,
    ):
        assert httpx.get(server.url + "/whoami", timeout=60).status_code == 500
    assert (tmp_path / "log").read_text().startswith("MachineAuthMiddleware cannot start: exclude")


def assert_issuer_is_gone(output):
    with pytest.raises(httpx.ConnectError):
        httpx.get(output.splitlines()[0].split()[-1].rstrip("."))


def test_demo_passes_and_leaves_nothing_running():
    result = subprocess.run(DEMO, cwd=servers.ROOT, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "POST /jobs -> 201 {'created_by': 'mch_worker'}" in result.stdout
    assert "POST    /jobs       restricted  permissions jobs:write (decorator)" in result.stdout
    assert "POST /orgs/bolt/invoices -> 403 claims_not_allowed" in result.stdout
    assert "POST /orgs/{org}/payouts  mch_payouts  org: acme" in result.stdout
    assert "No one has gained or lost access" in result.stdout
    assert "revoked at the issuer -> 401 revoked" in result.stdout
    assert "replayed -> 401 replayed_proof" in result.stdout
    assert "that token once more   -> 401 expired" in result.stdout
    assert "bolt's jobs   -> 403 claims_not_allowed" in result.stdout
    assert_issuer_is_gone(result.stdout)


def test_demo_fails_on_a_wrong_answer(tmp_path):
    app = shutil.copytree(servers.ROOT / "examples", tmp_path / "examples") / "flask_app.py"
    app.write_text(app.read_text().replace('@requires_permissions("jobs:write")\n', ""))
    env = os.environ | {"PYTHONPATH": f"{tmp_path}:{servers.ROOT}"}
    result = subprocess.run(
        DEMO, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300
    )
    assert (result.returncode, result.stdout.count("WRONG: 201")) == (1, 1)
    assert_issuer_is_gone(result.stdout)


def test_terminated_demo_stops_its_servers():
    with servers.running(
        [sys.executable, "-u", *DEMO[1:]], stdout=subprocess.PIPE, text=True
    ) as demo:
        first_line = demo.stdout.readline()
        demo.send_signal(signal.SIGTERM)
        assert demo.wait(60) == 1
    assert_issuer_is_gone(first_line)
