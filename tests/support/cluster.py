"""A real Kubernetes API server and its etcd, on loopback. It has no nodes."""

import contextlib
import secrets
import ssl
import subprocess

import httpx

from machine_auth.providers import _pod
from tests.support.authorities import Authority
from tests.support.ports import free_port
from tests.support.programs import program, started
from tests.support.tokens import Signer


class Cluster(contextlib.ExitStack):
    """Its CA has neither key usage nor key identifiers, like those of many older clusters."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.port = folder, free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.admins_token = secrets.token_hex(16)
        (folder / "users.csv").write_text(f"{self.admins_token},admin,admin,system:masters\n")
        Authority(key_usage=False, key_ids=False).write_files(folder)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.load_verify_locations(folder / "ca.crt")
        headers = {"Authorization": f"Bearer {self.admins_token}"}
        self.admin = self.enter_context(
            httpx.Client(base_url=self.url, verify=tls, headers=headers, timeout=60)
        )

    def start(self):
        self.etcd_url, peer_url = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        flags = {
            "data-dir": self.folder / "etcd",
            "listen-client-urls": self.etcd_url,
            "advertise-client-urls": self.etcd_url,
            "listen-peer-urls": peer_url,
            "initial-advertise-peer-urls": peer_url,
            "initial-cluster": f"default={peer_url}",
        }

        def is_healthy():
            return self.admin.get(f"{self.etcd_url}/health").is_success

        self.enter_context(started("etcd", as_arguments(flags), self.folder, is_healthy))
        self.api_server = self.enter_context(contextlib.ExitStack())
        self.restart()

    def restart(self, issuers=None, keys=("first",)):
        """New tokens get the first issuer and the first key. The others are still accepted."""
        self.api_server.close()
        for name in keys:
            (self.folder / f"{name}.pem").write_text(Signer(name).private_pem())
        flags = {
            "etcd-servers": self.etcd_url,
            "bind-address": "127.0.0.1",
            "secure-port": self.port,
            "tls-cert-file": self.folder / "server.pem",
            "tls-private-key-file": self.folder / "server.pem",
            # The server refuses to advertise a loopback address unless it keeps no endpoints.
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "10.96.0.0/24",
            "authorization-mode": "RBAC",
            "token-auth-file": self.folder / "users.csv",
            "service-account-signing-key-file": self.folder / f"{keys[0]}.pem",
        }
        arguments = as_arguments(flags)
        arguments += [f"--service-account-key-file={self.folder}/{name}.pem" for name in keys]
        arguments += [f"--service-account-issuer={each}" for each in issuers or [self.url]]

        def is_ready():
            return self.admin.get("/readyz").is_success

        self.api_server.enter_context(started("kube-apiserver", arguments, self.folder, is_ready))

    def kubectl(self, *arguments):
        flags = {
            "server": self.url,
            "certificate-authority": self.folder / "ca.crt",
            "token": self.admins_token,
        }
        command = [program("kubectl"), *as_arguments(flags), *arguments]
        return subprocess.check_output(command, env={"HOME": str(self.folder)}, text=True)

    def token(self, account, audience=None, seconds=600):
        """Ask for a token as the kubelet does, for a service account that is made if need be."""
        accounts = "/api/v1/namespaces/batch/serviceaccounts"
        self.admin.post("/api/v1/namespaces", json={"metadata": {"name": "batch"}})
        self.admin.post(accounts, json={"metadata": {"name": account}})
        spec = {"audiences": [audience] if audience else [], "expirationSeconds": seconds}
        response = self.admin.post(f"{accounts}/{account}/token", json={"spec": spec})
        return response.raise_for_status().json()["status"]["token"]

    def enter_pod(self, monkeypatch):
        """Give this process the files and the variables of a new pod."""
        (self.folder / "token").write_text(self.token("api"))
        monkeypatch.setattr(_pod, "SERVICE_ACCOUNT", self.folder)
        monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
        monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(self.port))


def as_arguments(flags):
    return [f"--{name}={value}" for name, value in flags.items()]
