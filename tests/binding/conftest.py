import pytest

from tests.support.apps import BUILDERS, Service
from tests.support.proofs import Holder


@pytest.fixture(params=BUILDERS)
def service(request):
    made = Service(request.param)
    with made.stack:
        yield made


@pytest.fixture
def plain():
    """One adapter, for what does not depend on it."""
    return Service("wsgi")


@pytest.fixture
def holder(clock):
    return Holder(clock)


@pytest.fixture
def token(signer, holder):
    return signer.token(cnf=holder.cnf, exp=4e9)
