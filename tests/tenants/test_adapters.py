"""Tenants' tokens in every adapter, with each option that names an issuer."""

import asyncio
import functools
import pickle
import time
from urllib.parse import quote

import fastapi
import pytest
import trustme
from django.test import Client, override_settings
from rest_framework.response import Response
from rest_framework.views import APIView
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from machine_auth import (
    ConfigurationError,
    MultiIssuerVerifier,
    ResourceMetadata,
    Rule,
    Tenants,
    Verifier,
)
from machine_auth import fastapi as for_fastapi
from machine_auth.binding import ClientCertificate, DPoP
from machine_auth.django.drf import MachineAuthentication, has_permissions
from machine_auth.mcp import MachineTokenVerifier
from machine_auth.starlette import requires_machine
from machine_auth.testing import assert_protected, fake_issuer
from tests.support.apps import FRAMEWORKS, Service, urlconf
from tests.support.copies import COPIERS, answers
from tests.support.proofs import BASE, Holder, thumbprint_of
from tests.support.tenants import LISTED, build_from_jwk, issuer_of, load_listed
from tests.support.tokens import ISSUER, Signer, outcome

ACME, NEW = issuer_of("acme"), issuer_of("new")
OK, NOT_ALLOWED = (200, "mch_cron"), (403, "machine_not_allowed")


def ask(service, path, token):
    return service.request(path, f"Bearer {token}").summary


def test_tenant_is_added_and_removed(service, customers, verifier):
    heard, token = [], customers.token("new")
    service.start(verifier, on_decision=lambda _, decision: heard.append(decision.identity))
    assert ask(service, "/whoami", token) == (401, "wrong_issuer")
    customers.rows[NEW] = {}
    customers.tenants.refresh()
    assert (ask(service, "/whoami", token), heard[-1].issuer) == (OK, NEW)
    del customers.rows[NEW]
    customers.tenants.refresh()
    assert ask(service, "/whoami", token) == (401, "wrong_issuer")
    assert verifier.stats().refusals == {"wrong_issuer": 2}


def test_list_that_cannot_be_loaded_is_a_503(service, customers, verifier):
    customers.rows = None
    answer = service.start(verifier).request("/whoami", f"Bearer {customers.token('acme')}")
    assert (answer.summary, answer.headers["Retry-After"]) == ((503, "issuers_unavailable"), "1")


@pytest.mark.parametrize("service", FRAMEWORKS, indirect=True)
def test_machine_id_alone_in_a_decorator_never_matches_a_tenants(
    service, customers, verifier, signer
):
    service.start(verifier)
    ours, theirs = signer.token(permissions=["read"]), customers.token("acme", permissions=["read"])
    for path in ("/named", "/stacked", "/ours", "/any-of-ours"):
        assert [ask(service, path, token) for token in (ours, theirs)] == [OK, NOT_ALLOWED]
    assert ask(service, "/public/machines", theirs) == OK


class Delegating(Verifier):
    """Hands every token to another verifier, of which no middleware knows."""

    def __init__(self, other, pass_on):
        super().__init__(ISSUER)
        self.other, self.pass_on = other, pass_on

    def verify(self, token):
        return self.pass_on(self.other.verify(token))

    async def averify(self, token):
        return self.pass_on(await self.other.averify(token))


@pytest.mark.parametrize("service", FRAMEWORKS, indirect=True)
@pytest.mark.parametrize(
    "pass_on",
    [lambda identity: identity, lambda identity: pickle.loads(pickle.dumps(identity))],
    ids=["as it is", "through a pickle"],
)
def test_machine_id_alone_never_matches_a_tenants_behind_a_verifier_that_delegates(
    service, customers, verifier, signer, pass_on
):
    service.start(Delegating(verifier, pass_on), rules=[Rule("/whoami", machines="mch_cron")])
    ours, theirs = signer.token(), customers.token("acme")
    for path in ("/named", "/whoami"):
        assert [ask(service, path, token) for token in (ours, theirs)] == [OK, NOT_ALLOWED]
    assert ask(service, "/public/machines", theirs) == OK


def test_verifier_that_is_a_tenants_in_one_place_stays_a_fixed_one_in_another(service, signer):
    shared, token = signer.verifier(), signer.token()
    tenants = MultiIssuerVerifier(tenants=Tenants(lambda: {ISSUER: 1}, lambda *_: shared))
    assert tenants.verify(token) == shared.verify(token)
    service.start(shared, rules=[Rule("/whoami", machines="mch_cron")])
    assert ask(service, "/whoami", token) == OK


def test_fastapi_endpoint_that_is_handed_anothers_arguments_refuses_a_tenant(
    customers, verifier, signer
):
    @for_fastapi.requires_machine()
    async def read():
        pass

    @for_fastapi.requires_machine("mch_cron")
    async def admin():
        return {"machine": "mch_cron"}

    @functools.wraps(read)
    async def dispatch(**arguments):
        return await admin(**arguments)

    app = fastapi.FastAPI()
    app.get("/")(dispatch)
    app.add_middleware(for_fastapi.MachineAuthMiddleware, verifier=verifier)
    tokens = [signer.token(), customers.token("acme")]
    requests = [("/", {"Authorization": f"Bearer {token}"}) for token in tokens]
    assert answers(app, True, requests) == [OK, NOT_ALLOWED]


def test_rules_match_a_tenants_machine_only_with_its_issuer(service, customers, verifier, signer):
    rules = [Rule("/whoami", machines="mch_cron"), Rule("/health", machines="mch_cron", issuer=NEW)]
    service.start(verifier, rules=rules)
    customers.rows[NEW] = {}
    tokens = [signer.token(), customers.token("acme"), customers.token("new")]
    assert [ask(service, "/whoami", each) for each in tokens] == [OK, NOT_ALLOWED, NOT_ALLOWED]
    assert [ask(service, "/health", each) for each in tokens] == [NOT_ALLOWED, NOT_ALLOWED, OK]


def test_tenants_bound_token_needs_its_proof(service, customers, clock):
    service.start(customers.verifier(), binding=DPoP(BASE))
    holder = Holder(clock)
    token = customers.token("acme", cnf=holder.cnf)
    proven = {"headers": [("DPoP", holder.proof(token))]}
    got = [service.request("/whoami", f"DPoP {token}", **proven).summary for _ in range(2)]
    assert got == [OK, (401, "replayed_proof")]
    assert ask(service, "/whoami", token) == (401, "wrong_binding")


def test_tenants_token_that_is_bound_to_a_certificate_needs_it(customers):
    certificate = trustme.CA().issue_cert("client.test")
    service = Service("wsgi").start(
        customers.verifier(), binding=ClientCertificate(header="X-Cert")
    )
    token = customers.token("acme", cnf={"x5t#S256": thumbprint_of(certificate)})
    shown = [("X-Cert", quote(certificate.cert_chain_pems[0].bytes()))]
    assert service.request("/whoami", f"Bearer {token}", headers=shown).summary == OK
    assert ask(service, "/whoami", token) == (401, "wrong_binding")


def test_metadata_lists_no_tenant(customers, verifier):
    for each, expected in [(verifier, [ISSUER]), (customers.verifier(), None)]:
        each.verify(customers.token("acme"))
        service = Service("wsgi").start(each, metadata=ResourceMetadata(BASE))
        document = service.request("/.well-known/oauth-protected-resource").json
        assert document.get("authorization_servers") == expected


def test_drf_without_the_middleware(customers, verifier):
    class Jobs(APIView):
        authentication_classes = (MachineAuthentication,)
        permission_classes = (has_permissions("read"),)

        def get(self, request):
            return Response(request.auth.issuer)

    def get(name, **claims):
        headers = {"Authorization": f"Bearer {customers.token(name, **claims)}"}
        return Client().get("/", headers=headers)

    routes = urlconf([("/", Jobs.as_view())])
    with override_settings(ROOT_URLCONF=routes, MIDDLEWARE=[], MACHINE_AUTH={"VERIFIER": verifier}):
        assert get("acme", permissions=["read"]).json() == ACME
        assert [get(name).status_code for name in ("acme", "new")] == [403, 401]


def test_mcp(customers):
    customers.rows[ACME] = {"audience": BASE}
    token = customers.token("acme", aud=["https://other.test", BASE])
    access = asyncio.run(MachineTokenVerifier(customers.verifier()).verify_token(token))
    assert (access.claims["iss"], access.resource) == (ACME, BASE)


def test_fake_issuer_signs_for_a_listed_tenant(customers, verifier):
    real = customers.token("acme")
    with fake_issuer(verifier) as fake:
        token = fake.create_token(issuer=ACME)
        assert (verifier.verify(token).issuer, outcome(verifier, real)) == (ACME, "unknown_key")
        assert verifier.verify(fake.create_token()).issuer == ISSUER
        with pytest.raises(ConfigurationError, match="no such tenant"):
            fake.create_token(issuer=NEW)
    assert [outcome(verifier, each) for each in (token, real)] == ["unknown_key", "ok"]
    with pytest.raises(ConfigurationError, match="block has ended"):
        fake.create_token(issuer=issuer_of("bolt"))
    with (
        fake_issuer(customers.verifier()) as fake,
        pytest.raises(ConfigurationError, match="name a"),
    ):
        fake.create_token()


def test_probe_borrows_a_tenant_if_there_is_no_fixed_issuer(customers):
    verifier = customers.verifier()
    app = Service("starlette").start(verifier).app
    assert_protected(app, probe=True)
    assert verifier.stats().refusals["insufficient_permissions"] > 0
    assert outcome(verifier, customers.token("acme")) == "ok"
    for rows, obstacle in [({}, "no tenant is listed"), (None, "load returned None")]:
        customers.rows = rows
        with pytest.raises(AssertionError, match=obstacle):
            assert_protected(Service("starlette").start(customers.verifier()).app, probe=True)


def test_probe_sends_a_tenants_token_to_a_route_that_only_a_fixed_issuer_may_call(
    customers, verifier
):
    def view(request):
        return PlainTextResponse("ok")

    def app_with(endpoint):
        app = Starlette(routes=[Route("/", endpoint)])
        app.add_middleware(for_fastapi.MachineAuthMiddleware, verifier=verifier)
        return app

    protected = requires_machine(issuer=ISSUER)(view)
    assert_protected(app_with(protected), probe=True)
    bypassed = functools.wraps(protected)(lambda request: view(request))
    with pytest.raises(AssertionError, match="a token that does not meet"):
        assert_protected(app_with(bypassed), probe=True)
    customers.rows = {}
    customers.tenants.refresh()
    with pytest.raises(AssertionError, match="no tenant is listed"):
        assert_protected(app_with(protected), probe=True)


@pytest.mark.parametrize("copier", COPIERS)
def test_copy_holds_the_functions_and_no_list(monkeypatch, copier):
    signer = Signer(issuer=ACME, clock=time.time)
    original = MultiIssuerVerifier(tenants=Tenants(load_listed, build_from_jwk))
    with monkeypatch.context() as patch:
        patch.setitem(LISTED, ACME, signer.jwk())
        assert outcome(original, signer.token()) == "ok"
        assert b"acme" not in pickle.dumps(original)
        assert outcome(COPIERS[copier](original), signer.token()) == "ok"
    assert outcome(COPIERS[copier](original), signer.token()) == "wrong_issuer"
