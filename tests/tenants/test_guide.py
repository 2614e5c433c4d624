"""The guide's examples run, and do what it says."""

from machine_auth import MultiIssuerVerifier
from machine_auth.testing import fake_issuer
from tests.support.docs import run_page
from tests.support.presets import ENTRA_API, OTHER_TENANT, TENANT
from tests.support.tokens import outcome


def test_each_customer_gets_only_its_own_jobs_and_its_grants():
    page = run_page("tenants")
    page.customers["bolt"] = {"issuer": "https://sso.bolt.example/realms/it", "machines": ["cron"]}
    with fake_issuer(page.verifier) as fake:
        issuer = page.customers["acme"]["issuer"]
        token = fake.create_token("cron", issuer=issuer, permissions=["jobs:read", "admin"])
        client, headers = page.app.test_client(), {"Authorization": f"Bearer {token}"}
        answers = [
            client.get(f"/customers/{name}/jobs", headers=headers) for name in page.customers
        ]
        assert [each.status_code for each in answers] == [200, 403]
        assert page.verifier.verify(token).permissions == {"jobs:read"}


def test_entra_recipe():
    verifier = MultiIssuerVerifier(
        tenants=run_page("tenants").entra_tenants(lambda: {TENANT: ["cron"]}, ENTRA_API)
    )
    ours, other = (
        f"https://login.microsoftonline.com/{each}/v2.0" for each in (TENANT, OTHER_TENANT)
    )
    with fake_issuer(verifier) as fake:
        for machine, held in [("cron", {"jobs:read"}), ("unlisted", set())]:
            token = fake.create_token(machine, issuer=ours, permissions=["jobs:read", "admin"])
            assert verifier.verify(token).permissions == held
        assert (
            outcome(verifier, fake.create_token(issuer=ours, claims={"iss": other}))
            == "wrong_issuer"
        )


def test_local_issuers():
    page, bolt = run_page("tenants"), "http://127.0.0.1:8766"
    verifier = MultiIssuerVerifier(tenants=page.local_tenants)
    with fake_issuer(verifier) as fake:
        token = fake.create_token(issuer=bolt)
        assert outcome(verifier, token) == "ok"
        del page.local_issuers[bolt]
        page.local_tenants.refresh()
        assert outcome(verifier, token) == "wrong_issuer"
