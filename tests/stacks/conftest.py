import time

import pytest

from tests.support.docs import run_page
from tests.support.tokens import ISSUER, Signer


@pytest.fixture
def signer():
    """On the real clock, as servers are."""
    return Signer(clock=time.time)


@pytest.fixture
def env(signer):
    return {"MACHINE_AUTH_ISSUER": ISSUER, "CLERK_JWT_KEY": signer.pem()}


@pytest.fixture
def documented(env, monkeypatch):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    return run_page("stacks")
