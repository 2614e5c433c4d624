"""Produces each symptom on the troubleshooting page, and finds its hint there."""

import logging

import httpx
import pytest
from fastapi import FastAPI
from starlette.middleware.cors import CORSMiddleware
from starlette.testclient import TestClient

from machine_auth import ConfigurationError, MachineRegistry, Verifier
from machine_auth.fastapi import (
    MachineAuthMiddleware,
    machine_identity,
    requires_machine,
    requires_permissions,
)
from machine_auth.testing import fake_issuer
from tests.support.docs import PAGES, blocks
from tests.support.http_server import reply
from tests.support.tokens import Signer

ISSUER = "https://login.example.com"
# The page wraps long hints.
QUOTED = " ".join("".join(blocks("troubleshooting", "text")).split())


def jobs_app():
    app = FastAPI()

    @app.get("/jobs")
    async def list_jobs():
        return []

    @app.post("/jobs")
    @requires_permissions("jobs:write")
    async def create_job():
        return {}

    @app.delete("/jobs")
    @requires_machine("mch_admin")
    async def delete_jobs():
        return {}

    return app


def client_for(verifier, **options):
    app = jobs_app()
    app.add_middleware(MachineAuthMiddleware, verifier=verifier, **options)
    return TestClient(app)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture
def signer(clock):
    return Signer(issuer=ISSUER, kid="key-1", clock=clock)


@pytest.fixture
def assert_explained(caplog, server):
    """Check that the page has a heading for the refusal, and quotes what was logged about it."""
    caplog.set_level(logging.INFO, "machine_auth")

    def check(response, code):
        assert response.json()["code"] == code
        assert f"## {response.status_code} `{code}`" in PAGES["troubleshooting"].read_text()
        logged = [each.message for each in caplog.records if each.name == "machine_auth"]
        hint = logged[-1].removeprefix(f"refused a request: {code}: ")
        hint = hint.removesuffix(f" ['{response.request.method} /jobs']")
        assert hint.replace(server.url, ISSUER) in QUOTED

    return check


@pytest.mark.parametrize(
    ("code", "method", "claims", "options"),
    [
        ("wrong_issuer", "GET", {"iss": f"{ISSUER}/"}, {}),
        ("wrong_audience", "GET", {"aud": "billing-api"}, {"audience": "jobs-api"}),
        ("wrong_audience", "GET", {"aud": "jobs-api"}, {}),
        ("not_a_machine", "GET", {"sub": "cron@clients"}, {}),
        ("insufficient_permissions", "POST", {}, {}),
        ("machine_not_allowed", "DELETE", {}, {}),
        ("machine_not_allowed", "GET", {}, {"registry": MachineRegistry(lambda: {"machines": {}})}),
    ],
)
def test_claims_that_do_not_fit(assert_explained, signer, code, method, claims, options):
    client = client_for(signer.verifier(**options))
    assert_explained(client.request(method, "/jobs", headers=bearer(signer.token(**claims))), code)


@pytest.mark.parametrize(
    ("reason", "claims", "grants"),
    [
        ("the token has no", {"scope": "jobs:write"}, None),
        ("the token did not ask for", {"permissions": []}, None),
        ("the service did not grant", {"permissions": ["jobs:write"]}, {"mch_cron": []}),
        ("the machine is not in grants", {"permissions": ["jobs:write"]}, {"mch_other": []}),
    ],
)
def test_each_reason_for_holding_nothing(signer, caplog, reason, claims, grants):
    client_for(signer.verifier(grants=grants)).post("/jobs", headers=signer.bearer(**claims))
    assert f"holds nothing: {reason}" in caplog.text
    assert f"| `{reason}` |" in PAGES["troubleshooting"].read_text()


def test_first_example_is_a_whole_line(signer, caplog):
    client = client_for(signer.verifier(audience="jobs-api"))
    client.get("/jobs", headers=signer.bearer(aud="billing-api"))
    assert caplog.messages == blocks("troubleshooting", "text")[0].splitlines()


@pytest.mark.parametrize(
    ("code", "header"),
    [
        ("missing_token", "{token}"),
        ("missing_token", "DPoP {token}"),
        ("malformed_header", "Bearer"),
        ("malformed_header", "Bearer Bearer {token}"),
        ("malformed_token", 'Bearer {{"access_token":"{token}"}}'),
        ("malformed_token", 'Bearer "{token}"'),
        ("malformed_token", "Bearer null"),
        ("opaque_token", "Bearer mt_example"),
    ],
)
def test_header_that_holds_no_jwt(assert_explained, signer, code, header):
    headers = {"Authorization": header.format(token=signer.token())}
    assert_explained(client_for(signer.verifier()).get("/jobs", headers=headers), code)


def test_header_that_a_proxy_adds_beside_the_callers(assert_explained, signer):
    headers = [("Authorization", f"Bearer {token}") for token in (signer.token(), "the-proxys")]
    response = client_for(signer.verifier()).get("/jobs", headers=headers)
    assert_explained(response, "malformed_header")


@pytest.mark.parametrize(("code", "seconds"), [("expired", 180), ("not_yet_valid", -120)])
def test_token_outside_its_time(assert_explained, signer, clock, code, seconds):
    now = int(clock())
    verifier = signer.verifier(clock=lambda: now + seconds)
    token = signer.token(iat=now, nbf=now, exp=now + 60)
    assert_explained(client_for(verifier).get("/jobs", headers=bearer(token)), code)


def test_token_from_another_key(assert_explained, signer, clock, server):
    server.publish(signer)
    client = client_for(Verifier(ISSUER, jwks_url=server.url, clock=clock))
    token = Signer("other", issuer=ISSUER, kid="key-2", clock=clock).token()
    assert_explained(client.get("/jobs", headers=bearer(token)), "unknown_key")


def test_keys_at_another_url(assert_explained, signer, clock, server):
    server.behaviour = reply(status=404)
    jwks_url = f"{server.url}/.well-known/jwks.json"
    client = client_for(Verifier(ISSUER, jwks_url=jwks_url, clock=clock))
    assert_explained(client.get("/jobs", headers=bearer(signer.token())), "keys_unavailable")


def test_redirect_to_another_host_drops_the_token(assert_explained, signer):
    service = client_for(signer.verifier())

    def send(request):
        if request.url.host == "old.example.com":
            return httpx.Response(307, headers={"Location": "https://new.example.com/jobs"})
        answer = service.get("/jobs", headers=dict(request.headers))
        return httpx.Response(answer.status_code, content=answer.content)

    with httpx.Client(transport=httpx.MockTransport(send), follow_redirects=True) as caller:
        response = caller.get("https://old.example.com/jobs", headers=bearer(signer.token()))
    assert_explained(response, "missing_token")


def test_excluded_path_is_matched_exactly(signer):
    client = client_for(signer.verifier(), exclude=["/health", "/docs/*"])
    statuses = [client.get(path).status_code for path in ("/health", "/health/", "/docs")]
    assert statuses == [404, 401, 401]


def test_decorator_still_refuses_on_an_excluded_path(signer):
    client = client_for(signer.verifier(), exclude=["/jobs"])
    assert (client.get("/jobs").status_code, client.post("/jobs").status_code) == (200, 401)


@pytest.mark.parametrize(("cors_is_added_last", "status"), [(False, 401), (True, 200)])
def test_preflight_passes_only_if_cors_is_added_last(signer, cors_is_added_last, status):
    middlewares = [
        (CORSMiddleware, {"allow_origins": ["*"]}),
        (MachineAuthMiddleware, {"verifier": signer.verifier()}),
    ]
    app = jobs_app()
    for middleware, options in reversed(middlewares) if cors_is_added_last else middlewares:
        app.add_middleware(middleware, **options)
    preflight = {"Origin": "https://app.example.com", "Access-Control-Request-Method": "GET"}
    assert TestClient(app).options("/jobs", headers=preflight).status_code == status


def test_dependency_override_is_refused_where_a_fake_token_passes(signer):
    verifier = signer.verifier()
    client = client_for(verifier)
    client.app.dependency_overrides[machine_identity] = lambda: None
    assert client.get("/jobs").status_code == 401
    with fake_issuer(verifier) as issuer:
        assert client.get("/jobs", headers=issuer.headers()).status_code == 200


def test_decorator_without_the_middleware_is_a_500():
    assert TestClient(jobs_app(), raise_server_exceptions=False).post("/jobs").status_code == 500
    with pytest.raises(ConfigurationError) as raised:
        TestClient(jobs_app()).post("/jobs")
    assert f"ConfigurationError: {raised.value}" in QUOTED
