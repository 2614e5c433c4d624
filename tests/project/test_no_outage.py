"""Takes the least-privilege guide's files through every step, while the callers keep calling."""

import contextlib
import json
import secrets
import shutil
import subprocess
import sys

from examples.demo import servers
from machine_auth.client import ClerkTokens, MachineTokenAuth
from tests.support.docs import blocks
from tests.support.traffic import PATIENCE, Traffic, two_workers

API_KEY = secrets.token_hex()
JOBS = {
    "mch_billing": "POST /orgs/acme/invoices",
    "mch_reports": "GET /orgs/bolt/invoices",
    "mch_payouts": "POST /orgs/acme/payouts",
}
MACHINES = [*JOBS, "mch_unlisted"]
FORBIDDEN = [
    ("mch_billing", "GET /orgs/acme/invoices", "403 insufficient_permissions"),
    ("mch_billing", "POST /orgs/acme/payouts", "403 insufficient_permissions"),
    ("mch_billing", "POST /orgs/bolt/invoices", "403 claims_not_allowed"),
    ("mch_reports", "POST /orgs/bolt/invoices", "403 insufficient_permissions"),
    ("mch_reports", "GET /orgs/crux/invoices", "403 claims_not_allowed"),
    ("mch_payouts", "POST /orgs/acme/invoices", "403 insufficient_permissions"),
    ("mch_payouts", "POST /orgs/bolt/payouts", "403 claims_not_allowed"),
    ("mch_unlisted", "GET /orgs/acme/invoices", "403 machine_not_allowed"),
]
# What a machine might write into its own token, to get back what it has lost.
OWN_CLAIMS = {
    "permissions": ["invoices:read", "invoices:write", "payouts:write", "orgs:all"],
    "org_id": ["acme", "bolt", "crux"],
}


def with_key(request):
    request.headers["X-API-Key"] = API_KEY
    return request


class Team:
    """Has the working copy, the log and the servers, and does each step as the guide says."""

    def __init__(self, folder, issuer_url, log, stack):
        self.folder, self.issuer_url, self.log, self.stack = folder, issuer_url, log, stack
        self.env = {"API_KEY": API_KEY, "MACHINE_AUTH_ISSUER": issuer_url}
        self.tokens = {machine: self.token_auth(machine) for machine in MACHINES}
        self.url = self.server = self.traffic = None

    def token_auth(self, machine, claims=None):
        return MachineTokenAuth(
            ClerkTokens(f"ak_{machine}", api_url=self.issuer_url, claims=claims)
        )

    def save(self, name, text):
        (self.folder / name).write_text(text)

    def run(self, *arguments, stdin=""):
        return subprocess.run(
            [sys.executable, "-m", "machine_auth", *arguments],
            cwd=self.folder,
            env=servers.environment(**self.env, PYTHONPATH=str(servers.ROOT)),
            input=stdin,
            stdout=subprocess.PIPE,
            text=True,
            timeout=PATIENCE,
        )

    def start_server(self, app):
        env = self.env | {"REGISTRY": str(self.folder / "live.toml")}
        self.server = self.stack.enter_context(contextlib.ExitStack())
        self.url = self.server.enter_context(two_workers(app, self.folder, env, self.log)).url

    def deploy_code(self, app):
        """Roll it out: the old and the new server both take calls, and then the old one stops."""
        old_url, old_server = self.url, self.server
        self.start_server(app)
        for urls in [(old_url, self.url), (self.url,)]:
            self.traffic.urls = urls
            self.traffic.wait_until_all_are_served()
        old_server.close()

    def deploy_registry(self):
        shutil.copy(self.folder / "machines.toml", self.folder / "next.toml")
        (self.folder / "next.toml").replace(self.folder / "live.toml")

    def move_to_tokens(self, machine):
        auth = self.tokens[machine]
        self.traffic.wait_until_each_worker_answers("200", self.url, JOBS[machine], auth)
        self.traffic.credentials[machine] = auth
        self.traffic.wait_until_all_are_served()

    def replay_new_log(self):
        self.log.truncate(0)
        # A call that is answered now may have been logged before the truncation, but not the next.
        self.traffic.wait_until_all_are_served()
        self.traffic.wait_until_all_are_served()
        result = self.run("access", "app:app", "--calls", self.log.name, "--json")
        return result.returncode, json.loads(result.stdout)

    def outcomes(self, request, auth):
        return self.traffic.outcomes_at_each_worker(self.url, request, auth)

    def assert_forbidden_calls_are_refused(self):
        with_own_claims = {machine: self.token_auth(machine, OWN_CLAIMS) for machine in MACHINES}
        for machine, request, refusal in FORBIDDEN:
            for auth in (self.tokens[machine], with_own_claims[machine]):
                assert self.outcomes(request, auth) == {refusal}, (machine, request)


@contextlib.contextmanager
def team_in(folder):
    machines = [f"--machine={each}=ak_{each}" for each in [*MACHINES, "mch_api"]]
    scopes = [f"--scope={each}=mch_api" for each in MACHINES]
    with (
        servers.issuer("--key-file", folder / "key.pem", *machines, *scopes) as issuer,
        open(folder / "service.log", "a") as log,
        contextlib.ExitStack() as stack,
    ):
        yield Team(folder, issuer.url, log, stack)


def test_no_call_that_should_pass_is_refused_on_the_way_to_least_privilege(tmp_path):
    routes, old_app, auth, new_app, *_ = blocks("least-privilege", "python")
    key_entry, wide_entries, least_entries = blocks("least-privilege", "toml")

    with team_in(tmp_path) as team:
        team.save("routes.py", routes)
        team.save("app.py", old_app)
        team.start_server("app:app")
        traffic = team.traffic = Traffic(JOBS, (team.url,), dict.fromkeys(JOBS, with_key))
        with traffic.running():
            traffic.wait_until_all_are_served()

            # 1. List the key.
            key_entry += team.run("hash-key", stdin=API_KEY).stdout
            team.save("machines.toml", key_entry)
            team.save("auth.py", auth)
            team.save("app.py", new_app)
            team.deploy_registry()
            team.deploy_code("app:app")

            # 2. Give each caller a machine. It is refused until its entry is deployed.
            too_early = team.outcomes(JOBS["mch_billing"], team.tokens["mch_billing"])
            assert too_early == {"403 machine_not_allowed"}
            team.save("machines.toml", key_entry + wide_entries)
            team.deploy_registry()
            team.move_to_tokens("mch_billing")
            team.move_to_tokens("mch_reports")

            # 3. Take away the rest. The replay stops that while one caller still sends the key.
            team.save("machines.toml", least_entries)
            exit_code, report = team.replay_new_log()
            refused = [(each["machine"], each["path"]) for each in report["refused"]]
            assert (exit_code, refused) == (1, [("legacy", "/orgs/{org}/payouts")])
            team.move_to_tokens("mch_payouts")
            exit_code, report = team.replay_new_log()
            assert (exit_code, report["api_keys"], report["undecided"]) == (0, {}, 0)
            assert (report["unseen_machines"], report["unused_permissions"]) == ([], {})
            team.deploy_registry()
            traffic.wait_until_each_worker_answers(
                "401 unknown_api_key", team.url, JOBS["mch_payouts"], with_key
            )
            traffic.wait_until_all_are_served()
            team.assert_forbidden_calls_are_refused()

            # 4. Keep it that way. The finished example no longer reads the key's header.
            saved_list = servers.ROOT / "examples/invoices/access.txt"
            assert team.run("access", "app:app", "--check", saved_list).returncode == 0
            team.deploy_code("examples.invoices.app:app")
            team.assert_forbidden_calls_are_refused()
            assert team.outcomes(JOBS["mch_payouts"], with_key) == {"401 missing_token"}
        assert traffic.failures == []
