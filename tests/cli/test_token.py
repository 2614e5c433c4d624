import os
import re
import subprocess
import sys

import jwt
import pytest

from machine_auth import __version__
from machine_auth.issuer import LocalIssuer
from tests.support.command import machine_auth, usage_error

LOCAL = "http://127.0.0.1:8765"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_token_stands_alone_and_fits_the_defaults_of_serve(tmp_path):
    arguments = (
        "--permission a --permission b --claim region=eu --claim n=5 --claim m:=[5] --expires-in 9"
    )
    code, out, err = machine_auth("token", "mch_cron", *arguments.split())
    assert (code, err, out.count("\n")) == (0, "", 1)
    serve_help = machine_auth("serve", "--help").out
    host, port, key_file = re.findall(r"default:\s+(127[\d.]+|\d+|\.machine[^)]+)", serve_help)
    issuer = LocalIssuer(f"http://{host}:{port}", "".join(key_file.split()))
    identity = issuer.verifier().verify(out.strip())
    assert identity.claims == {"permissions": ["a", "b"], "region": "eu", "n": "5", "m": [5]}
    assert (identity.expires_at - identity.issued_at).seconds == 9
    assert (tmp_path / ".machine-auth/.gitignore").read_text() == "*\n"


@pytest.mark.parametrize(
    ("variable", "flags", "issuer", "is_noted"),
    [
        ("https://real.test", [], LOCAL, True),
        ("https://real.test", ["--issuer", LOCAL], LOCAL, False),
        ("https://real.test", ["--issuer", "https://other.test"], "https://other.test", False),
        (LOCAL, [], LOCAL, False),
        ("http://127.0.0.1:9000", [], "http://127.0.0.1:9000", False),
        ("'http://localhost:9000/'", [], "http://localhost:9000/", False),
        ("http://127.0.0.1:9000", ["--issuer", LOCAL], LOCAL, False),
        ("http://127.0.0.1.real.test", [], LOCAL, True),
        ("no URL", [], LOCAL, True),
        ("", [], LOCAL, False),
    ],
)
def test_issuer_variable_is_used_on_loopback_and_otherwise_a_note_says_so(
    monkeypatch, variable, flags, issuer, is_noted
):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", variable)
    code, out, err = machine_auth("token", "mch_a", *flags)
    assert (code, jwt.decode(out.strip(), options={"verify_signature": False})["iss"]) == (
        0,
        issuer,
    )
    assert ("MACHINE_AUTH_ISSUER" in err, err.count("\n")) == (is_noted, int(is_noted))


def test_token_stands_alone_when_the_note_has_nowhere_to_go(monkeypatch):
    monkeypatch.setenv("MACHINE_AUTH_ISSUER", "https://real.test")
    command = ["sh", "-c", '"$0" -m machine_auth token mch_a 2>&-', sys.executable]
    assert subprocess.check_output(command, text=True).count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "COMMAND"),
        ("token", "MACHINE_ID"),
        ("token user_1", "start with mch_"),
        ("token mch_a --claim region", "NAME=TEXT"),
        ("token mch_a --claim =eu", "NAME=TEXT"),
        ("token mch_a --claim a:=nope", "not JSON (Expecting value at line 1, column 1)"),
        ("token mch_a --claim exp=1", "remove exp"),
        ("token mch_a --claim permissions=a --permission b", "twice"),
        ("token mch_a --expires-in soon", "--expires-in"),
        ("token mch_a --expires-in 0", "--expires-in"),
        ("token mch_a --expires 5", "unrecognized"),
        ("token mch_a --key-file .", "cannot be read"),
    ],
)
def test_bad_arguments_exit_2_with_one_line(arguments, message):
    assert message in usage_error(*arguments.split())


@pytest.mark.parametrize("command", ["", "serve", "token", "verify", "revoke", "revoke token"])
def test_help(command):
    code, out, _ = machine_auth(*command.split(), "--help")
    assert (code, out.startswith(f"usage: machine-auth {command}")) == (0, True)


def test_module_runs_and_shows_the_version():
    output = subprocess.check_output([sys.executable, "-m", "machine_auth", "--version"], text=True)
    assert output == f"machine-auth {__version__}\n"


def test_closed_pipe_ends_it_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "machine_auth", "token", "mch_a"]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (141, b"")
