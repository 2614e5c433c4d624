"""Keys are read as people paste them and as issuers publish them."""

import base64
import datetime
import json

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ed448
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from machine_auth import ConfigurationError, StaticKeys
from tests.support.http_server import reply
from tests.support.tokens import ABSENT, Signer, b64, outcome, refusal

SIGNER, OTHER = Signer(), Signer("other")
MODULUS = SIGNER.key.public_key().public_numbers().n.to_bytes(256)


def certificate(signer):
    name = x509.Name.from_rfc4514_string("CN=issuer")
    dates = datetime.datetime(2020, 1, 1), datetime.datetime(2040, 1, 1)
    builder = x509.CertificateBuilder(name, name, signer.key.public_key(), 1, *dates)
    return builder.sign(OTHER.key, hashes.SHA256()).public_bytes(Encoding.PEM).decode()


def body(pem):
    return "".join(pem.splitlines()[1:-1])


PASTINGS = {
    "plain": lambda pem: pem,
    "bytes": str.encode,
    "crlf": lambda pem: pem.replace("\n", "\r\n"),
    "one line": lambda pem: pem.replace("\n", ""),
    "spaces": lambda pem: pem.replace("\n", " "),
    "indented": lambda pem: pem.replace("\n", "\n    "),
    "literal newlines": lambda pem: pem.replace("\n", "\\r\\n"),
    "escaped twice": lambda pem: pem.replace("\n", "\\\\n"),
    "bom": lambda pem: pem.encode("utf-8-sig"),
    "decoded bom": lambda pem: "\ufeff" + pem,
    "utf-16": lambda pem: pem.encode("utf-16"),
    "utf-16 without a bom": lambda pem: pem.encode("utf-16-be"),
    "quoted": lambda pem: f'"{pem}"',
    "bare body": body,
    "base64 of it all": lambda pem: base64.encodebytes(pem.encode()),
}
pastings = pytest.mark.parametrize("paste", PASTINGS.values(), ids=list(PASTINGS))


def result_with(source, signer=SIGNER):
    return outcome(signer.verifier(keys=StaticKeys(source)), signer.token())


@pastings
@pytest.mark.parametrize("form", [Signer.pem, certificate])
@pytest.mark.parametrize("alg", ["RS256", "ES384", "EdDSA"])
def test_pasted_pem_works_under_any_kid(paste, form, alg):
    signer = Signer(alg=alg)
    assert result_with(paste(form(signer)), signer) == "ok"


@pastings
@pytest.mark.parametrize("form", [PrivateFormat.PKCS8, PrivateFormat.TraditionalOpenSSL])
def test_private_key_is_refused_by_name(paste, form):
    pem = Signer(alg="ES256").private_pem(form)
    with pytest.raises(ConfigurationError, match="private key") as caught:
        StaticKeys(paste(pem))
    assert body(pem)[50:70] not in str(caught.value)


@pytest.mark.parametrize("form", [Signer.pem, certificate])
def test_x5c_may_hold_pem(form):
    assert result_with({"x5c": [base64.b64encode(form(SIGNER).encode()).decode()]}) == "ok"


def test_pkcs1_pem_works():
    assert (
        result_with(SIGNER.key.public_key().public_bytes(Encoding.PEM, PublicFormat.PKCS1)) == "ok"
    )


def test_every_pem_key_counts_but_only_the_first_certificate_of_a_chain():
    assert result_with(OTHER.pem() + SIGNER.pem()) == "ok"
    assert result_with(certificate(SIGNER) + certificate(OTHER)) == "ok"
    assert result_with(certificate(OTHER) + certificate(SIGNER)) == "bad_signature"
    assert result_with(OTHER.pem() + certificate(OTHER) + certificate(SIGNER)) == "bad_signature"


@pytest.mark.parametrize("document", [SIGNER.jwk(), {"keys": [SIGNER.jwk()]}], ids=["jwk", "jwks"])
def test_jwk_and_jwks_work_as_dict_text_or_bytes(document):
    text = json.dumps(document)
    for source in (document, text, text.encode("utf-8-sig"), text.encode("utf-16")):
        assert result_with(source) == "ok"
    assert result_with(base64.b64encode(text.encode())) == "ok"


def openssh(alg):
    key = Signer(alg=alg).key.public_key()
    return key.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH) + b" cron@host\n"


FENCES = ["```json\n{}\n```", "\n~~~\r\n{}\r\n~~~\r\n"]
GOOGLES_MAP = {"kid-1": certificate(SIGNER), "kid-2": certificate(OTHER)}
ED448 = ed448.Ed448PrivateKey.generate().public_key()
ED448 = ED448.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def test_key_url_that_serves_googles_map_says_which_to_use(server):
    server.behaviour = reply(GOOGLES_MAP)
    assert "oauth2/v3/certs" in refusal(SIGNER.verifier(jwks_url=server.url), SIGNER.token()).hint


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("", "it is empty"),
        ("AAAA", "no RSA, EC or Ed25519"),
        ("// staging\n" + json.dumps(SIGNER.jwk()), "Expecting value at line 1, column 1"),
        ("{keys:[]}", "column 2; it has no double quotes"),
        (json.dumps([SIGNER.jwk()]), "not a JSON object"),
        ("keys/public.pem", "not the path"),
        (SIGNER.pem()[:200], "cut short"),
        (Signer("short").pem(), "1024 bits"),
        ("{not json", "not a JSON object"),
        ({"keys": []}, "empty"),
        ({"keys": {}}, "list"),
        (None, "NoneType"),
        *((openssh(alg), "OpenSSH public key") for alg in ("RS256", "ES256", "EdDSA")),
        ('\n\n {"keys": [\n  {"kty" "RSA"}]}', r"Expecting ':' delimiter at line 4, column 10"),
        ('{"keys": "'.encode("utf-16"), "line 1, column"),
        *((fence.format(json.dumps(SIGNER.jwk())), "Markdown fence") for fence in FENCES),
        *((form, "oauth2/v3/certs") for form in (GOOGLES_MAP, json.dumps(GOOGLES_MAP))),
        (ED448, "EdDSA means Ed25519 only"),
    ],
    ids=range(22),
)
def test_unusable_source_says_why(source, reason):
    with pytest.raises(ConfigurationError, match=reason):
        StaticKeys(source)


@pytest.mark.parametrize(
    "changes",
    [
        {"n": base64.b64encode(MODULUS).decode()},
        {"n": base64.urlsafe_b64encode(MODULUS).decode()},
        {"n": b64(b"\0" + MODULUS)},
        {"kid": None},
        {"kid": ABSENT},
        {"alg": ABSENT, "use": ABSENT, "key_ops": ABSENT},
        {"use": "jwt-svid"},
        {"key_ops": ["sign", "verify"]},
        {"x5c": ["junk"], "x5t": 7},
        {"n": ABSENT, "e": ABSENT, "x5c": [body(certificate(SIGNER))]},
        {"n": ABSENT, "e": ABSENT, "kty": ABSENT, "x5c": [body(certificate(SIGNER)), "issuer"]},
    ],
    ids=",".join,
)
def test_quirky_entry_works(changes):
    assert result_with({"keys": [SIGNER.jwk(**changes)]}) == "ok"


def test_duplicate_kids_are_all_tried():
    assert result_with({"keys": [OTHER.jwk(kid="main"), SIGNER.jwk()]}) == "ok"


@pytest.mark.parametrize(
    "entry",
    [
        {"kty": "oct", "k": "c2VjcmV0", "kid": "main"},
        SIGNER.algorithm.to_jwk(SIGNER.key, as_dict=True) | {"kid": "main", "key_ops": ["verify"]},
        *(SIGNER.jwk(**{member: "c2VjcmV0"}) for member in ("d", "p", "q", "dp", "dq", "qi")),
        SIGNER.jwk(use="enc"),
        SIGNER.jwk(key_ops=["encrypt"]),
        SIGNER.jwk(key_ops="verify"),
        SIGNER.jwk(alg="RSA-OAEP"),
        SIGNER.jwk(kty="AKP"),
        SIGNER.jwk(kid=7),
        SIGNER.jwk(n="!"),
        SIGNER.jwk(e=ABSENT),
        SIGNER.jwk(e="AQ"),
        SIGNER.jwk(n=b64((int.from_bytes(MODULUS) >> 1 | 1).to_bytes(256))),
        SIGNER.jwk(n=ABSENT, x5c=[]),
        Signer("short", kid="main").jwk(),
        Signer(alg="ES256").jwk(crv="secp256k1"),
        Signer(alg="ES256").jwk(y="AQ"),
        "text",
        None,
    ],
    ids=lambda entry: "",
)
def test_unusable_entry_is_skipped_and_logged(entry, caplog):
    keys = StaticKeys({"keys": [entry, OTHER.jwk()]})
    assert "skipped 1 of 2 keys" in caplog.text
    assert "c2VjcmV0" not in caplog.text
    assert outcome(SIGNER.verifier(keys=keys), OTHER.token()) == "ok"
    assert outcome(SIGNER.verifier(keys=keys), SIGNER.token()) == "unknown_key"
