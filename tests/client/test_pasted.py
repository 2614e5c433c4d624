"""Secrets, names, tokens and keys, as editors, shells and secret stores leave them."""

import base64
import json
from urllib.parse import unquote_plus

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import x25519

from machine_auth import ConfigurationError
from machine_auth.client import (
    ClerkTokens,
    ClientCredentials,
    JWTBearer,
    MachineTokenAuth,
    Token,
    TokenExchange,
    TokenRequestError,
)
from tests.client.test_client_assertions import (
    CERTIFICATE,
    GRANTED,
    SIGNER,
    assertions_sent,
    failure_of,
    thumbprint,
)
from tests.client.test_client_credentials import pem_of, private_jwk
from tests.client.test_grants import forms_sent
from tests.keys.test_import import PASTINGS, pastings
from tests.pickling.test_responses import answer_in_turn
from tests.support.authlib_server import SECRETS, authorization_server
from tests.support.http_server import reply
from tests.support.tokens import ISSUER, Signer

SECRET = "hunter" + "2hunter"


def in_base64(text):
    return base64.encodebytes(text.encode()).decode()


AROUND_A_NAME = {
    "quotes": '"{}"'.format,
    "single quotes": "'{}'".format,
    "curly quotes": "\u201c{}\u201d".format,
    "bom and line end": "\ufeff{}\r\n".format,
    "bom read as Windows-1252": lambda text: text.encode("utf-8-sig").decode("cp1252"),
    "utf-16 read as Windows-1252": lambda text: text.encode("utf-16").decode("cp1252"),
    "zero-width space": "{}\u200b".format,
}
AROUND_A_TOKEN = AROUND_A_NAME | {
    "scheme": "Bearer {}".format,
    "header": '"Authorization: bearer {}"\n'.format,
    "escaped line end": '"{}\\r\\n"'.format,
    "base64": lambda token: in_base64(token + "\n"),
}
around_a_token = pytest.mark.parametrize("paste", AROUND_A_TOKEN.values(), ids=list(AROUND_A_TOKEN))
READERS = {
    "source": lambda function, url: function,
    "subject_token": lambda function, url: TokenExchange(function, token_url=url),
    "assertion": lambda function, url: JWTBearer(function, token_url=url),
    "client_assertion": lambda function, url: ClientCredentials(
        client_assertion=function, token_url=url
    ),
    "client_secret": lambda function, url: ClientCredentials("cron", function, token_url=url),
}


@pytest.fixture(autouse=True)
def _issuer_grants_a_token(server):
    server.behaviour = reply(GRANTED | {"token": "minted"})


@around_a_token
def test_jwt_is_read_wherever_a_function_gives_one(server, paste):
    token = SIGNER.token()
    assert MachineTokenAuth(lambda: paste(token)).token() == token
    for field in ("subject_token", "assertion", "client_assertion"):
        READERS[field](lambda: paste(token), server.url)()
        assert forms_sent(server)[-1][field] == token


@around_a_token
def test_clerks_secret_is_read(server, paste):
    ClerkTokens(paste("ak_secret"), api_url=server.url)()
    assert server.requests[0].headers["Authorization"] == "Bearer ak_secret"


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *((empty, "that file is empty") for empty in (b"", b"\r\n", b"\xef\xbb\xbf", b'""')),
        (f"a.b.{SECRET}".encode("utf-16"), "save that as UTF-8"),
    ],
    ids=["empty", "line end", "bom", "quotes", "utf-16"],
)
def test_file_that_cannot_be_used_is_named(server, tmp_path, caplog, reader, content, cause):
    file = tmp_path / "file"
    file.write_bytes(content)
    error, shown = failure_of(READERS[reader](lambda: file.read_text("utf-8"), server.url), caplog)
    assert (reader in str(error), cause in str(error)) == (True, True)
    assert (SECRET in shown, server.requests) == (False, [])


@pytest.mark.parametrize("text", [f"a.b.c\n{SECRET}", in_base64(SECRET), f"Bearer {SECRET}"])
def test_text_that_is_more_or_other_than_a_jwt_is_never_sent(server, text):
    with pytest.raises(TokenRequestError, match="not a JWT"):
        JWTBearer(lambda: text, token_url=server.url)()
    assert server.requests == []


@pytest.mark.parametrize(
    ("given", "sent", "named"),
    [
        (f"Bearer {SECRET}", SECRET, None),
        (in_base64(SECRET), in_base64(SECRET).strip(), "base64"),
        (SECRET + "\\n", SECRET + "\\n", "escaped line break"),
    ],
    ids=["scheme", "base64", "escaped line end"],
)
def test_opaque_subject_token_keeps_whatever_may_be_part_of_it(server, given, sent, named):
    server.behaviour = reply({"error": "invalid_request"}, 400)
    with pytest.raises(TokenRequestError) as caught:
        TokenExchange(lambda: given, subject_token_type="access_token", token_url=server.url)()
    assert forms_sent(server)[0]["subject_token"] == sent
    _, _, advice = str(caught.value).partition("Check subject_token")
    assert named in advice if named else not advice


def test_opaque_token_on_two_lines_is_not_decoded(server):
    with pytest.raises(TokenRequestError, match="not a token"):
        TokenExchange(lambda: "YWJj\nZGVm", subject_token_type="saml2", token_url=server.url)()
    assert server.requests == []


def test_any_white_space_around_a_sources_jwt_is_dropped():
    token = SIGNER.token()
    assert MachineTokenAuth(lambda: f"\u2003{token}\f").token() == token


def test_secret_that_is_not_utf8_stays_out_of_the_error(server):
    source = ClientCredentials("cron", lambda: SECRET + "\udcff", token_url=server.url)
    with pytest.raises(TokenRequestError, match=r"client_secret .* not UTF-8") as caught:
        MachineTokenAuth(source).token()
    assert SECRET not in repr((caught.value, caught.value.__cause__))


@pytest.mark.parametrize("value", ["Bearer opaque", "\ufeffopaque"])
def test_own_token_that_no_header_can_hold_says_what_to_look_for(value):
    with pytest.raises(TokenRequestError, match=r"after Bearer, .* byte order mark"):
        MachineTokenAuth(lambda: Token(value, 60)).token()


@pytest.mark.parametrize("paste", AROUND_A_NAME.values(), ids=list(AROUND_A_NAME))
def test_names_and_urls_are_read(server, paste):
    names = {"client_id": "cron", "scope": "a b", "audience": "api", "resource": "https://api"}
    others = {"issuer": ISSUER, "token_url": server.url, "key_id": "k1"}
    pasted = {name: paste(value) for name, value in (names | others).items()}
    ClientCredentials(private_key=SIGNER.private_pem(), **pasted)()
    (form,) = forms_sent(server)
    assert {name: form[name] for name in names} == names
    assertion = form["client_assertion"]
    assert jwt.decode(assertion, SIGNER.pem(), ["RS256"], audience=ISSUER)["sub"] == "cron"
    assert jwt.get_unverified_header(assertion)["kid"] == "k1"


@pytest.mark.parametrize(
    ("scope", "sent"),
    [
        ('"a" "b"', "a b"),
        (['"a', 'b"'], "a b"),
        (["\ufeffa", "'b'"], "a b"),
        ("a owner='ann'", "a owner='ann'"),
        ("'a' 'b'", "a b"),
        ('a owner="ann" b', 'a owner="ann" b'),
        ("a\nowner='ann'", "a owner='ann'"),
        ("\"a owner='ann'\"", "a owner='ann'"),
        ("'tis", "'tis"),
    ],
)
def test_scope_loses_only_the_quotes_around_it(server, scope, sent):
    ClientCredentials("cron", SECRET, token_url=server.url, scope=scope)()
    assert forms_sent(server)[0]["scope"] == sent


SUSPECT_SECRETS = [
    ('"{}"'.format, "quote"),
    ("'{}'".format, "quote"),
    ("\ufeff{}".format, "byte order mark"),
    (lambda text: text.encode("utf-16-le").decode(), "UTF-16"),
    ("{}\u200b".format, "invisible character"),
    ("Bearer {}".format, "Bearer"),
    ("{}\\n".format, "escaped line break"),
    (lambda text: in_base64(text + "\n").strip(), "base64"),
]


@pytest.mark.parametrize("is_function", [False, True], ids=["text", "function"])
@pytest.mark.parametrize(("paste", "named"), SUSPECT_SECRETS)
def test_odd_secret_is_sent_as_it_is_and_suspected_if_refused(
    server, caplog, paste, named, is_function
):
    secret = paste(SECRET)
    echo = reply({"error": "invalid_client", "error_description": json.dumps(secret)}, 400)
    answer_in_turn(server, reply(GRANTED), reply({"error": "invalid_scope"}, 400), echo)
    given = (lambda: secret) if is_function else secret
    source = ClientCredentials("cron", given, token_url=server.url)
    assert source() == "opaque"
    basic = base64.b64decode(server.requests[0].headers["Authorization"][6:])
    assert unquote_plus(basic.decode()) == f"cron:{secret}"
    with pytest.raises(TokenRequestError, match=r"invalid_scope$"):
        source()
    error, shown = failure_of(source, caplog)
    assert named in str(error).partition("Check client_secret")[2]
    assert SECRET not in shown


def test_quotes_alone_do_not_suggest_another_auth_method():
    with authorization_server({}) as url, pytest.raises(TokenRequestError) as caught:
        ClientCredentials("cron", f'"{SECRET}"', issuer=url)()
    assert ("quote" in str(caught.value), "auth_method" in str(caught.value)) == (True, False)


@pytest.mark.parametrize("secret", [SECRET, base64.b64encode(bytes(range(200, 230))).decode()])
def test_ordinary_secret_is_not_suspected(server, secret):
    server.behaviour = reply(status=401)
    with pytest.raises(TokenRequestError) as caught:
        ClientCredentials("cron", secret, token_url=server.url)()
    assert "Check" not in str(caught.value)


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_secret_file_may_rotate(tmp_path, method):
    file, issued = tmp_path / "secret", {}
    with authorization_server(issued, SIGNER.jwk(), method) as url:
        # The file does not exist yet, and is not needed until a token is.
        source = ClientCredentials(
            "cron", file.read_text, issuer=url, scope="a", auth_method=method
        )
        file.write_text("withdrawn\n")
        with pytest.raises(TokenRequestError, match="invalid_client"):
            source()
        file.write_text(SECRETS["cron"] + "\n")
        assert [MachineTokenAuth(source).token()] == list(issued)


@pastings
@pytest.mark.parametrize(
    ("alg", "form"), [("RS256", "TraditionalOpenSSL"), ("ES256", "PKCS8"), ("EdDSA", "PKCS8")]
)
def test_private_key_is_read_in_every_form_in_which_a_public_key_is(server, paste, alg, form):
    signer = Signer(alg=alg)
    key = paste(signer.private_pem(getattr(serialization.PrivateFormat, form)))
    ClientCredentials("cron", private_key=key, token_url=server.url)()
    assert jwt.decode(*assertions_sent(server), signer.pem(), [alg], audience=server.url)


@pastings
def test_certificate_is_read_in_those_forms_too(server, paste):
    options = {"private_key": SIGNER.private_pem(), "certificate": paste(CERTIFICATE)}
    ClientCredentials("cron", token_url=server.url, **options)()
    header = jwt.get_unverified_header(*assertions_sent(server))
    assert header["x5t#S256"] == thumbprint(CERTIFICATE)


@pytest.mark.parametrize(
    "key",
    [
        in_base64(json.dumps(private_jwk(SIGNER))),
        f"\ufeff'{json.dumps(private_jwk(SIGNER))}'",
        "friendlyName: {1234}\n" + SIGNER.private_pem(),
        SIGNER.private_pem().replace("-\n", "-\nkey-id: k1\n\n", 1),
        SIGNER.private_pem().replace("-\n", "-\nkey-id: k1\n\n", 1).replace("\n", "\\n"),
    ],
    ids=["jwk in base64", "jwk in quotes", "lines above a pem", "pem with a header", "escaped"],
)
def test_private_key_in_other_forms(server, key):
    ClientCredentials("cron", private_key=key, token_url=server.url)()
    assert jwt.decode(*assertions_sent(server), SIGNER.pem(), ["RS256"], audience=server.url)


UNUSABLE_KEYS = {
    "it is empty": "\ufeff\n",
    "cut short": SIGNER.private_pem()[:300],
    "only a public key": PASTINGS["base64 of it all"](SIGNER.pem()),
    "it is a public key": SIGNER.jwk(),
    "is not base64": "\\" * 1_000_000,  # This would take hours if the reading were quadratic.
    "it is encrypted": pem_of(SIGNER.key, serialization.BestAvailableEncryption(b"password")),
    "OpenSSH": SIGNER.private_pem(serialization.PrivateFormat.OpenSSH),
    "another type": pem_of(x25519.X25519PrivateKey.generate(), serialization.NoEncryption()),
    "line 2, column 1": f'{{"d": "{SECRET}"\n"kty": "RSA"}}',
    "column 2; it has no double quotes": f"{{d:{SECRET}}}",
}


@pytest.mark.parametrize("cause", UNUSABLE_KEYS)
def test_unusable_private_key_says_why(cause):
    with pytest.raises(ConfigurationError, match=cause) as caught:
        ClientCredentials("cron", private_key=UNUSABLE_KEYS[cause], issuer=ISSUER)
    assert (SECRET in str(caught.value), "MII" in str(caught.value)) == (False, False)


def test_reply_that_is_not_json_says_where(server):
    server.behaviour = reply(f'{{"access_token": "{SECRET}",\n oops}}'.encode())
    for source in (
        ClientCredentials("cron", "s", token_url=server.url),
        ClerkTokens("ak_1", api_url=server.url),
    ):
        with pytest.raises(TokenRequestError, match=r"not JSON \(.* line 2, column 2\)") as caught:
            source()
        assert SECRET not in str(caught.value)
