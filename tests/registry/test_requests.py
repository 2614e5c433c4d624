"""The registry and API keys in each adapter, and with each of the middleware's options."""

import logging

import anyio
import pytest

from machine_auth import ConfigurationError, Rule, StaticKeys, Verifier, asgi, wsgi
from machine_auth.binding import DPoP
from machine_auth.starlette import requires_permissions
from machine_auth.testing import acting_as, assert_protected, fake_issuer
from tests.adapters.test_drf import start as start_drf  # noqa: F401 - a fixture
from tests.adapters.test_mcp import call_tool, served
from tests.adapters.test_reverifying import Connection, closed, listens
from tests.support.apps import FRAMEWORKS, Service
from tests.support.opaque import OpaqueIssuer
from tests.support.proofs import BASE, Holder
from tests.support.registries import KEY, OTHER_KEY, Table, keys
from tests.support.tenants import Customers
from tests.support.tokens import ISSUER, Signer, outcome


def with_key(service, value, *authorization, path="/whoami"):
    return service.request(path, *authorization, headers=[("X-API-Key", value)])


def test_listed_machine_passes_by_its_token_or_its_key(service, verifier, signer):
    service.start(verifier)
    answers = [
        service.request("/whoami", f"Bearer {each}").summary
        for each in (signer.token(), KEY, signer.token(sub="mch_other"), OTHER_KEY)
    ]
    assert answers == [
        (200, "mch_cron"),
        (200, "legacy"),
        (403, "machine_not_allowed"),
        (401, "malformed_token"),
    ]
    assert with_key(service, KEY).summary == (401, "missing_token")


def test_key_header_is_read_only_without_a_token(service, verifier, signer, caplog):
    caplog.set_level(logging.INFO, "machine_auth")
    service.start(verifier, api_key_header="X-API-Key", exclude="/health")
    for value in (KEY, f"Api-Key {KEY}", f" Bearer  {KEY} "):
        assert with_key(service, value).summary == (200, "legacy")
    assert with_key(service, KEY, "Basic YTpi").summary == (200, "legacy")
    assert with_key(service, KEY, f"Bearer {signer.token()}").summary == (200, "mch_cron")
    assert with_key(service, KEY, f"Bearer {signer.token(exp=1)}").summary == (401, "expired")
    assert with_key(service, KEY, "Bearer a b").summary == (400, "malformed_header")
    for value in (OTHER_KEY, signer.token(), f"a b {KEY}", f"a, {KEY}", f"{KEY},{KEY}", "é"):
        assert with_key(service, value).summary == (401, "unknown_api_key")
    assert with_key(service, "").summary == (401, "missing_token")
    assert with_key(service, OTHER_KEY, path="/health").summary == (200, None)
    assert "X-API-Key holds no API key" in caplog.text
    assert KEY not in caplog.text
    assert OTHER_KEY not in caplog.text


def test_every_response_varies_by_the_key_header(service, verifier):
    service.start(verifier, api_key_header="X-API-Key")
    for value in (KEY, OTHER_KEY):
        assert with_key(service, value).headers.getlist("Vary") == ["Authorization, X-API-Key"]


def test_unlisted_value_in_authorization_counts_as_no_token(service, verifier):
    service.start(verifier, api_key_header="authorization")
    answers = [service.request("/whoami", each) for each in (KEY, f"Token {KEY}", "Token ann")]
    assert [each.summary for each in answers] == [(200, "legacy")] * 2 + [(401, "missing_token")]
    assert answers[0].headers["Vary"] == "Authorization"


def test_rules_go_by_the_entry(service, verifier, signer, caplog):
    rules = [Rule("/whoami", claims={"org": "bolt"}), Rule("/health", permissions="write")]
    service.start(verifier, api_key_header="X-API-Key", rules=rules)
    dishonest = f"Bearer {signer.token(org='bolt', permissions='write')}"
    assert service.request("/whoami", dishonest).summary == (403, "claims_not_allowed")
    assert service.request("/health", dishonest).status == 200
    assert with_key(service, KEY).status == 200
    assert with_key(service, KEY, path="/health").summary == (403, "insufficient_permissions")
    assert "'mch_cron' ('nightly') has 'acme'" in caplog.text


@pytest.mark.parametrize(("required", "status"), [(False, 200), (True, 401)])
def test_key_is_refused_where_a_binding_is_required(service, verifier, clock, required, status):
    service.start(verifier, api_key_header="X-API-Key", binding=DPoP(BASE, required=required))
    assert with_key(service, KEY).status == status
    assert service.request("/whoami", f"Bearer {KEY}").status == status
    assert service.request("/whoami", f"DPoP {KEY}").summary == (401, "unbound_token")


def test_bound_token_of_a_listed_machine_still_needs_its_proof(service, verifier, signer, clock):
    service.start(verifier, binding=DPoP(BASE))
    holder = Holder(clock)
    token = signer.token(cnf=holder.cnf)
    proof = [("DPoP", holder.proof(token))]
    assert service.request("/whoami", f"DPoP {token}", headers=proof).status == 200
    assert service.request("/whoami", f"DPoP {token}").summary == (401, "invalid_proof")
    assert outcome(verifier, token) == "invalid_claim"


class Watching(Verifier):
    def verify(self, token):
        self.before_verify(token)
        return super().verify(token)

    async def averify(self, token):
        return self.verify(token)


def test_users_verify_sees_only_listed_keys(service, table, signer):
    verifier, seen = Watching(ISSUER, keys=StaticKeys(signer.jwk()), registry=table.registry()), []
    verifier.before_verify = seen.append
    service.start(verifier, api_key_header="X-API-Key")
    assert [with_key(service, key).status for key in (OTHER_KEY, KEY)] == [401, 200]
    assert seen == [KEY]


def test_key_that_is_delisted_in_mid_request_is_not_sent_to_the_issuer(table, clock):
    def delist(_):
        table.machines.clear()
        table.latest.refresh()

    with OpaqueIssuer("oauth", clock) as issuer:
        verifier = Watching(ISSUER, introspection=issuer.introspection(), registry=table.registry())
        verifier.before_verify = delist
        service = Service("wsgi").start(verifier, api_key_header="X-API-Key")
        assert (with_key(service, KEY).summary, issuer.asked) == ((401, "unknown_api_key"), [])


def test_key_header_works_among_tenants(service, verifier, clock):
    customers = Customers(clock, "acme")
    service.start(customers.verifier(verifier), api_key_header="X-API-Key")
    assert with_key(service, KEY).summary == (200, "legacy")
    assert with_key(service, customers.token("acme")).summary == (401, "unknown_api_key")
    assert customers.loads == 0


@pytest.mark.parametrize("adapter", [asgi, wsgi])
def test_key_header_needs_a_registry_and_a_plain_name(adapter, verifier, signer):
    with pytest.raises(ConfigurationError, match="no verifier lists any keys"):
        adapter.MachineAuthMiddleware(None, signer.verifier(), api_key_header="X-API-Key")
    with pytest.raises(ConfigurationError, match="api_key_header must be a name"):
        adapter.MachineAuthMiddleware(None, verifier, api_key_header="HTTP_X_API_KEY")


class TestDRF:
    @pytest.fixture
    def ask(self, start_drf):  # noqa: F811
        def start(verifier, **options):
            client = start_drf(verifier, **{"API_KEY_HEADER": "X-API-Key"} | options)

            def get(authorization="", key=""):
                headers = {"Authorization": authorization, "X-API-Key": key}
                response = client.get("/who", headers=headers)
                return response.status_code, response.json().get("code") or response.json()["user"]

            return get

        return start

    def test_unknown_key_is_passed_on_and_an_unlisted_machine_is_not(self, ask, verifier, signer):
        get = ask(verifier)
        assert get(key=KEY) == get("Token root", KEY) == (200, "legacy")
        assert get("Token root", OTHER_KEY) == get("Bearer root") == (200, "root")
        assert get(key=OTHER_KEY) == (401, "unknown_api_key")
        assert get(f"Bearer {signer.token(sub='mch_other')}") == (403, "machine_not_allowed")

    def test_people_go_on_while_the_list_cannot_be_loaded(self, ask, table, verifier, signer):
        table.go_down()
        get = ask(verifier, API_KEY_HEADER="Authorization")
        assert get("Token root") == get("Bearer root") == (200, "root")
        assert get(KEY) == get(f"Bearer {signer.token()}") == (503, "registry_unavailable")

    def test_listed_key_is_not_passed_on_once_the_list_is_too_old(self, ask, table, signer, clock):
        get = ask(signer.verifier(registry=table.registry(max_stale=10)))
        assert get("Token root", KEY) == (200, "legacy")
        table.go_down()
        clock.advance(60)
        assert get("Token root", KEY) == (503, "registry_unavailable")
        assert get("Token root", OTHER_KEY) == (200, "root")

    def test_check_never_sees_the_owned_claims_of_a_refused_token(self, ask, table, signer):
        seen = []
        verifier = signer.verifier(
            registry=table.registry(),
            subject_prefixes=None,
            check=lambda identity: not seen.append(identity.claims.get("org")),
        )
        get = ask(verifier)
        table.go_down()
        for _ in range(2):
            assert get(f"Bearer {signer.token(org='mine', exp=1)}") == (401, "expired")
            table.fault = None
            table.latest.refresh()
        assert seen == [None, "acme"]


def test_mcp_tool_knows_the_machine_of_a_bearer_key(table):
    verifier = Signer().verifier(registry=table.registry())
    with served(verifier, lambda app: asgi.MachineAuthMiddleware(app, verifier)) as send:
        headers = {"Authorization": f"Bearer {KEY}"}
        assert call_tool(send, headers, "held")["content"][0]["text"] == "read"
        assert KEY not in str(call_tool(send, headers, "shown"))
        assert send(Signer().bearer(sub="mch_other")).status_code == 403


@pytest.mark.parametrize(
    ("header", "change", "code"),
    [
        ("Authorization", {"api_keys": []}, "unknown_api_key"),
        ("X-API-Key", {"api_keys": []}, "unknown_api_key"),
        ("X-API-Key", {"api_keys": keys(KEY, until="2020-01-01")}, "expired"),
        ("X-API-Key", {"permissions": []}, "insufficient_permissions"),
        ("X-API-Key", {"claims": {"org": "acme"}}, "claims_not_allowed"),
    ],
)
def test_change_ends_a_keys_open_connection(table, clock, header, change, code):
    def on_open():
        table.machines["legacy"] |= change
        clock.advance(5)

    connection = Connection("", on_open, type="websocket")
    connection.scope["headers"] = [(header.lower().encode(), f"Bearer {KEY}".encode())]
    rules = [Rule("/*", permissions="read", claims={"org": "bolt"})]
    with OpaqueIssuer("oauth", clock) as issuer:
        verifier = issuer.verifier(registry=table.registry())
        options = {"rules": rules, "api_key_header": "X-API-Key"}
        sent = anyio.run(lambda: connection.serve(listens, verifier, **options))
    assert (sent[-1], issuer.asked) == (closed(code), [])


def test_delisting_ends_a_tokens_open_connection(table, verifier, signer, clock):
    connection = Connection(
        signer.token(), lambda: (table.machines.clear(), clock.advance(5)), type="websocket"
    )
    assert anyio.run(connection.serve, listens, verifier)[-1] == closed("machine_not_allowed")


class TestHelpers:
    @pytest.mark.parametrize("permissions_claim", ["permissions", None])
    def test_fake_issuers_own_machine_skips_the_list(self, table, permissions_claim):
        table.go_down()
        verifier = Signer().verifier(registry=table.registry(), permissions_claim=permissions_claim)
        with fake_issuer(verifier) as issuer:
            token = issuer.create_token(permissions="admin", claims={"org": "mine"})
            for identity in (verifier.verify(token), verifier.verify(token)):
                assert (identity.permissions, identity.claims["org"]) == ({"admin"}, "mine")
                assert identity.claims.keys() <= {"org", "permissions"}
        assert (table.loads, outcome(verifier, token)) == (0, "unknown_key")

    def test_fake_issuers_named_machine_and_keys_go_by_the_list(self, table, verifier):
        with fake_issuer(verifier) as issuer:
            options = {"permissions": ["read", "admin"], "claims": {"org": "mine"}}
            token = issuer.create_token("mch_cron", **options)
            identity = verifier.verify(token)
            assert (identity.permissions, identity.claims["org"]) == ({"read"}, "acme")
            unlisted = [
                issuer.create_token("mch_test"),
                issuer.create_token(claims={"sub": "mch_a"}),
            ]
            assert {outcome(verifier, each) for each in unlisted} == {"machine_not_allowed"}
            assert outcome(verifier, KEY) == "ok"
            table.machines.clear()
            table.latest.refresh()
            assert outcome(verifier, token) == "machine_not_allowed"

    def test_acting_as_needs_no_list(self):
        view = requires_permissions("read")(lambda request: "ran")
        with acting_as("mch_other", permissions="read") as identity:
            assert view(asgi.Request({"type": "http"})) == "ran"
        assert (identity.name, identity.credential) == ("mch_other", "token")

    @pytest.mark.parametrize("adapter", FRAMEWORKS)
    def test_probes_machines_skip_the_list(self, adapter):
        table, service = Table({}), Service(adapter)
        verifier = Signer().verifier(registry=table.registry(), permissions_claim=None)
        with service.stack:
            service.start(verifier, api_key_header="X-API-Key")
            assert_protected(service.app, probe=True)
        refusals = verifier.stats().refusals
        assert {"insufficient_permissions", "claims_not_allowed"} <= refusals.keys()
        assert (table.loads, service.reached) == (0, [])
