import json
import re
import sys
import time

import pytest

from tests.support.command import machine_auth, usage_error
from tests.support.http_server import reply
from tests.support.registries import KEY, keys, usual_machines, write_list
from tests.support.tokens import ISSUER, Signer

SIGNER = Signer()


@pytest.fixture
def _configured(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)
    monkeypatch.setenv("CLERK_JWT_KEY", SIGNER.pem())


configured = pytest.mark.usefixtures("_configured")


@configured
@pytest.mark.parametrize(
    "pasted",
    [
        "{}",
        "{}\r\n",
        ' "{}" ',
        "bearer {}",
        "'Authorization: Bearer {}'",
        '"authorization": "Bearer {}",',
        '{{"Authorization": "Bearer {}"}}',
        "> Authorization: Bearer {}",
        "-H 'Authorization: Bearer {}' \\",
        "\u201c{}\u201d",
        "Authorization: DPoP {}",
        "curl -X POST https://jobs.example.com/api/jobs -H 'Authorization: Bearer {}'",
    ],
)
def test_token_is_read_as_people_paste_it(pasted):
    text = pasted.format(SIGNER.token())
    assert machine_auth("verify", "--", text).code == 0
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le"):
        assert machine_auth("verify", stdin=text.encode(encoding)).code == 0


@configured
def test_wrapped_lines_and_unquoted_words_are_joined():
    assert machine_auth("verify", "Bearer", SIGNER.token()).code == 0
    assert (
        machine_auth("verify", "-", stdin=re.sub("(.{64})", "\\1\n", SIGNER.token()).encode()).code
        == 0
    )


@configured
def test_accepted_token_shows_its_claims_with_readable_times():
    token = SIGNER.token(exp=4_000_000_000, region="é")
    code, out, _ = machine_auth("verify", token)
    assert (code, out.splitlines()[0], out.splitlines()[-1]) == (0, "Claims:", "Verdict: accepted")
    assert "exp: 4000000000 (2096-10-02 07:06:40 UTC, in " in out
    assert 'region: "é"' in out
    assert token.rpartition(".")[2] not in out


@configured
@pytest.mark.parametrize(
    ("claims", "hint"),
    [
        (lambda: {"iss": ISSUER + "/"}, "the issuer differs only by a final slash"),
        (lambda: {"exp": time.time() - 42}, r"expired 4\d s ago"),
        (lambda: {"exp": "soon"}, "not a Unix time"),
    ],
)
def test_refused_token_is_marked_unverified_and_explained(claims, hint):
    code, out, _ = machine_auth("verify", SIGNER.token(**claims()))
    assert (code, out.splitlines()[0]) == (1, "Claims (UNVERIFIED):")
    assert re.search(f"Hint: .*{hint}", out)


@configured
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_control_characters_are_escaped(flags):
    nasty = "\x1b[2J\x9b\u202e\x7f\nVerdict: accepted"
    out = machine_auth("verify", SIGNER.token(iss=nasty, **{nasty: [nasty]}), *flags).out
    assert all(line.isprintable() and line != "Verdict: accepted" for line in out.split("\n"))


@configured
def test_json_keeps_unverified_claims_apart():
    good, bad, junk = (
        json.loads(machine_auth("verify", "--json", token).out)
        for token in (SIGNER.token(), SIGNER.token(exp=1), "junk")
    )
    assert (good["accepted"], good["code"], good["claims"]["sub"]) == (True, None, "mch_cron")
    assert (bad["accepted"], bad["code"], bad["unverified_claims"]["exp"]) == (False, "expired", 1)
    assert ("claims" in bad, bad["machine"]) == (False, None)
    assert junk["unverified_claims"] is None


@pytest.fixture
def _with_registry(_configured, monkeypatch, tmp_path):
    path = write_list(tmp_path / "machines.toml", usual_machines())
    monkeypatch.setenv("MACHINE_AUTH_REGISTRY", str(path))
    monkeypatch.setenv("MACHINE_AUTH_REGISTRY_CLAIMS", "org,tier")


@pytest.mark.usefixtures("_with_registry")
def test_machine_is_shown_as_the_registry_leaves_it():
    token = SIGNER.token(permissions="read admin", org="bolt", tier="gold")
    why = (
        "the service did not grant 'admin' in the registry; "
        "the token did not ask for 'write' in its 'permissions' claim"
    )
    report = json.loads(machine_auth("verify", "--json", token).out)
    assert report["claims"]["permissions"] == "read admin"
    assert report["machine"] == {
        "id": "mch_cron",
        "name": "nightly",
        "credential": "token",
        "permissions": ["read"],
        "permissions_hint": why,
        "owned_claims": {"org": "acme", "tier": None},
    }
    assert machine_auth("verify", token).out.splitlines()[-8:] == [
        '  org: "bolt" (ignored: the registry owns this claim)',
        '  tier: "gold" (ignored: the registry owns this claim)',
        "Machine:",
        '  name: "nightly"',
        "  credential: token",
        f'  permissions: ["read"] ({why})',
        '  claims from the registry: {"org": "acme", "tier": null}',
        "Verdict: accepted",
    ]


@pytest.mark.usefixtures("_with_registry")
def test_api_key_shows_all_of_its_entry_and_is_not_echoed():
    assert json.loads(machine_auth("verify", "--json", KEY).out)["machine"] == {
        "id": "legacy",
        "name": "legacy",
        "credential": "api_key",
        "permissions": ["read"],
        "permissions_hint": None,
        "owned_claims": {"org": ["bolt"], "tier": None},
    }
    out = machine_auth("verify", KEY).out
    assert (KEY in out, "ignored" in out) == (False, False)


@configured
def test_api_key_that_looks_like_a_jwt_does_not_show_its_own_claims(monkeypatch, tmp_path):
    key = Signer("stranger").token(sub="root", permissions=["admin"])
    path = write_list(tmp_path / "machines.toml", {"legacy": {"api_keys": keys(key)}})
    monkeypatch.setenv("MACHINE_AUTH_REGISTRY", str(path))
    claims = json.loads(machine_auth("verify", "--json", key).out)["claims"]
    assert (claims["sub"], claims.get("permissions") or []) == ("legacy", [])


@configured
def test_machine_that_holds_nothing_is_told_why(monkeypatch):
    out = machine_auth("verify", SIGNER.token()).out
    assert "permissions: [] (the token has no 'permissions' claim)" in out
    monkeypatch.setenv("MACHINE_AUTH_GRANTS", '{"mch_other": ["read"]}')
    out = machine_auth("verify", SIGNER.token(permissions="read")).out
    assert "permissions: [] (the machine is not in grants)" in out


@configured
def test_machines_name_and_permissions_stay_text():
    out = machine_auth("verify", SIGNER.token(permissions=["\x9b\u202e\nVerdict: refused"])).out
    assert all(line.isprintable() and line != "Verdict: refused" for line in out.split("\n"))


@configured
def test_flags_win_over_the_environment_and_an_outage_exits_3(server):
    other = Signer("other", issuer="https://other.test")
    arguments = [
        "verify",
        other.token(aud="api"),
        "--issuer",
        other.issuer,
        "--jwks-url",
        server.url,
    ]
    server.publish(other)
    assert machine_auth(*arguments, "--audience", "api").code == 0
    assert machine_auth(*arguments).code == 1
    server.behaviour = reply(status=500)
    code, out, _ = machine_auth(*arguments)
    assert (code, "HTTP 500" in out, "UNVERIFIED" in out) == (3, True, True)


def test_url_that_the_token_names_is_never_fetched(server):
    server.publish(SIGNER)
    token = SIGNER.token({"jku": server.url}, iss=server.url)
    assert "MACHINE_AUTH_ISSUER" in usage_error("verify", token)
    assert machine_auth("verify", token, "--issuer", ISSUER).code == 1
    assert server.requests == []


@configured
def test_bad_usage_does_not_echo_the_token():
    assert "no token" in usage_error("verify", stdin=b" \n")
    token = SIGNER.token()
    assert token[-20:] not in usage_error("verify", f"--token={token}") + usage_error(token)


APP = """
from machine_auth import StaticKeys, Verifier

print("starting")
verifier = Verifier(
    {issuer!r},
    keys=StaticKeys({pem!r}),
    subject_prefixes=None,
    check=lambda machine: machine.machine_id.endswith("@clients"),
)
def get_verifier(): return verifier
def broken(): raise ValueError("hunter2")
def unset():
    from django.conf import LazySettings
    return LazySettings().MACHINE_AUTH
"""


@pytest.fixture
def _own_app(tmp_path, monkeypatch):
    (tmp_path / "own_app.py").write_text(APP.format(issuer=ISSUER, pem=SIGNER.pem()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own_app", None)


@pytest.mark.usefixtures("_own_app")
@pytest.mark.parametrize("name", ["own_app:verifier", "own_app:get_verifier"])
def test_apps_own_verifier_is_used_with_all_its_options(name):
    for sub, code in [("a1@clients", None), ("auth0|person", "not_a_machine")]:
        result = machine_auth("verify", "--verifier", name, "--json", SIGNER.token(sub=sub))
        assert (result.code, json.loads(result.out)["code"]) == (1 if code else 0, code)


@pytest.mark.usefixtures("_own_app")
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["own_app"], "myapp.auth:verifier"),
        (["no_such_app:verifier"], "No module named 'no_such_app'"),
        (["own_app:nothing"], "no attribute 'nothing'"),
        (["own_app:StaticKeys"], "not a verifier"),
        (["own_app:broken"], "raised ValueError"),
        (["own_app:unset"], "set DJANGO_SETTINGS_MODULE"),
        (["own_app:verifier", "--issuer", ISSUER], "drop the flags"),
    ],
)
def test_unusable_verifier_flag_says_why(arguments, named):
    result = machine_auth("verify", SIGNER.token(), "--verifier", *arguments)
    assert (result.code, named in result.err, "hunter2" in result.err) == (2, True, False)
