import re
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest

from machine_auth import ConfigurationError
from machine_auth.issuer import LocalIssuer
from tests.support.tokens import ISSUER, Signer, outcome

LOCAL = LocalIssuer(ISSUER)


def decoded(token):
    key = jwt.PyJWKSet.from_dict(LOCAL.jwks())[jwt.get_unverified_header(token)["kid"]]
    return jwt.decode(token, key, ["RS256"], issuer=ISSUER)


def test_token_has_the_six_default_claims_and_pyjwt_accepts_it():
    claims = decoded(LOCAL.create_token("mch_cron", {"permissions": ["a"], "é": {"b": None}}))
    issued_at = claims.pop("iat")
    assert re.fullmatch("[0-9a-f]{20}", claims["jti"])
    assert claims.pop("jti") != decoded(LOCAL.create_token("mch_cron"))["jti"]
    assert claims == {
        "iss": ISSUER,
        "sub": "mch_cron",
        "exp": issued_at + 60,
        "nbf": issued_at - 5,
        "permissions": ["a"],
        "é": {"b": None},
    }


@pytest.mark.parametrize("skew", [0, 300])
def test_expiry_and_skew_can_be_set(skew):
    claims = decoded(LOCAL.create_token("mch_" + "a" * 92, None, 600, skew))
    assert (claims["exp"] - claims["iat"], claims["iat"] - claims["nbf"]) == (600, skew)


@pytest.mark.parametrize(
    ("arguments", "rule"),
    [
        *(({"machine_id": bad}, "start with mch_") for bad in ("user_1", "mch-a", "MCH_A", None)),
        *(({"machine_id": bad}, "lowercase") for bad in ("mch_", "mch_A", "mch_a-b", "mch_a\n")),
        ({"machine_id": "mch_" + "a" * 93}, "96 characters"),
        *(
            ({"claims": {name: 1}}, f"remove {name}")
            for name in ("iss", "sub", "iat", "nbf", "exp", "jti")
        ),
        *(({"claims": bad}, "keys are strings") for bad in ([], {1: 2})),
        *(({"claims": {"a": bad}}, "JSON values") for bad in ({1}, float("nan"), "\ud800")),
        *(({"expires_in_seconds": bad}, "expires_in_seconds") for bad in (0, -1, "60", True, 1e30)),
        *(({"allowed_clock_skew": bad}, "allowed_clock_skew") for bad in (-1, 301)),
    ],
)
def test_each_broken_rule_is_named(arguments, rule):
    with pytest.raises(ConfigurationError, match=rule):
        LOCAL.create_token(**{"machine_id": "mch_cron"} | arguments)


def test_jwks_has_clerks_members_and_nothing_private():
    assert LOCAL.jwks()["keys"][0].keys() == {"use", "kty", "kid", "alg", "n", "e"}


@pytest.mark.parametrize("has_file", [False, True])
def test_verifier_follows_rotation(tmp_path, has_file):
    key_file = tmp_path / "key.pem" if has_file else None
    issuer = LocalIssuer(ISSUER, key_file)
    verifier, old = issuer.verifier(audience="api"), issuer.create_token("mch_a", {"aud": "api"})
    assert outcome(verifier, old) == "ok"
    issuer.rotate_key()
    assert outcome(verifier, issuer.create_token("mch_a", {"aud": "api"})) == "ok"
    assert outcome(verifier, old) == "unknown_key"
    assert (LocalIssuer(ISSUER, key_file).jwks() == issuer.jwks()) is has_file


def test_issuers_that_start_at_once_share_one_private_pkcs8_file(tmp_path):
    key_file, together = tmp_path / "new" / "key.pem", threading.Barrier(6)

    def start(_):
        together.wait(20)
        return LocalIssuer(ISSUER, key_file).jwks()["keys"][0]["kid"]

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(start, range(6)))) == 1
    assert list(key_file.parent.iterdir()) == [key_file]
    assert stat.S_IMODE(key_file.stat().st_mode) == 0o600
    assert key_file.read_text().startswith("-----BEGIN PRIVATE KEY-----\n")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_stored_format_1_still_opens(tmp_path, encoding):
    """Written here by another library, so that a change to our writer cannot hide a break."""
    (tmp_path / "key.pem").write_text(Signer().private_pem(), encoding, newline="\r\n")
    published = LocalIssuer(ISSUER, tmp_path / "key.pem").jwks()["keys"][0]
    assert published["n"] == Signer().jwk()["n"]


@pytest.mark.parametrize(
    "content",
    ["", "junk", Signer().pem(), Signer("short").private_pem(), Signer(alg="ES256").private_pem()],
    ids=["empty", "junk", "public", "short", "ec"],
)
def test_unusable_key_file_is_never_overwritten(tmp_path, content):
    (tmp_path / "key.pem").write_text(content)
    with pytest.raises(ConfigurationError, match="not an unencrypted RSA private key"):
        LocalIssuer(ISSUER, tmp_path / "key.pem")
    assert (tmp_path / "key.pem").read_text() == content


def test_key_file_that_cannot_be_read_or_written_says_so(tmp_path):
    (tmp_path / "link").symlink_to("nowhere")
    (tmp_path / "file").touch()
    for path, problem in [("link", "read"), (".", "read"), ("file/key.pem", "written")]:
        with pytest.raises(ConfigurationError, match=f"cannot be {problem}"):
            LocalIssuer(ISSUER, tmp_path / path)
