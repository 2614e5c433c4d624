"""The recipe for Vault's identity tokens, against its development server."""

import secrets

import httpx
import pytest

from machine_auth.client import MachineTokenAuth
from tests.support.docs import run_page
from tests.support.ports import free_port
from tests.support.programs import needs_programs, started
from tests.support.services import jobs_api
from tests.support.tokens import outcome

pytestmark = needs_programs
RECIPES = run_page("issuers")


class Vault:
    """A machine logs in by AppRole, and a person by password. Both may ask for identity tokens."""

    def __init__(self, url, admin):
        self.url, self.admin = url, admin
        policy = 'path "identity/oidc/token/*" { capabilities = ["read"] }'
        self.write("sys/policies/acl/tokens", policy=policy)
        self.write("identity/oidc/key/jobs", allowed_client_ids=["*"])
        for audience in ("jobs-api", "billing-api"):
            self.write(f"identity/oidc/role/{audience}", key="jobs", client_id=audience, ttl="5m")

        self.write("sys/auth/approle", type="approle")
        self.write("auth/approle/role/cron", token_policies=["tokens"])
        role = admin.get("auth/approle/role/cron/role-id").json()["data"]
        secret_id = self.write("auth/approle/role/cron/secret-id").json()["data"]["secret_id"]
        self.machine = self.write("auth/approle/login", **role, secret_id=secret_id).json()["auth"]

        password = secrets.token_hex(16)
        self.write("sys/auth/userpass", type="userpass")
        self.write("auth/userpass/users/ann", password=password, token_policies=["tokens"])
        self.person = self.write("auth/userpass/login/ann", password=password).json()["auth"]

    def write(self, path, **fields):
        return self.admin.post(path, json=fields).raise_for_status()

    def token(self, login, role="jobs-api"):
        return RECIPES.vault_caller(self.url, login["client_token"], role)

    def verifier(self):
        return RECIPES.vault(self.url, {self.machine["entity_id"]: ["jobs:read"]})


@pytest.fixture(scope="module")
def vault(tmp_path_factory):
    address, root_token = f"127.0.0.1:{free_port()}", secrets.token_hex(16)
    arguments = ["server", "-dev", "-dev-no-store-token", f"-dev-listen-address={address}"]
    arguments.append(f"-dev-root-token-id={root_token}")
    url, folder = f"http://{address}", tmp_path_factory.mktemp("vault")

    def is_ready():  # The development server mounts this last.
        return admin.get("secret/config").is_success

    with (
        httpx.Client(base_url=f"{url}/v1", headers={"X-Vault-Token": root_token}) as admin,
        started("vault", arguments, folder, is_ready),
    ):
        admin.timeout = 60  # Making a key can take seconds.
        yield Vault(url, admin)


def test_machine_reaches_a_protected_route_and_a_person_does_not(vault):
    def call(login, role="jobs-api"):
        return httpx.get(api, auth=MachineTokenAuth(lambda: vault.token(login, role)))

    with jobs_api(vault.verifier()) as api:
        assert call(vault.machine).text == vault.machine["entity_id"]
        assert call(vault.person).json()["code"] == "not_a_machine"
        assert call(vault.machine, "billing-api").json()["code"] == "wrong_audience"


def test_tokens_from_before_and_after_a_key_rotation_are_accepted(vault):
    verifier, old = vault.verifier(), vault.token(vault.machine)
    assert outcome(verifier, old) == "ok"
    for _ in range(2):  # Vault publishes each key one rotation ahead.
        vault.write("identity/oidc/key/jobs/rotate")
    new = vault.token(vault.machine)
    assert [outcome(verifier, each) for each in (new, old)] == ["ok", "ok"]
    assert verifier.stats().keys.fetches == 2
