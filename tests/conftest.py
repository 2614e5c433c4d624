import contextlib
import os
import socket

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


@pytest.fixture(autouse=True)
def _stay_on_loopback(monkeypatch):
    resolve, strays = socket.getaddrinfo, []

    def only_loopback(host, *arguments, **options):
        if host not in ("127.0.0.1", b"127.0.0.1", "::1", "localhost"):
            strays.append(host)
            raise socket.gaierror("tests stay on loopback")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    yield
    assert strays == []


@pytest.fixture
def clock():
    with Clock().installed() as installed:
        yield installed
        settle()


@pytest.fixture
def signer(clock):
    return Signer(clock=clock)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as made:
        yield made


@pytest.fixture
def server():
    with Server() as running:
        yield running


@pytest.fixture
def valkey(tmp_path):
    with Valkey(tmp_path, "--appendonly", "yes", "--appendfsync", "always") as running:
        yield running
