"""OAuthIntrospection against an authorization server that we did not write."""

import httpx
import pytest

from machine_auth import Verifier
from machine_auth.introspection import OAuthIntrospection
from tests.support.authlib_server import SECRETS, authorization_server
from tests.support.tokens import outcome, refusal


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_token_is_accepted_until_it_is_revoked(clock, method):
    def verifier_with(secret):
        return Verifier(
            url,
            introspection=OAuthIntrospection("api", secret, auth_method=method),
            subject_fallback="client_id",
            subject_prefixes=None,
            check=lambda machine: machine.machine_id == "cron",
            permissions_claim="scope",
        )

    tokens, form = {}, {"grant_type": "client_credentials", "scope": "jobs:read"}
    with authorization_server(tokens) as url:
        minted = httpx.post(f"{url}/token", data=form, auth=("cron", SECRETS["cron"]))
        token, verifier = minted.json()["access_token"], verifier_with(SECRETS["api"])
        assert verifier.verify(token).permissions == {"jobs:read"}
        assert outcome(verifier, "made-up") == "inactive_token"
        assert "our own credentials" in refusal(verifier_with("wrong"), token).hint
        tokens[token].revoked = True
        clock.advance(30)
        assert outcome(verifier, token) == "inactive_token"
