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
        with pytest.raises(ClerkBaseError, match="opaque"):
            clerk.m2m.create_token()
    identity = Verifier(url).verify(minted.token)
    assert (identity.machine_id, identity.permissions) == ("mch_worker", {"a"})
