"""The guide's examples run, and do what it says."""

from machine_auth import MultiIssuerVerifier, Tenants, providers, wsgi
from machine_auth.testing import assert_protected, fake_issuer
from tests.support.copies import answers
from tests.support.docs import run_example, run_page
from tests.support.pickled_apps import plain_wsgi
from tests.support.presets import ENTRA_API, OTHER_TENANT, TENANT
from tests.support.tokens import Signer, outcome


def test_each_customer_gets_only_its_own_jobs_and_its_grants():
    page = run_page("tenants")
    (issuer,) = page.customers
    page.customers["https://sso.bolt.example/realms/it"] = {"name": "bolt", "machines": ["cron"]}
    with fake_issuer(page.verifier) as fake:
        token = fake.create_token("cron", issuer=issuer, permissions=["jobs:read", "admin"])
        client, headers = page.app.test_client(), {"Authorization": f"Bearer {token}"}
        responses = [
            client.get(f"/customers/{name}/jobs", headers=headers) for name in ("acme", "bolt")
        ]
        assert [each.status_code for each in responses] == [200, 403]
        assert page.verifier.verify(token).permissions == {"jobs:read"}
    assert_protected(page.app, probe=True)


def test_rule_on_the_page_about_routes_confines_by_the_claim():
    rules = run_example("protecting-routes", "Confining a machine to its own paths").rules
    signer = Signer()
    verifier = signer.verifier(subject_prefixes="svc_")
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, rules=rules)
    callers = [{"org_id": ["acme"]}, {"org_id": "bolt"}, {"permissions": "orgs:all"}]
    requests = [("/orgs/acme/invoices", signer.bearer(sub="svc_a", **each)) for each in callers]
    assert [status for status, _ in answers(app, False, requests)] == [200, 403, 200]


def test_entra_recipe():
    def build(issuer, tenant_id):
        grants = {"cron": ["jobs:read"]}
        return providers.entra(tenant_id, audience=ENTRA_API, issuer=issuer, grants=grants)

    ours, other = (
        f"https://login.microsoftonline.com/{each}/v2.0" for each in (TENANT, OTHER_TENANT)
    )
    verifier = MultiIssuerVerifier(tenants=Tenants(lambda: {ours: TENANT}, build))
    with fake_issuer(verifier) as fake:
        for machine, held in [("cron", {"jobs:read"}), ("unlisted", set())]:
            token = fake.create_token(machine, issuer=ours, permissions=["jobs:read", "admin"])
            assert verifier.verify(token).permissions == held
        assert (
            outcome(verifier, fake.create_token(issuer=ours, claims={"iss": other}))
            == "wrong_issuer"
        )
