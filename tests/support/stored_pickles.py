"""Has a release, or today's code, pickle one of everything, and runs the servers that they name."""

import contextlib
import pickle
import subprocess
import sys
import time
from dataclasses import dataclass

import pytest

from tests.support.http_server import Server, reply
from tests.support.opaque import KINDS, OpaqueIssuer
from tests.support.pods import APIServer, in_a_pod
from tests.support.releases import running_release, running_working_tree
from tests.support.tokens import LATER, Signer
from tests.support.valkey import Valkey

SIGNER = Signer()
TOKEN = SIGNER.token(permissions=["read"], region="eu", exp=LATER)


@dataclass
class Stored:
    pickles: dict
    keys: Server
    valkey: Valkey
    issuers: dict
    cluster: APIServer

    def load(self, name):
        return pickle.loads(self.pickles[name])


@contextlib.contextmanager
def pickled_by(release, folder):
    """`release` is a version, or None for today's code."""
    options = running_release(release, folder) if release else running_working_tree(folder)
    with contextlib.ExitStack() as stack:
        keys, valkey = stack.enter_context(Server()), stack.enter_context(Valkey(folder))
        issuers = {kind: stack.enter_context(OpaqueIssuer(kind, time.time)) for kind in KINDS}
        with pytest.MonkeyPatch.context() as patch:  # Only the program is to be in the pod.
            cluster = stack.enter_context(in_a_pod(folder, patch))
        options["env"] |= {
            "KUBERNETES_SERVICE_HOST": "127.0.0.1",
            "KUBERNETES_SERVICE_PORT": str(cluster.server_port),
        }
        keys.publish(SIGNER)
        metadata = {"issuer": keys.url, "jwks_uri": keys.url}
        keys.routes["/.well-known/openid-configuration"] = reply(metadata)
        urls = [keys.url, valkey.url, issuers["clerk"].url, issuers["oauth"].url]
        arguments = [release or "today", SIGNER.pem(), TOKEN, *urls]
        command = [sys.executable, "-m", "tests.support.pickling_program", *arguments]
        subprocess.run(command, check=True, **options)
        pickles = pickle.loads((folder / "pickles").read_bytes())
        yield Stored(pickles, keys, valkey, issuers, cluster)
