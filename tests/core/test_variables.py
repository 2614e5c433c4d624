"""A variable that is set takes effect, stops the start, or is named in a warning."""

import re
import subprocess
import sys

import pytest
from django.test import override_settings

from examples.demo.servers import ROOT
from machine_auth import ConfigurationError, Verifier
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.client import ClerkTokens
from machine_auth.django import get_verifier
from machine_auth.revocation import MemoryRevocations, RedisRevocations
from tests.support.apps import BUILDERS, Service
from tests.support.docs import PAGES
from tests.support.http_server import reply
from tests.support.tokens import ABSENT, ISSUER, LATER, Signer, outcome


@pytest.fixture(autouse=True)
def _issuer_and_key_are_set(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)
    monkeypatch.setenv("CLERK_JWT_KEY", Signer().pem())


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    """A process remembers which variables it has applied or named. Call this to start afresh."""

    def forget():
        monkeypatch.setattr("machine_auth._environment._accounted_for", set())

    forget()
    return forget


def test_lifetime_and_grants_are_limited(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_MAX_LIFETIME", ' "300"\n')
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", """'{"mch_cron": ["a", "b"], "mch_api": "c"}'""")
    verifier = Verifier.from_env()
    assert outcome(verifier, Signer().token(exp=LATER)) == "lifetime_too_long"
    for machine_id, held in {"mch_cron": {"a"}, "mch_api": {"c"}, "mch_other": set()}.items():
        token = Signer().token(sub=machine_id, permissions=["a", "c"])
        assert verifier.verify(token).permissions == held


def test_empty_object_grants_nothing(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", "{}")
    assert Verifier.from_env().verify(Signer().token(permissions="a")).permissions == set()


def test_option_takes_the_place_of_its_variable(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_MAX_LIFETIME", "not read")
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", "not read")
    verifier = Verifier.from_env(max_lifetime=None, grants=None)
    assert verifier.verify(Signer().token(exp=LATER, permissions="a")).permissions == {"a"}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("MACHINE_AUTH_MAX_LIFETIME", ["5m", "0", "-1", "nan", "inf"]),
        ("MACHINE_AUTH_GRANTS", ["null", "[]", "{a: b}", '{"a": null}', '{"a": [1]}', "[" * 10**5]),
    ],
    ids=["lifetime", "grants"],
)
def test_unusable_value_is_refused_by_the_variables_name(monkeypatch, name, values):
    for value in values:
        monkeypatch.setenv(name, value)
        with pytest.raises(ConfigurationError, match=name):
            Verifier.from_env()


def test_variable_that_nothing_reads_is_named_without_its_value(monkeypatch, caplog):
    monkeypatch.setenv("MACHINE_AUTH_GRANT\n", "hunter2")
    monkeypatch.setenv("MACHINE_AUTH_EMPTY", "")
    Verifier.from_env()
    assert [(each.levelname, each.message) for each in caplog.records] == [
        ("WARNING", "'MACHINE_AUTH_GRANT\\n' is set, but machine_auth reads no such variable")
    ]


def test_no_documented_variable_is_called_unknown(monkeypatch, caplog):
    names = set(re.findall(r"MACHINE_AUTH_[A-Z_]+", PAGES["configuration"].read_text()))
    assert len(names) > 10
    for name in names:
        monkeypatch.setenv(name, "60")
    Verifier.from_env(
        registry=None,
        issuer=ISSUER,
        jwks_url=None,
        grants=None,
        introspection=None,
        revocations=None,
    )
    assert caplog.records == []


def test_grants_that_are_not_json_say_where(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", "{mch_cron:[a]}")
    with pytest.raises(ConfigurationError, match="line 1, column 2; it has no double quotes"):
        Verifier.from_env(issuer="https://issuer.test")


GRANTS = '{"mch_cron": ["a"]}'


def held(verifier):
    return verifier.verify(Signer().token(permissions=["a", "admin"])).permissions


@pytest.mark.parametrize("spelling", ["\ufeff{}", " {}", "{} ", "{}\t", "\u200b{}", "{}\u00a0"])
def test_name_that_only_looks_right_applies(monkeypatch, caplog, spelling):
    monkeypatch.setenv(spelling.format("MACHINE_AUTH_GRANTS"), GRANTS)
    assert (held(Verifier.from_env()), caplog.messages) == ({"a"}, [])


@pytest.mark.parametrize(
    "name",
    [
        "machine_auth_grants",
        "MACHINE_AUTH_Grants",
        "MACHINE-AUTH-GRANTS",
        "MACHINEAUTH_GRANTS",
        "MACHINE_AUTH__GRANTS",
        "MACHINE_AUTH_ GRANTS",
        "export MACHINE_AUTH_GRANTS",
        "\u00ef\u00bb\u00bfMACHINE_AUTH_GRANTS",  # a byte order mark that was read as Latin-1
        "\ufeffMACHINE_AUTH_GRANT",
        "machine_auth_grant",
    ],
)
def test_other_spelling_is_named_once_and_without_its_value(monkeypatch, caplog, name):
    monkeypatch.setenv(name, "hunter2")
    Verifier.from_env()
    (message,) = caplog.messages
    assert message.startswith(f"{name!a} is set, but")
    assert "hunter2" not in message


def test_value_that_has_become_part_of_a_name_is_not_shown(monkeypatch, caplog):
    monkeypatch.setenv("MACHINE_AUTH_REDIS_URL: redis://:hunter2@127.0.0.1?db", "1")
    Verifier.from_env()
    assert caplog.messages == [
        "'MACHINE_AUTH_REDIS_URL...' is set, but machine_auth reads no such variable"
    ]


def test_exact_name_wins_and_the_other_is_named(monkeypatch, caplog):
    monkeypatch.setenv(" MACHINE_AUTH_GRANTS", "{}")
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", GRANTS)
    assert held(Verifier.from_env()) == {"a"}
    assert "' MACHINE_AUTH_GRANTS' is set" in caplog.text


def test_other_programs_variables_draw_no_warning(monkeypatch, caplog):
    for name in ("MACHINE_AUTHOR", "MY_MACHINE_AUTH_GRANTS", "CLERK_WEBHOOK_SECRET"):
        monkeypatch.setenv(name, "a # b")
    Verifier.from_env()
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("value", "audience", "has_comment"),
    [
        ("api # hunter2", "api", True),
        ('"api"\t#hunter2, it\'s "quoted"\r\n', "api", True),
        ("# hunter2", ABSENT, True),
        ("#", ABSENT, True),
        ("api#1", "api#1", False),
        ("#api", "#api", False),
        ("'api #1'", "api #1", False),
    ],
)
def test_comment_is_not_part_of_the_value(monkeypatch, caplog, value, audience, has_comment):
    monkeypatch.setenv("MACHINE_AUTH_AUDIENCE", value)
    assert outcome(Verifier.from_env(), Signer().token(aud=audience)) == "ok"
    assert ("MACHINE_AUTH_AUDIENCE has a # comment" in caplog.text) == has_comment
    assert "hunter2" not in caplog.text


def test_grants_keep_a_hash_within_their_json(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", '{"mch_cron": ["a", "b #2"]}  # for cron')
    assert held(Verifier.from_env()) == {"a"}


def test_machine_that_is_listed_twice_draws_a_warning(monkeypatch, caplog):
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", '{"mch_cron": [], "mch_cron": ["a"]}')
    assert held(Verifier.from_env()) == {"a"}
    assert "MACHINE_AUTH_GRANTS lists a machine twice" in caplog.text


@pytest.mark.parametrize(
    "prefix", ["# hunter2", "#my hunter2", "shop # hunter2", '"shop" #hunter2']
)
def test_comment_in_the_redis_prefix_stops_the_start(monkeypatch, server, prefix):
    monkeypatch.setenv("MACHINE_AUTH_REDIS_URL", server.url.replace("http", "redis"))
    monkeypatch.setenv("MACHINE_AUTH_REDIS_PREFIX", prefix)
    with pytest.raises(ConfigurationError, match="MACHINE_AUTH_REDIS_PREFIX has a #") as raised:
        Verifier.from_env()
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("prefix", ["$APP", "#jobs"])
def test_redis_prefix_that_is_idle_or_looks_odd_is_named(monkeypatch, caplog, valkey, prefix):
    monkeypatch.setenv("MACHINE_AUTH_REDIS_PREFIX", prefix)
    Verifier.from_env()
    monkeypatch.setenv("MACHINE_AUTH_REDIS_URL", valkey.url)
    Verifier.from_env()
    assert caplog.messages == [
        "MACHINE_AUTH_REDIS_PREFIX is set, but has no effect without MACHINE_AUTH_REDIS_URL",
        "MACHINE_AUTH_REDIS_PREFIX has a space, # or $ in its value, which is used as it is",
    ]


def named_in(caplog):
    return sorted(re.match(r"'(\w+)' is set", line)[1] for line in caplog.messages)


@pytest.mark.parametrize("adapter", BUILDERS)
def test_middleware_names_each_limit_that_its_verifier_lacks(
    monkeypatch, caplog, new_process, adapter
):
    limits = {
        "audience": "api",
        "grants": {},
        "max_lifetime": 300,
        "revocations": MemoryRevocations(),
    }
    names = [f"MACHINE_AUTH_{each}" for each in ("AUDIENCE", "GRANTS", "MAX_LIFETIME", "REDIS_URL")]
    for name in names:
        monkeypatch.setenv(name, "hunter2")
    for options, expected in [(limits, []), ({}, names)]:
        new_process()
        service = Service(adapter)
        with service.stack:
            verifier = Signer().verifier(**options)
            service.start(verifier, exclude="/health").request("/health")
        assert named_in(caplog) == expected
    assert "hunter2" not in caplog.text


def in_middleware(verifier):
    MachineAuthMiddleware(lambda scope, receive, send: None, verifier)


def in_django(verifier):
    with override_settings(MACHINE_AUTH={"VERIFIER": verifier}):
        get_verifier()


def in_mcp(verifier):
    pytest.importorskip("mcp")
    from machine_auth.mcp import MachineTokenVerifier

    MachineTokenVerifier(verifier)


@pytest.mark.parametrize("use", [in_middleware, in_django, in_mcp])
def test_verifier_made_in_code_has_each_idle_variable_named_once(monkeypatch, caplog, use):
    names = set(re.findall(r"MACHINE_AUTH_[A-Z_]+", PAGES["configuration"].read_text()))
    names = names - {"MACHINE_AUTH_ISSUER"} | {"MACHINE_AUTH_MAX_LIFETME"}
    for name in names:
        monkeypatch.setenv(name, "hunter2")
    use(Verifier(ISSUER))
    use(Verifier(ISSUER))
    assert named_in(caplog) == sorted(names)
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize(
    "first",
    [
        Verifier.from_env,
        lambda: Verifier.from_env(max_lifetime=None, subject_prefixes="svc_"),
        lambda: Verifier(ISSUER, max_lifetime=300, subject_prefixes="mch_prod_"),
    ],
    ids=["read", "replaced", "repeated in code"],
)
def test_variable_that_one_verifier_accounts_for_draws_no_warning(monkeypatch, caplog, first):
    monkeypatch.setenv("MACHINE_AUTH_MAX_LIFETIME", "300")
    monkeypatch.setenv("MACHINE_AUTH_SUBJECT_PREFIXES", "mch_prod_, mch_test_")
    in_middleware(first())
    in_middleware(Verifier("https://other.test"))
    assert caplog.messages == []


@pytest.mark.parametrize("make", [Verifier, Verifier.from_env])
@pytest.mark.parametrize(("prefix", "count"), [("shop", 0), ("other", 1)])
def test_store_with_another_prefix_is_named(monkeypatch, caplog, valkey, make, prefix, count):
    monkeypatch.setenv("MACHINE_AUTH_REDIS_PREFIX", "shop")
    in_middleware(make(issuer=ISSUER, revocations=RedisRevocations(valkey.url, prefix=prefix)))
    assert named_in(caplog) == ["MACHINE_AUTH_REDIS_PREFIX"] * count
    assert caplog.text.count("has another prefix") == count


def test_django_setting_with_an_issuer_names_each_variable_that_it_hides(monkeypatch, caplog):
    names = set(re.findall(r"MACHINE_AUTH_[A-Z_]+", PAGES["configuration"].read_text()))
    names |= {"MACHINE_AUTH_GRANT"}
    for name in names:
        monkeypatch.setenv(name, "hunter2")
    setting = {"ISSUER": ISSUER, "MAX_LIFETIME": 60, "PERMISSIONS_CLAIM": "scope"}
    with override_settings(MACHINE_AUTH=setting):
        get_verifier()
    assert named_in(caplog) == sorted(names - {f"MACHINE_AUTH_{key}" for key in setting})
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("token mch_cron", "machine_auth_issuer"),
        ("verify a.b.c", "machine_auth_grants"),
        ("revoke list", "MACHINE_AUTH_REDIS_PREFX"),
        ("routes examples.flask_app:app", "machine_auth_grants"),
    ],
)
def test_command_prints_the_warning_on_standard_error(monkeypatch, tmp_path, command, name):
    monkeypatch.setenv(name, "hunter2")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    arguments = [sys.executable, "-m", "machine_auth", *command.split()]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert f"'{name}' is set" in done.stderr
    assert "hunter2" not in done.stdout + done.stderr


def test_clerks_variables_are_read_in_the_same_way(monkeypatch, caplog, server):
    server.behaviour = reply({"token": Signer().token()})
    monkeypatch.delenv("MACHINE_AUTH_ISSUER")
    monkeypatch.setenv("\ufeffCLERK_PUBLISHABLE_KEY", "pk_test_Y2xlcmsuZXhhbXBsZS5jb20k # test")
    monkeypatch.setenv("CLERK_API_URL ", server.url)
    monkeypatch.setenv("clerk_machine_secret_key", "ak_hunter2")
    token = Signer(issuer="https://clerk.example.com").token()
    assert outcome(Verifier.from_env(), token) == "ok"
    with pytest.raises(ConfigurationError, match="set CLERK_MACHINE_SECRET_KEY"):
        ClerkTokens.from_env()
    assert "'clerk_machine_secret_key' is set" in caplog.text
    monkeypatch.setenv("\ufeffCLERK_MACHINE_SECRET_KEY", "'ak_hunter2' # for cron")
    assert ClerkTokens.from_env()()
    assert "hunter2" not in caplog.text
