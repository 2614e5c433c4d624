"""Proxy and CA variables work as usual, and a hint names the one that is at fault."""

import socket
import ssl
import sys

import pytest
import trustme

from machine_auth import RemoteKeys
from machine_auth.client import ClientCredentials, TokenRequestError
from machine_auth.introspection import OAuthIntrospection
from tests.support.http_server import Server, reply, stall
from tests.support.ports import free_port
from tests.support.tokens import ISSUER, outcome, refusal


@pytest.fixture
def proxy(signer, monkeypatch):
    with Server() as running:
        running.publish(signer)
        monkeypatch.setenv("HTTP_PROXY", running.url)
        yield running


@pytest.fixture
def direct(server, signer, monkeypatch):
    """A server to which every name and address leads, except the proxy's."""
    server.publish(signer)
    resolve = socket.getaddrinfo

    def to_server(host, port, *arguments, **options):
        port = port if host == "127.0.0.1" else server.server_port
        return resolve("127.0.0.1", port, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", to_server)
    return server


def verifier_at(url, signer, **options):
    return signer.verifier(keys=RemoteKeys(url, allow_http=True, **options))


def test_proxy_variables_apply_except_to_loopback(remote, proxy, signer):
    remote().prefetch()
    verifier_at("http://keys.test/jwks", signer).prefetch()
    assert [request.path for request in proxy.requests] == ["http://keys.test/jwks"]


@pytest.mark.parametrize(
    ("entry", "exempt", "proxied"),
    [
        ("keys.test", ["keys.test", "eu.keys.test:81"], ["mykeys.test"]),
        (" KEYS.test ", ["keys.test"], ["test"]),
        (".keys.test", ["eu.keys.test"], ["keys.test"]),
        ("*.keys.test", ["eu.keys.test"], ["keys.test"]),
        ("keys.test:81", ["keys.test:81"], ["keys.test"]),
        ("http://keys.test", ["keys.test"], ["eu.keys.test"]),
        ("https://keys.test", [], ["keys.test"]),
        ("all://*.keys.test", ["eu.keys.test"], ["keys.test"]),
        ("*", ["keys.test", "192.0.2.1"], []),
        ("192.0.2.1", ["192.0.2.1"], ["192.0.2.10"]),
        ("192.0.2.0/24", ["192.0.2.9"], ["198.51.100.9", "[2001:db8::1]", "keys.test"]),
        ("2001:db8::/32", ["[2001:db8::1]"], ["[3fff::1]", "192.0.2.1", "keys.test"]),
        ("[2001:db8::1]", ["[2001:db8:0::1]"], ["[2001:db8::2]", "keys.test"]),
        ("[2001:db8::1]:81", ["[2001:db8::1]:81"], ["[2001:db8::1]"]),
        ("[,<local>,a:b,,:", [], ["keys.test"]),
    ],
)
def test_no_proxy(proxy, direct, signer, monkeypatch, entry, exempt, proxied):
    monkeypatch.setenv("NO_PROXY", f"localhost,{entry}")
    for host in exempt + proxied:
        verifier_at(f"http://{host}/", signer).prefetch()
    assert [request.headers["Host"] for request in direct.requests] == exempt
    assert [request.headers["Host"] for request in proxy.requests] == proxied


def test_proxy_of_the_scheme_wins_and_no_other_need_be_usable(proxy, signer, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", proxy.url.replace("http://", "me:hunter2@"))
    monkeypatch.setenv("ALL_PROXY", "socks://127.0.0.1:1")
    verifier_at("http://keys.test/", signer).prefetch()
    assert proxy.requests[0].headers["Proxy-Authorization"] == "Basic bWU6aHVudGVyMg=="


def key_hint(signer):
    return refusal(signer.verifier(jwks_url=ISSUER), signer.token()).hint


def introspection_hint(signer):
    introspection = OAuthIntrospection("api", "secret", url=ISSUER)
    return refusal(signer.verifier(introspection=introspection), "opaque").hint


def callers_message(signer):
    with pytest.raises(TokenRequestError) as caught:
        ClientCredentials("cron", "secret", token_url=ISSUER)()
    return str(caught.value)


@pytest.mark.parametrize("hint_of", [key_hint, introspection_hint, callers_message])
@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("ALL_PROXY", "socks://me:hunter2@127.0.0.1:{}", "not a proxy URL"),
        ("ALL_PROXY", "socks5://me:hunter2@127.0.0.1:{}", "httpx[socks]"),
        ("HTTPS_PROXY", '"http://me:hunter2@127.0.0.1:{}"', "not a proxy URL"),
        ("HTTPS_PROXY", "http://me:hunter2/x@127.0.0.1:{}", "not a proxy URL"),
        ("https_proxy", "http://me:hunter2@127.0.0.1:{}", "ConnectError"),
        ("SSL_CERT_FILE", "/no/such/ca.pem", "/no/such/ca.pem"),
        ("SSL_CERT_FILE", __file__, "no CA can be loaded"),
    ],
    ids=["scheme", "socks", "quotes", "slash", "down", "no file", "no PEM"],
)
def test_hint_names_the_variable_and_no_password(
    signer, monkeypatch, caplog, hint_of, variable, value, cause
):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv(variable, value.format(free_port()))
    hint = hint_of(signer)
    assert (variable in hint, cause in hint) == (True, True)
    assert "hunter2" not in hint + caplog.text


@pytest.mark.parametrize(("behaviour", "cause"), [(reply(status=407), "407"), (stall, "timed out")])
def test_proxy_that_refuses_or_stalls_is_named(proxy, signer, time_limits, behaviour, cause):
    proxy.behaviour = behaviour
    verifier = verifier_at("http://keys.test/", signer, timeout=0.2 if behaviour is stall else 30)
    with time_limits.enforced(up_to=0.2):
        hint = refusal(verifier, signer.token()).hint
    assert ("HTTP_PROXY" in hint, cause in hint) == (True, True)


def test_plain_http_needs_no_ca_file(remote, signer, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", "/no/such/ca.pem")
    assert outcome(remote(), signer.token()) == "ok"


def test_private_ca_is_trusted_through_ssl_cert_file(signer, monkeypatch, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    monkeypatch.delenv("SSL_CERT_DIR", raising=False)
    with Server(tls) as server:
        server.publish(signer)
        assert "set SSL_CERT_FILE" in refusal(verifier_at(server.url, signer), signer.token()).hint
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
        hint = refusal(verifier_at(server.url, signer), signer.token()).hint
        assert "Only the CAs in SSL_CERT_FILE" in hint
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        assert outcome(verifier_at(server.url, signer), signer.token()) == "ok"
