"""The examples in the docs run, and do what their pages say."""

import asyncio
import configparser
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import aiohttp
import httpx
import pytest
from prometheus_client import REGISTRY
from starlette.testclient import TestClient

from examples.demo import servers
from machine_auth import providers
from machine_auth._common.errors import DESCRIPTIONS
from machine_auth.client import ClerkTokens
from machine_auth.testing import assert_protected, fake_issuer
from tests.adapters.test_mcp import HELLO
from tests.client.test_client_assertions import certificate_for
from tests.support.calling import call_asgi, call_wsgi
from tests.support.docs import PAGES, blocks, files_on, run_example, run_page
from tests.support.http_server import reply
from tests.support.ports import with_free_ports
from tests.support.presets import ENTRA_API, TENANT
from tests.support.tokens import ISSUER, Signer, outcome


@pytest.fixture(autouse=True)
def _issuer_is_set(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)


def statuses(app, call, verifier, request):
    """Answers to no token, to one without permissions, and to one with them."""
    with fake_issuer(verifier) as issuer:
        attempts = [{}, issuer.headers(), issuer.headers(permissions=["jobs:read", "jobs:write"])]
        return [
            call(app, *request.split(), [("Host", "a"), *each.items()], "").status
            for each in attempts
        ]


def test_readme_example_returns_the_machine_and_its_custom_claim():
    page = run_example("README", "machine_auth")
    with fake_issuer(page.verifier) as issuer:
        headers = issuer.headers("mch_cron", permissions=["jobs:write"], claims={"region": "eu"})
        answer = TestClient(page.app).post("/jobs", headers=headers)
    assert answer.json() == {"by": "mch_cron", "region": "eu"}


def test_readme_example_refuses_a_machine_that_gives_itself_the_permission():
    page = run_example("README", "machine_auth")
    client = TestClient(page.app)
    with fake_issuer(page.verifier) as issuer:
        headers = issuer.headers("mch_other", permissions=["jobs:write"])
        assert client.post("/jobs", headers=headers).json()["code"] == "insufficient_permissions"
    assert client.post("/jobs").status_code == 401


def test_readme_example_needs_only_another_verifier_for_another_provider():
    with_clerk, other_verifier = blocks("README", "python")
    page = types.ModuleType("main")
    source = re.sub(r"^verifier = .*?^\)\n", other_verifier, with_clerk, flags=re.M | re.S)
    exec(source, vars(page))
    assert statuses(page.app, call_asgi, page.verifier, "POST /jobs") == [401, 403, 200]
    with fake_issuer(page.verifier) as issuer:
        assert page.verifier.verify(issuer.create_token("cron")).machine_id == "cron@clients"


def test_protecting_routes_page():
    example = run_example("protecting-routes", "Rules")
    assert statuses(example.app, call_wsgi, example.verifier, "POST /api/jobs") == [401, 403, 404]


@pytest.mark.parametrize(
    ("example", "app", "call", "request_line", "expected"),
    [
        (("starlette", "Protect an app"), "app", call_asgi, "POST /jobs", [401, 403, 200]),
        (("starlette", "Protect an app"), "app", call_asgi, "GET /health", [200, 200, 200]),
        (
            ("starlette", "Other ASGI frameworks"),
            "quart_app",
            call_asgi,
            "GET /whoami",
            [401, 200, 200],
        ),
        (("flask", "Protect an app"), "app", call_wsgi, "POST /jobs", [401, 403, 200]),
        (("flask", "Protect an app"), "app", call_wsgi, "GET /health", [200, 200, 200]),
        (
            ("flask", "Other WSGI frameworks"),
            "application",
            call_wsgi,
            "GET /whoami",
            [401, 200, 200],
        ),
    ],
)
def test_whole_examples_work_by_themselves(example, app, call, request_line, expected):
    module = run_example(*example)
    assert statuses(getattr(module, app), call, module.verifier, request_line) == expected


def paste(files, folder):
    for name, text in files.items():
        with (folder / name).open("a") as file:
            file.write(text)


@pytest.fixture(params=["local issuer", "provider"])
def fastapi_page(request):
    source, module = files_on("fastapi")["main.py"], types.ModuleType("main")
    if request.param == "provider":
        module.preset = providers.entra(TENANT, audience=ENTRA_API)
        source = source.replace("Verifier.from_env()", "preset")
    exec(source, vars(module))
    return module


@pytest.mark.parametrize(
    ("request_line", "expected"),
    [
        ("GET /health", [200, 200, 200]),
        ("GET /docs", [200, 200, 200]),
        ("GET /jobs", [401, 200, 200]),
        ("POST /jobs", [401, 403, 200]),
        ("DELETE /jobs/old", [401, 403, 200]),
        ("GET /admin/queues", [401, 403, 403]),
    ],
)
def test_fastapi_page(fastapi_page, request_line, expected):
    assert statuses(fastapi_page.app, call_asgi, fastapi_page.verifier, request_line) == expected


def test_fastapi_page_opens_only_the_paths_that_it_excludes(fastapi_page):
    assert_protected(fastapi_page.app, public=["/health", "/docs", "/openapi.json"], probe=True)


def test_flask_page_opens_only_the_path_that_it_excludes():
    assert_protected(run_example("flask", "Protect an app").app, public=["/health"], probe=True)


def test_fastapi_page_says_which_routes_swagger_ui_sends_the_token_to(fastapi_page):
    paths = TestClient(fastapi_page.app).get("/openapi.json").json()["paths"]
    assert "security" not in paths["/jobs"]["get"]
    assert "MachineToken" in paths["/jobs"]["post"]["security"][0]
    assert "MachineToken" in paths["/jobs/{name}"]["delete"]["security"][0]


def test_fastapi_page_validates_claims_with_pydantic(fastapi_page):
    client = TestClient(fastapi_page.app, raise_server_exceptions=False)
    with fake_issuer(fastapi_page.verifier) as issuer:
        fits, does_not = (issuer.headers(claims={"region": each}) for each in ("eu", 7))
        assert client.get("/region", headers=fits).json() == "eu"
        assert client.get("/region", headers=does_not).status_code == 500


def test_dependency_override_does_not_get_past_the_middleware(fastapi_page):
    fastapi_page.app.dependency_overrides[fastapi_page.machine_identity] = lambda: None
    assert TestClient(fastapi_page.app).post("/jobs").json()["code"] == "missing_token"


def run_in_new_django_project(files, folder):
    run_shell("django-admin startproject mysite .", folder)
    (folder / "mysite/urls.py").unlink()
    paste(files, folder / "mysite")
    script = """
        unset DJANGO_SETTINGS_MODULE
        python manage.py check --fail-level WARNING
        python manage.py test 2>&1
    """
    return run_shell(script, folder)


@pytest.mark.parametrize("sections", [1, 3], ids=["first settings", "all settings"])
def test_django_page(sections, tmp_path):
    settings = [each for each in blocks("django", "python") if each.startswith("# settings.py")]
    files = files_on("django") | {"settings.py": "".join(settings[:sections])}
    assert "Ran 2 tests" in run_in_new_django_project(files, tmp_path)


@pytest.mark.parametrize("middleware", [[], ["machine_auth.django.MachineAuthMiddleware"]])
def test_drf_page(middleware, tmp_path):
    checks = Path(__file__).with_name("drf_page_checks.py").read_text()
    files = files_on("drf") | {"tests.py": checks}
    files["settings.py"] += f"MIDDLEWARE += {middleware}\n"
    assert "Ran 6 tests" in run_in_new_django_project(files, tmp_path)


def test_every_django_setting_that_is_shown_keeps_machines_off_peoples_pages():
    files = [*PAGES.values(), *servers.ROOT.glob("examples/*.py")]
    text = "".join(file.read_text() for file in files)
    shown = re.findall(r"\bMACHINE_AUTH ?= ?\{[^}]*\}", text)
    assert len(shown) >= 5
    assert [each for each in shown if '"USER_ON_OPEN_PATHS": False' not in each] == []


@pytest.mark.parametrize(
    ("page", "name", "machine_id", "held"),
    [
        ("configuration", "verifier", "mch_cron", {"jobs:read", "admin"}),
        ("configuration", "limited", "mch_cron", {"jobs:read"}),
        ("configuration", "either", "mch_other", {"jobs:read", "admin"}),
        ("keys", "discovered", "mch_cron", {"jobs:read", "admin"}),
    ],
)
def test_verifier_pages(page, name, machine_id, held):
    verifier = getattr(run_page(page), name)
    with fake_issuer(verifier) as issuer:
        token = issuer.create_token(machine_id, permissions=["jobs:read", "admin"])
        assert verifier.verify(token).permissions == held


@pytest.fixture
def _on_clerk_page(monkeypatch, tmp_path):
    monkeypatch.delenv("MACHINE_AUTH_ISSUER")
    monkeypatch.setenv("CLERK_PUBLISHABLE_KEY", "pk_test_Y2xlcmsuZXhhbXBsZS5jb20k")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "machines.toml").write_text(*blocks("clerk", "toml"))


@pytest.mark.usefixtures("_on_clerk_page")
def test_clerk_pages_verifier_works_with_a_publishable_key_and_goes_by_its_registry():
    verifier = run_example("clerk", "2. Protect the service").verifier
    with fake_issuer(verifier) as issuer:
        own_claims = {"permissions": ["admin"], "region": "us"}
        machine = verifier.verify(issuer.create_token("mch_cron", claims=own_claims))
        assert outcome(verifier, issuer.create_token("mch_other")) == "machine_not_allowed"
    assert (machine.issuer, machine.permissions) == ("https://clerk.example.com", {"jobs:write"})
    assert machine.claims["region"] == "eu"


@pytest.mark.usefixtures("_on_clerk_page")
def test_clerk_pages_grants_can_replace_its_registry():
    grants = re.search(r"`(grants=.*?)`", PAGES["clerk"].read_text())[1]
    page = types.ModuleType("auth")
    exec(re.sub(r"registry=.*\)", grants, files_on("clerk")["auth.py"]), vars(page))
    with fake_issuer(page.verifier) as issuer:
        own_claims = {"permissions": ["jobs:write", "admin"]}
        tokens = [
            issuer.create_token(each, claims=own_claims) for each in ("mch_cron", "mch_other")
        ]
        assert [page.verifier.verify(each).permissions for each in tokens] == [
            {"jobs:write"},
            set(),
        ]


def test_opaque_tokens_page(monkeypatch, tmp_path):
    machines = ["--machine=mch_a=ak_a", "--machine=mch_b=ak_b", "--scope=mch_a=mch_b"]
    with servers.issuer("--key-file", tmp_path / "key", *machines) as issuer:
        monkeypatch.setenv("CLERK_MACHINE_SECRET_KEY", "ak_b")
        page = run_page("opaque-tokens")
        assert page.verifier.stats().introspection.ready
        monkeypatch.setenv("MACHINE_AUTH_INTROSPECTION", "clerk")
        monkeypatch.setenv("CLERK_API_URL", issuer.url)
        token = ClerkTokens("ak_a", api_url=issuer.url, token_format="opaque")()
        assert page.Verifier.from_env().verify(token).machine_id == "mch_a"
    with fake_issuer(page.oauth) as fake:
        token = fake.create_token(claims={"sub": None, "client_id": "cron", "scope": "jobs:read"})
        assert page.oauth.verify(token).permissions == {"jobs:read"}


def test_opaque_tokens_page_with_no_account(tmp_path):
    (script,) = blocks("opaque-tokens", "sh")
    script = with_free_ports(script.replace(" serve ", " serve --port 8765 "))
    assert "Verdict: accepted" in run_shell(script, tmp_path)


def test_binding_page():
    page = run_page("binding")
    with fake_issuer(page.verifier) as issuer:
        headers = issuer.dpop_headers("GET", "https://jobs.example.com/jobs")
        first, again = (page.app.test_client().get("/jobs", headers=headers) for _ in range(2))
    assert (first.status_code, again.json["code"]) == (404, "replayed_proof")


def test_mcp_page():
    page = run_page("mcp")
    call = {"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": HELLO}
    with TestClient(page.app) as client, fake_issuer(page.verifier) as issuer:
        accept = {"Accept": "application/json, text/event-stream"}
        answers = [
            client.post(page.url, json=call, headers=accept | each)
            for each in ({}, issuer.headers())
        ]
    assert [each.status_code for each in answers] == [401, 200]


def test_testing_page_shows_the_table_of_routes(tmp_path):
    (script,), (table,) = blocks("testing", "sh"), blocks("testing", "text")
    assert run_shell(script, tmp_path) == table


def test_testing_page():
    page = run_page("testing")
    page.test_jobs_need_a_permission()
    page.test_only_the_health_check_is_public()


def test_monitoring_page(monkeypatch, server, signer, clock):
    monkeypatch.setenv("MACHINE_AUTH_JWKS_URL", server.url)
    page = run_page("monitoring")
    REGISTRY.unregister(page.requests_total)  # other tests run the page too
    assert asyncio.run(page.ready(None)).status_code == 503
    server.publish(signer)
    clock.advance(1)
    assert asyncio.run(page.ready(None)).status_code == 200


def test_calling_page(monkeypatch, tmp_path, server, capsys):
    with (
        servers.issuer("--key-file", tmp_path / "key", "--machine", "mch_a=ak_1") as issuer,
        servers.web_server(
            "gunicorn", "examples.flask_app:app", env={"MACHINE_AUTH_ISSUER": issuer.url}
        ) as api,
    ):
        httpx.get(api.url, timeout=60)  # until it has started
        monkeypatch.setenv("CLERK_MACHINE_SECRET_KEY", "ak_1")
        monkeypatch.setenv("CLERK_API_URL", issuer.url)
        monkeypatch.setenv("JOBS_API_URL", api.url)
        monkeypatch.setenv("ISSUER_URL", issuer.url)
        monkeypatch.setenv("CLIENT_ID", "mch_a")
        monkeypatch.setenv("CLIENT_SECRET", "ak_1")
        exec(blocks("calling", "python")[0], {})  # the job must work when it is pasted alone
        assert capsys.readouterr().out == "{'jobs': ['nightly-report']}\n"
        page = run_page("calling")
        assert page.shared_tokens() == page.shared_tokens()
        server.behaviour = reply(status=307, Location=page.url)

        async def with_aiohttp():
            async with aiohttp.ClientSession() as session:
                return [await page.with_aiohttp(session, url) for url in (page.url, server.url)]

        direct, redirected = asyncio.run(with_aiohttp())
    answers = [each.json() for each in (page.response, page.from_requests, page.from_httpx2)]
    assert [*answers, direct] == [{"jobs": ["nightly-report"]}] * 4
    assert redirected["code"] == "missing_token"

    server.behaviour = reply({"access_token": "granted"})
    certificate = certificate_for(Signer())
    files = {"key": Signer().private_pem(), "certificate": certificate, "token": Signer().token()}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    sources = [
        page.entra_with_certificate(server.url, tmp_path / "key", tmp_path / "certificate"),
        page.entra_with_workload_identity(server.url, tmp_path / "token"),
    ]
    assert [source() for source in sources] == ["granted"] * 2


def run_shell(script, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "PYTHONPATH": str(servers.ROOT)} | variables
    stop_jobs = "trap 'for job in $(jobs -p); do kill $job; done; wait' EXIT\n"
    command = ["bash", "-e", "-c", stop_jobs + script]
    return subprocess.check_output(command, cwd=folder, env=env, text=True, timeout=120)


def test_revocation_page(monkeypatch, valkey, tmp_path):
    monkeypatch.setenv("MACHINE_AUTH_REDIS_URL", valkey.url)
    store = run_page("revocation").revocations
    (script,) = blocks("revocation", "sh")
    assert '"mch_cron"' in run_shell(script, tmp_path, TOKEN=Signer().token())
    assert (len(store.read().tokens), store.read().machines) == (2, set())


def test_token_from_the_command_line_passes_an_app_and_the_verify_command(tmp_path):
    script = """
        machine-auth serve --port 8765 &
        export MACHINE_AUTH_ISSUER=http://127.0.0.1:8765
        uvicorn examples.starlette_app:app --port 8000 &
        TOKEN=$(machine-auth token mch_cron --permission jobs:read --claim region=eu)
        curl --retry 5 --retry-connrefused -H "Authorization: Bearer $TOKEN" 127.0.0.1:8000/whoami
        machine-auth verify "$TOKEN"
    """
    output = run_shell(with_free_ports(script), tmp_path)
    assert '"claims":{"permissions":["jobs:read"],"region":"eu"}' in output
    assert "Verdict: accepted" in output


def test_every_page_with_python_is_run_by_a_test():
    tests = "".join(path.read_text() for path in servers.ROOT.glob("tests/*/*test*.py"))
    assert [page for page in PAGES if blocks(page, "python") and f'("{page}"' not in tests] == []


def test_every_labelled_python_block_is_run_by_a_test():
    tests = "".join(path.read_text() for path in servers.ROOT.glob("tests/*/*test*.py"))
    calls = [
        f'run_page("{page}", "{language}")'
        for page, path in PAGES.items()
        for language in re.findall(r"^```(python .+)$", path.read_text(), re.M)
    ]
    assert calls
    assert [call for call in calls if call not in tests] == []


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        assert not anchor or anchor in anchors(target)
    assert page == "README" or f"(docs/{page}.md)" in PAGES["README"].read_text()


def test_every_error_code_is_explained():
    page = PAGES["troubleshooting"].read_text()
    with_a_section = re.findall(r"^## \d+ `(\w+)`$", page, re.M)
    in_the_table = re.findall(r"^\| `(\w+)` \| \d+ \| .* \| .* \|$", page, re.M)
    assert sorted(with_a_section + in_the_table) == sorted(DESCRIPTIONS)


def test_each_test_that_a_guarantee_names_exists():
    source = "".join(path.read_text() for path in (servers.ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+|Test\w+)`", (servers.ROOT / "tests/guarantees.md").read_text())
    assert named
    assert [name for name in named if not re.search(rf"^(def )?{name}\b", source, re.M)] == []


def test_oldest_versions_that_are_tested_are_the_declared_ones():
    config = configparser.ConfigParser()
    config.read(servers.ROOT / "setup.cfg")
    declared = config["options"]["install_requires"] + "".join(
        config["options.extras_require"].values()
    )
    tested = (servers.ROOT / "tests/requirements-oldest.txt").read_text()
    assert set(re.findall(r"(\w+)>=([\d.]+)", declared)) == set(
        re.findall(r"(\w+)==([\d.]+)", tested)
    )
