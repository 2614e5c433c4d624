import pytest

from tests.support.fixtures import service  # noqa: F401 - pytest finds it here
from tests.support.registries import Table
from tests.support.time_limits import TimeLimits


@pytest.fixture(autouse=True)
def time_limits():
    with TimeLimits().installed() as installed:
        yield installed


@pytest.fixture
def table():
    return Table()


@pytest.fixture
def verifier(table, signer):
    return signer.verifier(registry=table.registry())
