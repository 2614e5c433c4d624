"""Loopback ports for servers that must be told their port, and for calls that must be refused."""

import itertools
import os
import random
import re
import socket

# A port that the kernel chose would be the kernel's to give out again as soon as we closed it, and
# another test's server could get it first. Linux chooses from 32768 up, and macOS from 49152 up.
PORTS = range(20000, 32768)


def _ports_of_this_worker():
    """Return a share of the ports that no other pytest-xdist worker has."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    share = list(PORTS[worker::workers])
    random.shuffle(share)  # so that two test runs on one host do not try the same ports in step
    return share


_candidates = itertools.cycle(_ports_of_this_worker())


def free_port():
    """Return a port that nothing listens on, and that no other running test will be given."""
    for port in itertools.islice(_candidates, 100):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port
    raise RuntimeError(f"found no free port between {PORTS[0]} and {PORTS[-1]}")


def with_free_ports(text):
    """Replace the docs' ports for the issuer and the app, which may be taken on this host."""
    ports = {"8765": str(free_port()), "8000": str(free_port())}
    return re.sub("|".join(ports), lambda port: ports[port[0]], text)
