"""What a pod knows of its Kubernetes cluster: the issuer, and how to fetch the issuer's keys."""

import contextlib
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx

from machine_auth._calls.http import Fetcher, Reply, SendRequest
from machine_auth._common.errors import ConfigurationError, InvalidTokenError, LoadError
from machine_auth._common.variables import from_environment
from machine_auth._core.parsing import json_object, unverified_claims
from machine_auth._keys.remote import ACCEPT, RemoteKeys

SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")

_KEYS_PATH = "/openid/v1/jwks"
_TIMEOUT = 5  # seconds, as for any key set
_ADVICE = (
    "pass issuer=, with the issuer that `kubectl get --raw /.well-known/openid-configuration` shows"
)


def is_in_pod() -> bool:
    """Tell whether Kubernetes has told this process where its API server is."""
    return from_environment("KUBERNETES_SERVICE_HOST") is not None


def cluster_issuer() -> str:
    """Return the `iss` of this pod's own token. The kubelet wrote it, so we take it on trust."""
    if not is_in_pod():
        raise ConfigurationError(
            f"this is not a Kubernetes pod, since KUBERNETES_SERVICE_HOST is not set: {_ADVICE}"
        )
    path = SERVICE_ACCOUNT / "token"
    try:
        issuer = unverified_claims(_read_token(path)).get("iss")
    except OSError as error:
        raise ConfigurationError(
            f"the pod's token at {path} cannot be read ({error.strerror}): "
            f"turn automountServiceAccountToken on, or {_ADVICE}"
        ) from None
    except InvalidTokenError:
        issuer = None
    if not issuer or not isinstance(issuer, str):
        raise ConfigurationError(f"the pod's token at {path} is not a JWT with an iss: {_ADVICE}")
    return issuer


def is_own_cluster(issuer: str) -> bool:
    """Tell whether this process runs in a pod of the cluster that has this issuer."""
    with contextlib.suppress(ConfigurationError):
        return cluster_issuer() == issuer
    return False


def api_server_keys() -> RemoteKeys:
    """Return the key set at this pod's API server."""
    if not is_in_pod():
        raise ConfigurationError(
            "own_cluster works only in a pod, and KUBERNETES_SERVICE_HOST is not set"
        )
    return RemoteKeys(_api_server_url() + _KEYS_PATH, client=APIServerClient(SERVICE_ACCOUNT))


@dataclass(frozen=True)
class KeysOfNewIssuer:
    """Fetches the API server's key set, but only if that server says that it is this issuer.

    After a cluster has changed its issuer, a pod's own token names the old one until it is renewed.
    A pickled verifier names this class.
    """

    issuer: str

    def __call__(self) -> Reply | None:
        """Return None for another cluster's issuer, or if that cannot be ruled out."""
        try:
            with APIServerClient(SERVICE_ACCOUNT) as client:
                fetcher = Fetcher(timeout=_TIMEOUT, headers=None, client=client, accept=ACCEPT)
                return fetcher.exchange(self._request)
        except (ConfigurationError, InvalidTokenError, LoadError):
            return None

    def _request(self, send: SendRequest) -> Reply | None:
        url = _api_server_url()
        metadata = send(httpx.URL(url + "/.well-known/openid-configuration"), None)
        if json_object("reply", metadata.body).get("issuer") != self.issuer:
            return None
        # The metadata's jwks_uri may be outside the cluster, where the pod's token must not go.
        return send(httpx.URL(url + _KEYS_PATH), None)


def _api_server_url() -> str:
    # The server's certificate need not hold kubernetes.default.svc, but it must hold this host.
    host = from_environment("KUBERNETES_SERVICE_HOST") or ""
    port = from_environment("KUBERNETES_SERVICE_PORT") or "443"
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    return f"https://{host}:{port}"


class APIServerClient(httpx.Client):
    """Trusts the cluster's CA alone, and authenticates as the pod's service account."""

    def __init__(self, service_account: Path) -> None:
        self._service_account = service_account
        try:
            tls = ssl.create_default_context(cafile=service_account / "ca.crt")
        except OSError as error:
            raise ConfigurationError(
                f"the cluster's CA at {service_account / 'ca.crt'} cannot be loaded "
                f"({error.strerror}): mount it there, or pass keys="
            ) from None
        # Trust the CA as kubectl does. Many clusters' CAs lack the extensions that Python asks for
        # since 3.13, and some are not roots, which Python refuses before 3.13. The chain, the dates
        # and the server's name are still checked.
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        # HTTPS_PROXY is for the way out of the cluster, and the API server is inside.
        super().__init__(verify=tls, auth=self._add_token, trust_env=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds only the folder's path, and never the token."""
        return APIServerClient, (self._service_account,)

    def _add_token(self, request: httpx.Request) -> httpx.Request:
        """The kubelet rotates the token, so it is read for each request."""
        request.headers["Authorization"] = f"Bearer {_read_token(self._service_account / 'token')}"
        return request


def _read_token(path: Path) -> str:
    return path.read_text(encoding="ascii", errors="replace").strip()
