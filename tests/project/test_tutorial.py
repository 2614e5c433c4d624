"""Follows each step-by-step guide in a shell, as a reader would, and compares the output."""

import doctest
import os
import re
import select
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from examples.demo import servers
from tests.support.docs import PAGES, blocks
from tests.support.ports import with_free_ports

STOP_SERVERS = "trap 'for job in $(jobs -p); do kill $job; done; wait' EXIT"
FRAMEWORKS = ["Starlette", "Flask", "Django"]
END_OF_OUTPUT = "--- end of output ---"

# The least-privilege guide leaves it to a reader with another framework to write its three routes.
FLASK_ROUTES = """```python
# app.py
from flask import Flask

app = Flask(__name__, static_folder=None)
app.add_url_rule("/orgs/<org>/invoices", "list", lambda org: [])
app.add_url_rule("/orgs/<org>/invoices", "create", lambda org: {}, methods=["POST"])
app.add_url_rule("/orgs/<org>/payouts", "pay", lambda org: {}, methods=["POST"])
```
"""
DRF_ROUTES = """```sh
django-admin startproject mysite .
```
```python
# mysite/urls.py
from django.urls import path
from rest_framework.decorators import api_view
from rest_framework.response import Response

urlpatterns = [
    path("orgs/<org>/invoices", api_view(["GET", "POST"])(lambda request, org: Response([]))),
    path("orgs/<org>/payouts", api_view(["POST"])(lambda request, org: Response({}))),
]
```
"""


def save_command(code):
    """Return the shell command that saves a block where its first line says."""
    heading = re.match(r"# (Add to )?([\w/]+\.\w+)\n", code)
    redirection = ">>" if heading[1] else ">"
    return f"cat {redirection} {heading[2]} <<'END_OF_FILE'\n{code}END_OF_FILE"


def script_and_outputs(page):
    """Return the page as a shell script, and the outputs that the page shows."""
    commands, outputs = [STOP_SERVERS], []
    for language, content in re.findall(r"^```(\w+)\n(.*?)^```$", page, re.M | re.S):
        if language in ("python", "toml"):
            commands.append(save_command(content))
        elif language == "sh":
            commands.append(content)
        else:
            commands.append(f"echo '{END_OF_OUTPUT}'")
            outputs.append(content.strip())
    return "\n".join(commands), outputs


def without_installation(name):
    """Installing needs the package index, so the test's own environment stands in for that."""
    installation = blocks(name, "sh")[0]
    assert "pip install" in installation
    return PAGES[name].read_text().replace(installation, "")


def assert_prints_what_it_shows(page, folder):
    script, shown = script_and_outputs(with_free_ports(page))

    # A call to a real provider would come to this proxy, and go no further.
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        environment = servers.environment(
            PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            PYTHONPATH=str(servers.ROOT),
            PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",  # the reader has no plugins
            https_proxy=f"http://127.0.0.1:{proxy.getsockname()[1]}",
        )
        output = subprocess.check_output(
            ["bash", "-c", script], cwd=folder, env=environment, text=True, timeout=300
        )
        waiting, _, _ = select.select([proxy], [], [], 0)
    assert waiting == []

    printed = [part.strip() for part in output.split(END_OF_OUTPUT)[:-1]]
    assert printed
    for expected, actual in zip(shown, printed, strict=True):
        assert doctest.OutputChecker().check_output(expected, actual, doctest.ELLIPSIS), actual


def test_tutorial_prints_what_it_shows_and_calls_no_provider(tmp_path):
    assert_prints_what_it_shows(without_installation("tutorial"), tmp_path)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_clerk_guide_prints_what_it_shows_and_never_calls_clerk(framework, tmp_path):
    page = without_installation("clerk")
    for other in set(FRAMEWORKS) - {framework}:
        page, removed = re.subn(rf"^### {other}\n.*?(?=^##)", "", page, flags=re.M | re.S)
        assert removed == 1
    assert_prints_what_it_shows(page, tmp_path)


def without_block_for(framework, page):
    page, removed = re.subn(rf"^In {framework}, .*?:\n\n```.*?```$", "", page, flags=re.M | re.S)
    assert removed == 1
    return page


def test_least_privilege_guide_prints_what_it_shows_and_ends_as_the_example(tmp_path):
    page = without_installation("least-privilege")
    page = without_block_for("Flask", without_block_for("Django with DRF", page))
    assert_prints_what_it_shows(page, tmp_path)
    for name in ("machines.toml", "access.txt"):
        saved = (tmp_path / name).read_text().removeprefix(f"# {name}\n")
        assert (servers.ROOT / "examples/invoices" / name).read_text().endswith(saved)


@pytest.mark.parametrize(
    ("framework", "other", "routes"),
    [("Flask", "Django with DRF", FLASK_ROUTES), ("Django with DRF", "Flask", DRF_ROUTES)],
    ids=["Flask", "DRF"],
)
def test_least_privilege_guide_in_another_framework(framework, other, routes, tmp_path):
    page = without_block_for(other, without_installation("least-privilege"))
    page, removed = re.subn(r"^```python\n# (app|routes).py\n.*?```$", "", page, flags=re.M | re.S)
    assert removed == 3
    page = page.replace("## The service today\n", routes)
    page = re.sub(r"^(GET|POST) /orgs/{org}", r"\1 /orgs/<org>", page, flags=re.M)  # its spelling
    new, old = re.search(rf"In {framework}, use `(.*?)` in place of `(.*?)`", page).groups()
    assert_prints_what_it_shows(page.replace(old, new), tmp_path)
