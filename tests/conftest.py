import os
import sys

import django
import pytest
from django.conf import settings as django_settings
from hypothesis import HealthCheck, settings

from examples.demo.servers import environment
from tests.support.clocks import Clock, settle
from tests.support.http_server import Server
from tests.support.tokens import Signer
from tests.support.valkey import Valkey

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

for name in os.environ.keys() - environment().keys():
    del os.environ[name]

if not django_settings.configured:
    django_settings.configure(
        SECRET_KEY="only for tests",
        ALLOWED_HOSTS=["*"],
        INSTALLED_APPS=[
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "machine_auth.django",
        ],
        SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
        LOGGING_CONFIG=None,
    )
    django.setup()


def stay_on_loopback(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in ("127.0.0.1", "::1", "localhost"):
        pytest.fail(f"a test tried to reach {arguments[0]}")


sys.addaudithook(stay_on_loopback)


@pytest.fixture
def clock():
    with Clock().installed() as installed:
        yield installed
        settle()


@pytest.fixture
def signer(clock):
    return Signer(clock=clock)


@pytest.fixture
def server():
    with Server() as running:
        yield running


@pytest.fixture
def valkey(tmp_path):
    with Valkey(tmp_path, "--appendonly", "yes", "--appendfsync", "always") as running:
        yield running
