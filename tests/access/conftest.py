import pytest

from tests.support.registries import KEY, Table, keys


@pytest.fixture
def table():
    return Table(
        {
            "mch_bill": {
                "name": "billing-cron",
                "permissions": ["read", "write", "unasked"],
                "claims": {"org": ["bolt", "acme"]},
            },
            "mch_pay": {"name": "payouts-worker", "permissions": ["pay", "orgs:all", "read"]},
            "legacy": {"permissions": ["write"], "api_keys": keys(KEY)},
        }
    )
