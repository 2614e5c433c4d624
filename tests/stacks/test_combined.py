"""Every option at once, on gunicorn and eventlet. With --preload, a used service is forked."""

import json
import subprocess
import sys

import pytest

from examples.demo import servers
from tests.support.combined import World

WARM = "tests.support.combined_apps:from_environment()"
PATCHED_FIRST = "tests.stacks.combined_program:on_gevent()"
SERVERS = {
    "threads-preload": [WARM, "--threads", "8", "--preload"],
    "gevent-patched-after-use": [WARM, "-k", "gevent", "--preload"],
    "gevent-patched-before-import": [PATCHED_FIRST, "-k", "gevent", "--preload"],
}


@pytest.mark.parametrize("arguments", SERVERS.values(), ids=SERVERS)
def test_each_caller_gets_its_answer_and_a_slow_issuer_holds_up_no_other(valkey, arguments):
    with World(valkey) as world:
        env = {"GIVEN": json.dumps(world.given)}
        with servers.web_server("gunicorn", *arguments, env=env) as server:
            world.check(server.url)
            world.check_slow_issuer(server.url)


def test_the_same_holds_on_eventlet(valkey):
    command = [sys.executable, "-m", "tests.stacks.combined_program"]
    with World(valkey) as world:
        env = servers.environment(GIVEN=json.dumps(world.given))
        with servers.running(command, env=env, stdout=subprocess.PIPE, text=True) as process:
            url = process.stdout.readline().strip()
            world.check(url)
            world.check_slow_issuer(url)
