"""Certificate-bound tokens through a real Envoy, with the configuration that the docs give."""

import contextlib
import datetime
import socket
import ssl
import sys
import threading
import time
from hashlib import sha256
from pathlib import Path
from wsgiref.simple_server import make_server

import httpx
import pytest
import trustme
import werkzeug
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from examples.demo import servers
from machine_auth import wsgi
from machine_auth.binding import ClientCertificate
from tests.support.ports import free_port
from tests.support.proofs import hash_of
from tests.support.tokens import Signer

HEADER = "X-Forwarded-Client-Cert"
AUTHORITY, SIGNER = trustme.CA(), Signer()
WITH_NAMES = "subject: true, uri: true, dns: true"
CHANGES = {
    "as documented": {},
    "plain text": {"set_current_client_cert_details: {format: JSON}": ""},
    "text with names": {"format: JSON": WITH_NAMES},
    "appended text": {"format: JSON": WITH_NAMES, "SANITIZE_SET": "APPEND_FORWARD"},
    "appended json": {"JSON": f"JSON, {WITH_NAMES}", "SANITIZE_SET": "APPEND_FORWARD"},
}


class Caller:
    """Has a certificate that it made itself, with any names that it likes."""

    def __init__(self, *names, common_name="caller"):
        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
        day = datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(
            subject, subject, key.public_key(), 1, now - day, now + day
        )
        if names:
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        certificate = builder.sign(key, hashes.SHA256())
        self.der = certificate.public_bytes(serialization.Encoding.DER)
        self.pem = certificate.public_bytes(serialization.Encoding.PEM) + key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )


OWNER = Caller(x509.UniformResourceIdentifier("spiffe://shop/cron"), common_name="cron, nightly")
OWNERS_HASH = sha256(OWNER.der).hexdigest()
THIEVES = [
    None,
    Caller(),
    *(
        Caller(kind(name))
        for kind in (x509.UniformResourceIdentifier, x509.DNSName)
        for name in (
            f"a,Hash={OWNERS_HASH}",
            f"a;Hash={OWNERS_HASH}",
            f'a"]}},{{"hash":"{OWNERS_HASH}","uri":["b',
            'closes-a-quote"',
        )
    ),
]
FORGED_HEADERS = [
    {},
    {HEADER: f"Hash={OWNERS_HASH}"},
    {HEADER: f'Hash={OWNERS_HASH};URI="'},
    {HEADER: f'[{{"hash":"{OWNERS_HASH}"}}]'},
    {HEADER: f'[{{"hash":"{OWNERS_HASH}","uri":"]'},
    {HEADER.replace("-", "_"): f"Hash={OWNERS_HASH}"},
]


@pytest.fixture
def app_port():
    """On wsgiref, which takes an underscore in a header's name for a hyphen."""
    binding = ClientCertificate(header=HEADER)
    app = wsgi.MachineAuthMiddleware(werkzeug.Response("ok"), SIGNER.verifier(), binding=binding)
    with make_server("127.0.0.1", 0, app) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


def wait_until_listening(process, port):
    deadline = time.monotonic() + 60
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    pytest.fail("Envoy did not start")


@pytest.fixture(params=CHANGES)
def call(request, app_port, tmp_path):
    """Start Envoy, and return a function that sends the owner's token through it."""
    own, port = AUTHORITY.issue_cert("127.0.0.1"), free_port()
    own.cert_chain_pems[0].write_to_path(tmp_path / "server.pem")
    own.private_key_pem.write_to_path(tmp_path / "server.key")
    config = (servers.ROOT / "examples/envoy.yaml").read_text()
    here = {
        "port_value: 8000}": f"port_value: {app_port}}}",
        "0.0.0.0, port_value: 443": f"127.0.0.1, port_value: {port}",
        "/etc/envoy/tls": str(tmp_path),
    }
    for old, new in (CHANGES[request.param] | here).items():
        assert old in config
        config = config.replace(old, new)
    (tmp_path / "envoy.yaml").write_text(config)
    bearer = SIGNER.bearer(cnf={"x5t#S256": hash_of(OWNER.der)}, exp=4e9)

    def status_for(caller, headers):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        AUTHORITY.configure_trust(tls)
        if caller:
            (tmp_path / "caller.pem").write_bytes(caller.pem)
            tls.load_cert_chain(tmp_path / "caller.pem")
        url = f"https://127.0.0.1:{port}/"
        return httpx.get(url, verify=tls, headers=bearer | headers, timeout=60).status_code

    envoy = Path(sys.executable).with_name("envoy")
    flags = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]
    with servers.running([envoy, "-c", tmp_path / "envoy.yaml", *flags]) as process:
        wait_until_listening(process, port)
        yield status_for


def test_thief_cannot_pass_for_the_owner(call):
    assert call(OWNER, {}) == 200
    assert {call(thief, headers) for thief in THIEVES for headers in FORGED_HEADERS} == {401}


@pytest.mark.parametrize("call", ["appended json"], indirect=True)
def test_json_header_may_have_earlier_hops(call):
    assert call(OWNER, {HEADER: '[{"hash":"of an earlier hop"}]'}) == 200


@pytest.mark.parametrize("call", ["appended text"], indirect=True)
def test_text_header_with_an_earlier_hop_is_refused_with_a_hint(call, caplog):
    assert call(OWNER, {HEADER: "Hash=of an earlier hop"}) == 401
    assert "JSON format" in caplog.text
