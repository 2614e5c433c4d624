"""Each recipe admits its issuer's machine, and refuses a person or a stranger."""

import base64
import re

import pytest

from machine_auth import client, providers
from machine_auth.client import MachineTokenAuth
from machine_auth.testing import fake_issuer
from tests.client.test_grants import GRANT, TYPE, forms_sent
from tests.support.docs import PAGES, run_page
from tests.support.http_server import reply
from tests.support.pods import in_a_pod
from tests.support.presets import CRON, ROLE, WORKFLOW
from tests.support.tokens import ABSENT, Signer, outcome, without_absent

RECIPES = run_page("issuers")
API = "https://jobs.example.com"
# For each issuer: a machine's claims, then what differs in each token that must be refused.
SHAPES = {
    "auth0": (
        {"sub": "a1b2@clients", "aud": API, "scope": "jobs:read", "gty": "client-credentials"},
        [{"sub": "auth0|5f7c"}, {"aud": "https://other.example.com"}],
    ),
    "okta": (
        {"sub": "0oa1", "cid": "0oa1", "aud": "api://default", "scp": ["jobs:read"]},
        [{"sub": "ann@example.com", "uid": "00u1"}, {"uid": "00u1"}, {"cid": None}],
    ),
    "entra": (
        {"sub": "9f1", "oid": "9f1", "aud": "your-api-client-id", "roles": ["jobs:read"]},
        [{"sub": "pairwise", "scp": "user.read"}, {"sub": "pairwise", "idtyp": "user"}],
    ),
    "keycloak": (
        {
            "sub": "service-account-user-id",
            "azp": "cron",
            "aud": ["jobs-api", "account"],
            "realm_access": {"roles": ["jobs:read"]},
        },
        [{"sub": "a-person"}, {"aud": "account"}],
    ),
    "duende": (
        {"sub": None, "client_id": "cron", "aud": "jobs-api", "scope": ["jobs:read"]},
        [{"sub": "818727", "idp": "local"}, {"sub": "cron", "idp": "local"}, {"sub": "818727"}],
    ),
    "zitadel": (
        {
            "sub": "service-user-id",
            "aud": ["your-project-id"],
            "urn:zitadel:iam:org:project:roles": {"jobs:read": {"2019": "example.zitadel.cloud"}},
        },
        [{"sub": "a-person"}, {"aud": ["another-project"]}],
    ),
    "cloudflare": (
        {"sub": "", "common_name": "your-client-id.access", "aud": ["your-application-aud-tag"]},
        [
            {"sub": "7335d417", "email": "ann@example.com", "common_name": ABSENT},
            {"sub": "7335d417"},
        ],
    ),
    "iap": (
        {
            "sub": "accounts.google.com:112233445566778899000",
            "aud": "/projects/123/global/backendServices/456",
        },
        [{"sub": "accounts.google.com:998877"}, {"aud": "/projects/123/apps/other"}],
    ),
    "cognito": (
        {"sub": "7ab", "client_id": "7ab", "token_use": "access", "scope": "jobs:read"},
        [{"sub": "a-person", "username": "ann"}, {"token_use": "id"}],
    ),
    "github": (
        {"sub": WORKFLOW, "aud": API, "repository_id": "456"},
        [
            {"repository_id": "555"},
            {"sub": "repo:evil/shop:ref:refs/heads/main", "repository_id": "5"},
        ],
    ),
    "aws": (
        {"sub": ROLE, "aud": API},
        [{"sub": "arn:aws:iam::123456789012:user/ann"}, {"aud": "another-service"}],
    ),
    "spire": (
        {"sub": "spiffe://example.org/batch/cron", "aud": ["jobs-api"]},
        [{"sub": "spiffe://example.org.test/batch/cron"}, {"aud": ["another-service"]}],
    ),
    "google": (
        {
            "sub": "112233445566778899000",
            "aud": API,
            "email": "cron@example.iam.gserviceaccount.com",
        },
        [{"sub": "998877665544332211000"}, {"aud": "another-service"}],
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_recipe(name):
    verifier, (machine, strangers) = getattr(RECIPES, name), SHAPES[name]
    with fake_issuer(verifier) as issuer:
        assert verifier.verify(issuer.create_token(claims=machine)).permissions == {"jobs:read"}
        for changes in strangers:
            token = issuer.create_token(claims=without_absent(machine | changes))
            assert outcome(verifier, token) == (
                "wrong_audience" if "aud" in changes else "not_a_machine"
            )


@pytest.mark.parametrize(
    ("name", "issuer", "path", "machine"),
    [
        (
            "keycloak_inside",
            "https://sso.example.com/realms/shop",
            "/realms/shop/protocol/openid-connect/certs",
            SHAPES["keycloak"][0],
        ),
        (
            "b2c",
            "https://example.b2clogin.com/your-tenant-id/v2.0/",
            "/example.onmicrosoft.com/B2C_1_signin/discovery/v2.0/keys",
            {"sub": "service-principal-object-id", "aud": "your-api-client-id", "scp": "jobs:read"},
        ),
    ],
)
def test_recipe_whose_keys_are_not_below_its_issuer(server, name, issuer, path, machine):
    signer = Signer(issuer=issuer)
    server.routes = {path: reply({"keys": [signer.jwk()]})}
    verifier = getattr(RECIPES, name)(server.url)
    assert verifier.verify(signer.token(**machine)).permissions == {"jobs:read"}
    assert outcome(verifier, signer.token(**machine | {"sub": "a-person"})) == "not_a_machine"


def test_keycloaks_client_roles_are_read_as_the_page_says():
    option = re.search(r"`permissions_claim=(\(.+?\))`", PAGES["issuers"].read_text())
    verifier = providers.keycloak(
        RECIPES.REALM, audience="jobs-api", machines="cron", permissions_claim=eval(option[1])
    )
    roles = {"jobs-api": {"roles": ["jobs:read"]}, "account": {"roles": ["manage-account"]}}
    with fake_issuer(verifier) as issuer:
        token = issuer.create_token(claims={"resource_access": roles})
        assert verifier.verify(token).permissions == {"jobs:read"}


def test_entras_key_url_keeps_the_query_that_names_the_app(server):
    signer = Signer(issuer=f"https://login.microsoftonline.com/{RECIPES.TENANT}/v2.0")
    server.routes = {"/keys?appid=api": reply({"keys": [signer.jwk()]})}
    verifier = providers.entra(
        RECIPES.TENANT, audience="api", jwks_url=f"{server.url}/keys?appid=api"
    )
    assert outcome(verifier, signer.token(aud="api", idtyp="app")) == "ok"


def test_kubernetes_recipe(tmp_path, monkeypatch):
    with in_a_pod(tmp_path, monkeypatch) as api:
        verifier = RECIPES.kubernetes()
        cron, other = (
            verifier.verify(api.callers_token(sub=sub, aud=["jobs-api"]))
            for sub in (CRON, "system:serviceaccount:batch:other")
        )
        assert (cron.permissions, other.permissions) == ({"jobs:read"}, set())
        assert outcome(verifier, api.callers_token(sub="ann", aud=["jobs-api"])) == "not_a_machine"
        assert outcome(verifier, api.callers_token(aud=["api-server"])) == "wrong_audience"
        assert api.requests[0].headers["Authorization"] == f"Bearer {api.pods_token}"


def test_github_caller_asks_the_runner_for_a_token_with_the_audience(server, monkeypatch):
    token = Signer().token()
    server.behaviour = reply({"value": token})
    monkeypatch.setenv("ACTIONS_ID_TOKEN_REQUEST_URL", f"{server.url}/token?api-version=2.0")
    monkeypatch.setenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "the-runners")
    assert MachineTokenAuth(RECIPES.github_caller).token() == token
    (request,) = server.requests
    assert request.path == "/token?api-version=2.0&audience=https%3A%2F%2Fjobs.example.com"
    assert request.headers["Authorization"] == "Bearer the-runners"


def test_nomad_recipe():
    verifier, task = RECIPES.nomad("https://nomad.example.com"), "global:default:cron:main:run:jobs"
    with fake_issuer(verifier) as issuer:
        listed, other = (
            verifier.verify(issuer.create_token(claims={"sub": sub, "permissions": ["jobs:read"]}))
            for sub in (task, task.replace("default", "staging"))
        )
    assert (listed.permissions, other.permissions) == ({"jobs:read"}, set())


BASIC = "Basic " + base64.b64encode(b"cron:secret").decode()
BY_ASSERTION = {
    "grant_type": "client_credentials",
    "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    "client_assertion": "a.b.c",
}
BY_JWT_BEARER = {"grant_type": GRANT + "jwt-bearer", "assertion": "a.b.c"}
BY_EXCHANGE = {
    "grant_type": GRANT + "token-exchange",
    "subject_token": "a.b.c",
    "subject_token_type": TYPE + "access_token",
}
TARGET = {"audience": "api", "scope": "read"}
FOR_ACCESS = {"requested_token_type": TYPE + "access_token"}
# The Authorization header and the form that each issuer asks for.
TRADES = {
    "Entra": (None, BY_ASSERTION | {"client_id": "cron", "scope": "read"}),
    "Keycloak, federated client": (None, BY_ASSERTION),
    "Keycloak, JWT bearer": (BASIC, BY_JWT_BEARER),
    "Keycloak, exchange": (BASIC, BY_EXCHANGE),
    "Okta": (BASIC, BY_EXCHANGE | TARGET),
    "Auth0": (BASIC, BY_EXCHANGE | {"subject_token_type": "urn:example:pod", "audience": "api"}),
    "Google STS": (None, BY_EXCHANGE | TARGET | FOR_ACCESS | {"subject_token_type": TYPE + "jwt"}),
    "Authlib (run)": (None, BY_JWT_BEARER | {"scope": "read"}),
    "idpyoidc (run)": (BASIC, BY_EXCHANGE | TARGET | FOR_ACCESS),
}


def test_each_call_in_the_table_of_trades_sends_what_its_issuer_asks_for(server):
    server.behaviour = reply({"access_token": "granted"})
    names = {"token": lambda: "a.b.c", "client_id": "cron", "secret": "secret", **TARGET}
    sent = {}
    for issuer, call in re.findall(
        r"^\| (.+?) \| `(.+?)\)` \|", PAGES["calling"].read_text(), re.M
    ):
        assert eval(f"{call}, token_url={server.url!r})", vars(client) | names)() == "granted"
        sent[issuer] = (server.requests[-1].headers["Authorization"], forms_sent(server)[-1])
    assert sent == TRADES
