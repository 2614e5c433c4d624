"""The examples on the registry's page."""

import re
import types

from tests.support.docs import blocks, run_page
from tests.support.registries import KEY, digest
from tests.support.tokens import ISSUER, Signer, outcome


def test_page_lists_a_machine_a_key_and_a_database(tmp_path, monkeypatch):
    text = re.sub(r"[0-9a-f]{64}", digest(KEY), "".join(blocks("registry", "toml")))
    (tmp_path / "machines.toml").write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)
    monkeypatch.setenv("CLERK_JWT_KEY", Signer().pem())
    page = run_page("registry")

    identity = page.verifier.verify(Signer().token(sub="mch_2xkAb", org_id="mine"))
    assert (identity.name, identity.claims) == ("billing-cron", {"org_id": ["acme", "bolt"]})
    assert identity.permissions == {"invoices:read", "invoices:write"}
    assert page.verifier.verify(KEY).permissions == {"invoices:read"}

    page.all_machines = lambda: [types.SimpleNamespace(id="mch_cron", permissions=[])]
    assert outcome(Signer().verifier(registry=page.from_database), Signer().token()) == "ok"
