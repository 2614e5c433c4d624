import httpx
import pytest
from clerk_backend_api import Clerk
from clerk_backend_api.models import ClerkBaseError, TokenFormat

from machine_auth import Verifier


def test_clerks_own_sdk_mints_here(url):
    with httpx.Client() as http:
        clerk = Clerk(bearer_auth="ak_worker", server_url=url + "/v1", client=http)
        minted = clerk.m2m.create_token(
            token_format=TokenFormat.JWT, seconds_until_expiration=30, claims={"permissions": ["a"]}
        )
    identity = Verifier(url).verify(minted.token)
    assert (identity.machine_id, identity.permissions) == ("mch_worker", {"a"})


def test_clerks_own_sdk_mints_reuses_verifies_and_revokes_an_opaque_token(url):
    with httpx.Client() as http:
        caller, api, stranger = (
            Clerk(bearer_auth=secret, server_url=url + "/v1", client=http).m2m
            for secret in ("ak_scoped", "ak_api", "ak_cron")
        )
        minted = caller.create_token(claims={"from": "sdk"})
        assert (minted.token[:3], minted.expiration, minted.scopes) == ("mt_", None, ["mch_api"])
        again = caller.create_token(claims={"from": "sdk"}, min_remaining_ttl_seconds=60)
        assert again.token == minted.token != minted.id
        verified = api.verify_token(token=minted.token)
        assert (verified.subject, verified.claims) == ("mch_scoped", {"from": "sdk"})
        with pytest.raises(ClerkBaseError, match="no such token"):
            stranger.verify_token(token=minted.token)
        assert caller.revoke_token(m2m_token_id=minted.id, revocation_reason="leaked").revoked
        with pytest.raises(ClerkBaseError, match="revoked"):
            api.verify_token(token=minted.token)
