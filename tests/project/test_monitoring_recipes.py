"""The recipes for `on_decision`, and for routes that serve people too, run as they are written."""

import json
import logging
import socket

import httpx
import pytest
from prometheus_client import REGISTRY
from prometheus_client.parser import text_string_to_metric_families
from starlette.testclient import TestClient

from examples.demo import servers
from machine_auth.testing import fake_issuer
from tests.support.docs import blocks, run_example, run_page
from tests.support.tokens import ISSUER, LATER, Signer


@pytest.fixture(autouse=True)
def _issuer_is_set(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)


@pytest.fixture
def page():
    module = run_page("monitoring")
    yield module
    REGISTRY.unregister(module.requests_total)


def audit_lines(caplog):
    return [json.loads(each.message) for each in caplog.records if each.name.endswith("decisions")]


def test_audit_log_has_the_line_that_the_page_shows(page, caplog):
    caplog.set_level(logging.INFO)  # The page's basicConfig does nothing beside pytest's handlers.
    with fake_issuer(page.verifier) as issuer:
        page.app.test_client().post("/jobs", headers=issuer.headers("mch_cron", expired=True))
    (line,), (shown,) = audit_lines(caplog), map(json.loads, blocks("monitoring", "json"))
    assert list(line) == list(shown)
    assert line == shown | {"time": line["time"], "name": "mch_cron", "issuer": ISSUER}


def test_trial_shows_who_would_be_refused_and_refuses_no_one(page, caplog):
    caplog.set_level(logging.INFO)
    page.trial.get("/jobs")(lambda: "ok")
    with fake_issuer(page.verifier) as issuer:
        for headers in (issuer.headers(), issuer.headers(expired=True), {}):
            assert page.trial.test_client().get("/jobs", headers=headers).status_code == 200
    assert [(each["machine"], each["error"], each["refused"]) for each in audit_lines(caplog)] == [
        ("mch_test", None, False),
        ("mch_test", "expired", False),
        (None, "missing_token", False),
    ]


def test_prometheus_totals_add_up_across_two_gunicorn_workers(tmp_path):
    signer, folder = Signer(), tmp_path / "metrics"
    folder.mkdir()
    (tmp_path / "recipe.py").write_text("".join(blocks("monitoring", "python")))
    env = {"PROMETHEUS_MULTIPROC_DIR": str(folder), "CLERK_JWT_KEY": signer.pem()}
    env["MACHINE_AUTH_ISSUER"] = ISSUER
    options = ["--workers", "2", "--timeout", "120", "--pythonpath", str(tmp_path)]
    with servers.web_server("gunicorn", "recipe:measured", *options, env=env) as server:
        url, machine = httpx.URL(server.url), signer.bearer(exp=LATER)
        # Half a request holds one worker, so the other must serve those that follow.
        with socket.create_connection((url.host, url.port)) as held:
            held.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n")
            for headers in (machine, machine, machine, {}, {}):
                httpx.get(url, headers=headers, timeout=120)
            held.sendall(b"\r\n")
            assert held.recv(12) == b"HTTP/1.1 401"
        text = httpx.get(url.join("/metrics"), headers=machine, timeout=120).text
    (family,) = text_string_to_metric_families(text)
    totals = {(each.labels["machine"], each.labels["code"]): each.value for each in family.samples}
    assert totals == {("mch_cron", "ok"): 3, ("", "missing_token"): 3}
    assert len(list(folder.glob("counter_*.db"))) == 2


def test_one_route_serves_people_and_machines():
    page = run_example("fastapi", "Serve people and machines on one route")
    page.sessions["secret"] = "ada"
    stranger, person = TestClient(page.app), TestClient(page.app, cookies={"session": "secret"})
    with fake_issuer(page.verifier) as issuer:
        reader = issuer.headers(permissions="reports:read")
        for client, headers, status, body in [
            (person, {}, 200, {"for": "ada"}),
            (person, issuer.headers("user_ada"), 200, {"for": "ada"}),
            (stranger, reader, 200, {"for": "mch_test"}),
            (stranger, issuer.headers(), 403, {"code": "forbidden"}),
            (person, issuer.headers(), 403, {"code": "forbidden"}),
            (stranger, issuer.headers(expired=True), 401, {"code": "expired"}),
            (stranger, {}, 401, {"code": "missing_token"}),
        ]:
            response = client.get("/reports", headers=headers)
            assert response.status_code == status
            assert json.loads(response.text).items() >= body.items()
    assert person.get("/elsewhere").status_code == 401
