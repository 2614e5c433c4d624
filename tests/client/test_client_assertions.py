"""A client that authenticates with a certificate, or with a JWT from its platform."""

import datetime
import hashlib
import itertools
import logging
import ssl
import time
import traceback
from urllib.parse import parse_qs

import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from machine_auth import ConfigurationError
from machine_auth.client import ClientCredentials, MachineTokenAuth, TokenRequestError
from tests.support.authlib_server import authorization_server
from tests.support.http_server import Server, reply
from tests.support.tokens import ISSUER, Signer, b64

GRANTED = {"access_token": "opaque", "token_type": "bearer", "expires_in": 100}
SIGNER, OTHER = Signer(), Signer("other")


def certificate_for(signer):
    name = x509.Name.from_rfc4514_string("CN=cron")
    now = datetime.datetime.now(datetime.UTC)
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=signer.key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now,
        not_valid_after=now + datetime.timedelta(days=1),
    ).sign(OTHER.key, hashes.SHA256())
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


CERTIFICATE, OTHER_CERTIFICATE = certificate_for(SIGNER), certificate_for(OTHER)


def thumbprint(certificate):
    return b64(hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate)).digest())


def assertions_sent(server):
    return [parse_qs(each.body.decode())["client_assertion"][0] for each in server.requests]


def failure_of(source, caplog):
    """Return the error, and everything that a user could see of it."""
    caplog.set_level(logging.DEBUG)
    with pytest.raises(TokenRequestError) as caught:
        MachineTokenAuth(source).token()
    return caught.value, "".join(traceback.format_exception(caught.value)) + caplog.text


@pytest.mark.parametrize("alg", ["RS256", "ES256"])
def test_assertion_with_a_certificate_is_accepted_by_authlib(alg):
    signer, issued = Signer(alg=alg), {}
    public_jwk = signer.algorithm.to_jwk(signer.key.public_key(), as_dict=True)
    with authorization_server(issued, public_jwk, "private_key_jwt") as url:
        source = ClientCredentials(
            "cron",
            token_url=f"{url}/token",
            scope="jobs:read",
            private_key=signer.private_pem(),
            certificate=certificate_for(signer),
        )
        assert [source(), source()] == list(issued)


@pytest.mark.parametrize(
    "pem",
    [
        CERTIFICATE,
        CERTIFICATE.encode(),
        CERTIFICATE.encode("utf-16"),
        '"' + CERTIFICATE.replace("\n", "\\n") + '"',
        CERTIFICATE.replace("\n", "\r\n"),
        CERTIFICATE + OTHER_CERTIFICATE,
        OTHER_CERTIFICATE + CERTIFICATE,
    ],
    ids=["text", "bytes", "utf-16", "one line", "crlf", "first of a chain", "last of a chain"],
)
def test_assertion_with_a_certificate_has_the_form_that_entra_asks_for(server, pem):
    server.behaviour = reply(GRANTED)
    ClientCredentials(
        "cron", token_url=server.url, private_key=SIGNER.private_pem(), certificate=pem
    )()
    (assertion,) = assertions_sent(server)
    header = {"alg": "PS256", "typ": "JWT", "x5t#S256": thumbprint(CERTIFICATE)}
    assert jwt.get_unverified_header(assertion) == header
    claims = jwt.decode(assertion, SIGNER.pem(), ["PS256"], audience=server.url, issuer="cron")
    assert sorted(claims) == ["aud", "exp", "iat", "iss", "jti", "nbf", "sub"]


def test_one_file_may_hold_both_the_key_and_the_certificate(server):
    server.behaviour = reply(GRANTED)
    both = "Bag Attributes\n" + CERTIFICATE + SIGNER.private_pem()
    ClientCredentials("cron", token_url=server.url, private_key=both, certificate=both)()
    (assertion,) = assertions_sent(server)
    assert jwt.get_unverified_header(assertion)["x5t#S256"] == thumbprint(CERTIFICATE)


def test_certificate_leaves_a_jwks_own_algorithm_and_the_key_id_as_they_are(server):
    server.behaviour = reply(GRANTED)
    jwk = SIGNER.algorithm.to_jwk(SIGNER.key, as_dict=True) | {"alg": "RS256"}
    ClientCredentials(
        "cron", token_url=server.url, private_key=jwk, key_id="k1", certificate=CERTIFICATE
    )()
    header = jwt.get_unverified_header(assertions_sent(server)[0])
    assert (header["alg"], header["kid"]) == ("RS256", "k1")
    assert header["x5t#S256"] == thumbprint(CERTIFICATE)


def test_rotating_token_file_is_read_for_each_request_to_authlib(tmp_path):
    token_file, issued = tmp_path / "token", {}
    with authorization_server(issued, SIGNER.jwk(), "private_key_jwt") as url:

        def rotate(jti):
            claims = {"iss": "cron", "sub": "cron", "aud": url, "exp": int(time.time()) + 60}
            token_file.write_text(jwt.encode(claims | {"jti": jti}, SIGNER.key, "RS256") + "\n")

        # The file does not exist yet, and is not needed until a token is.
        source = ClientCredentials(
            "cron", issuer=url, scope="jobs:read", client_assertion=token_file.read_text
        )
        rotate("first")
        first = source()
        with pytest.raises(TokenRequestError, match="invalid_client"):
            source()  # Authlib accepts each assertion once.
        rotate("second")
        assert [first, MachineTokenAuth(source).token()] == list(issued)


def test_supplied_assertion_is_sent_as_it_is_and_anew_when_a_dpop_nonce_is_asked_for(server):
    replies = iter(
        [
            reply({"error": "use_dpop_nonce"}, 400, DPoP_Nonce="n"),
            reply(GRANTED | {"token_type": "DPoP"}),
        ]
    )
    server.behaviour = lambda handler: next(replies)(handler)
    numbers = itertools.count(1)
    ClientCredentials(
        "cron", token_url=server.url, dpop=True, client_assertion=lambda: f"a.b.{next(numbers)}"
    )()
    assert assertions_sent(server) == ["a.b.1", "a.b.2"]
    assert server.requests[0].headers["Authorization"] is None
    assert parse_qs(server.requests[0].body.decode()) == {
        "grant_type": ["client_credentials"],
        "client_id": ["cron"],
        "client_assertion_type": ["urn:ietf:params:oauth:client-assertion-type:jwt-bearer"],
        "client_assertion": ["a.b.1"],
    }


def test_supplied_assertion_that_the_issuer_echoes_is_never_shown(server, caplog):
    assertion = SIGNER.token()
    server.behaviour = lambda handler: reply(
        {"error": assertion, "error_description": handler.body.decode()}, 400
    )(handler)
    source = ClientCredentials("a", token_url=server.url, client_assertion=lambda: assertion)
    error, shown = failure_of(source, caplog)
    assert "client_assertion=***" in str(error)
    assert [part for part in assertion.split(".") if part in shown + error.code] == []


SECRET = "hunter" + "2"


def fail():
    raise PermissionError(f"{SECRET} was refused")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (fail, "client_assertion raised PermissionError"),
        (lambda: None, "returned a NoneType"),
        (lambda: f"a.b.{SECRET}".encode(), "returned a bytes"),
        (lambda: "", "not a JWT"),
        (lambda: SECRET, "not a JWT"),
        (lambda: f"/run/{SECRET}/azure.identity.token", "not a JWT"),
        (lambda: f'{{"value": "a.b.{SECRET}"}}', "not a JWT"),
    ],
)
def test_function_that_gives_no_jwt_is_named_and_nothing_is_sent(server, caplog, function, message):
    source = ClientCredentials("a", token_url=server.url, client_assertion=function)
    error, shown = failure_of(source, caplog)
    assert message in str(error)
    assert (SECRET in shown, server.requests) == (False, [])


def test_assertion_may_come_from_another_source_whose_error_is_passed_on(server):
    server.behaviour = reply(GRANTED)
    with Server() as platform:
        first = ClientCredentials("a", SECRET, token_url=platform.url)
        second = ClientCredentials("a", token_url=server.url, client_assertion=first)
        platform.behaviour = reply(GRANTED | {"access_token": "a.b.c"})
        assert (second(), assertions_sent(server)) == ("opaque", ["a.b.c"])
        platform.behaviour = reply({"error": "slow_down"}, 429, Retry_After=10)
        with pytest.raises(TokenRequestError, match=r"client_assertion failed: .*slow_down") as got:
            second()
    assert got.value.retry_after == 10


async def async_function():
    return "a.b.c"


WITH_KEY = {"private_key": SIGNER.private_pem()}
WITH_FUNCTION = {"client_assertion": lambda: "a.b.c"}
UNREADABLE = ["", "hunter2.pem", 7, SIGNER.pem(), SIGNER.private_pem(), CERTIFICATE[:200]]
UNREADABLE += [ssl.PEM_cert_to_DER_cert(CERTIFICATE)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (WITH_KEY | {"certificate": OTHER_CERTIFICATE}, "does not match private_key"),
        (WITH_KEY | {"certificate": certificate_for(Signer(alg="ES256"))}, "does not match"),
        *((WITH_KEY | {"certificate": each}, "certificate must be") for each in UNREADABLE),
        ({"certificate": CERTIFICATE}, "exactly one of"),
        ({"client_secret": "hunter2", "certificate": CERTIFICATE}, "certificate can only"),
        (WITH_FUNCTION | {"certificate": CERTIFICATE}, "certificate can only"),
        (WITH_FUNCTION | {"key_id": "k1"}, "key_id can only"),
        (WITH_FUNCTION | WITH_KEY, "exactly one of"),
        (WITH_FUNCTION | {"client_secret": "hunter2"}, "exactly one of"),
        (WITH_FUNCTION | {"auth_method": "client_secret_post"}, "auth_method"),
        ({"client_assertion": "a.b.hunter2"}, "function that returns a JWT"),
        ({"client_assertion": async_function}, "not async"),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_unusable_option_is_named(options, message):
    with pytest.raises(ConfigurationError, match=message) as caught:
        ClientCredentials("a", issuer=ISSUER, **options)
    assert "hunter2" not in str(caught.value)
