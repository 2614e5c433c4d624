import base64

import pytest

from machine_auth import ConfigurationError, RemoteKeys, StaticKeys, Verifier
from machine_auth.revocation import MemoryRevocations
from tests.support.tokens import ISSUER, Signer, outcome


def publishable_key(host=b"issuer.test$", kind="test"):
    return f"pk_{kind}_{base64.b64encode(host).decode().rstrip('=')}"


async def async_check(identity):
    return True


@pytest.mark.parametrize(
    ("options", "named"),
    [
        *(({"issuer": bad}, "issuer") for bad in ("", None, ISSUER + "\n", "issuer.test")),
        ({"issuer": "http://issuer.test"}, "plain http"),
        *(({"audience": bad}, "audience") for bad in ([], "", [""], 7, b"api", {"a": 1})),
        ({"verify_audience": None}, "verify_audience"),
        *(({"subject_prefixes": bad}, "subject_prefixes") for bad in ([], "", ["a", ""], None)),
        *(
            ({"jwks_url": bad}, "jwks_url")
            for bad in ("http://10.0.0.1/k", "ftp://a/k", "https://[")
        ),
        ({"jwks_url": "http://127.0.0.1.example.com/k"}, "plain http"),
        ({"jwks_url": "https://user:hunter2@issuer.test/k"}, "credentials"),
        ({"jwks_url": ISSUER, "keys": RemoteKeys(ISSUER)}, "jwks_url and keys"),
        ({"keys": "-----BEGIN"}, "StaticKeys"),
        ({"keys": RemoteKeys.discover("https://other.test")}, "belongs to the issuer"),
        *(({"algorithms": bad}, "algorithms") for bad in ("HS256", ["RS256", "none"], [])),
        *(({"leeway": bad}, "leeway") for bad in (-1, "5", True, float("nan"), float("inf"))),
        ({"leeway": 1801, "revocations": MemoryRevocations()}, "leeway"),
        ({"max_lifetime": 0}, "max_lifetime"),
        *(({"permissions_claim": bad}, "permissions_claim") for bad in ("", ())),
        *(({"grants": bad}, "grants") for bad in (["a"], {"mch_a": 1}, {"": ["a"]})),
        *(({"check": bad}, "check") for bad in (True, async_check)),
        ({"revocations": "redis://localhost"}, "revocations"),
        *(({"token_cache_size": bad}, "token_cache_size") for bad in (-1, 1.5, True)),
        ({"max_token_size": 0}, "max_token_size"),
        ({"clock": 5}, "clock"),
    ],
)
def test_unusable_option_is_named(options, named):
    with pytest.raises(ConfigurationError, match=named) as caught:
        Verifier(**{"issuer": ISSUER} | options)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "127.8.0.1", "[::1]"])
def test_plain_http_is_allowed_on_loopback(host):
    assert Verifier(f"http://{host}:1").stats().keys.fetches == 0


@pytest.mark.parametrize("ending", ["", "/"])
def test_default_key_url_lies_below_the_issuer_and_waits_for_first_use(server, ending):
    signer = Signer(issuer=f"{server.url}/tenant{ending}")
    server.publish(signer)
    verifier = Verifier(signer.issuer)
    assert server.requests == []
    assert outcome(verifier, signer.token()) == "ok"
    assert [request.path for request in server.requests] == ["/tenant/.well-known/jwks.json"]


@pytest.mark.parametrize("host", ["a.test", "ab.test", "abc.test"])
def test_from_clerk_decodes_the_issuer(host):
    signer = Signer(issuer=f"https://{host}")
    key = publishable_key(f"{host}$".encode(), "live")
    assert outcome(Verifier.from_clerk(key, keys=StaticKeys(signer.pem())), signer.token()) == "ok"


@pytest.mark.parametrize(
    "key",
    [
        "sk_test_hunter2",
        "pk_test_",
        "pk_test_a",
        None,
        *map(publishable_key, [b"a.test", b"a@b/$"]),
    ],
)
def test_bad_publishable_key_is_refused_unseen(key):
    with pytest.raises(ConfigurationError, match="pk_test_") as caught:
        Verifier.from_clerk(key)
    assert "hunter2" not in str(caught.value)


def test_from_env_reads_untidy_values(monkeypatch, server):
    signer = Signer()
    server.publish(signer)
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", f' "{ISSUER}"\r\n')
    monkeypatch.setenv("MACHINE_AUTH_JWKS_URL", f"'{server.url}'")
    monkeypatch.setenv("MACHINE_AUTH_AUDIENCE", "web, api,")
    monkeypatch.setenv("MACHINE_AUTH_SUBJECT_PREFIXES", '"svc:", "bot:"')
    monkeypatch.setenv("CLERK_PUBLISHABLE_KEY", "not read when there is an issuer")
    monkeypatch.setenv("CLERK_JWT_KEY", '""')
    assert outcome(Verifier.from_env(), signer.token(sub="bot:a", aud="api")) == "ok"
    assert outcome(Verifier.from_env(), signer.token(aud="api")) == "not_a_machine"
    assert outcome(Verifier.from_env(audience="x"), signer.token(aud="api")) == "wrong_audience"


@pytest.mark.parametrize("variable", ["CLERK_PUBLISHABLE_KEY", "NEXT_PUBLIC_CLERK_PUBLISHABLE_KEY"])
def test_from_env_falls_back_on_clerk(monkeypatch, variable):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", "")
    monkeypatch.setenv(variable, publishable_key())
    monkeypatch.setenv("CLERK_JWT_KEY", Signer().pem().replace("\n", "\\n"))
    assert outcome(Verifier.from_env(), Signer().token()) == "ok"


@pytest.mark.parametrize(
    ("variables", "named"),
    [
        ({}, "MACHINE_AUTH_ISSUER"),
        ({"CLERK_PUBLISHABLE_KEY": "junk"}, "CLERK_PUBLISHABLE_KEY"),
        ({"MACHINE_AUTH_ISSUER": ISSUER, "CLERK_JWT_KEY": "junk"}, "CLERK_JWT_KEY"),
        ({"MACHINE_AUTH_ISSUER": ISSUER, "MACHINE_AUTH_SUBJECT_PREFIXES": ","}, "subject_prefixes"),
        (
            {"MACHINE_AUTH_ISSUER": ISSUER, "CLERK_JWT_KEY": "a", "MACHINE_AUTH_JWKS_URL": "b"},
            "both",
        ),
    ],
)
def test_from_env_names_what_is_wrong(monkeypatch, variables, named):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ConfigurationError, match=named):
        Verifier.from_env()
