"""`machine-auth routes`."""

import contextlib
import json
import sys

import flask
import pytest
from django.test import override_settings
from django.urls import path
from rest_framework.views import APIView

from machine_auth import Rule
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from machine_auth.flask import MachineAuth, requires_permissions
from tests.support.command import machine_auth, usage_error
from tests.support.route_tables import django_site, run_routes, table_of

SOURCE = """
from starlette.applications import Starlette
from starlette.routing import Mount, Route

from machine_auth import Rule, Verifier
from machine_auth.starlette import MachineAuthMiddleware, requires_permissions

print("starting")
number = 7


def page(request): ...


async def metrics(scope, receive, send): ...


def create_app(exclude="/health"):
    app = Starlette()
    app.add_route("/jobs", requires_permissions("jobs:write")(page), methods=["POST"])
    app.add_route("/jobs", page)
    app.add_route("/health", page)
    app.mount("/metrics", metrics)
    rules = [Rule("/metrics/*", machines="mch_prometheus")]
    verifier = Verifier("https://issuer.test")
    app.add_middleware(MachineAuthMiddleware, verifier=verifier, exclude=exclude, rules=rules)
    return app


app, mistaken, misconfigured = create_app(), create_app("/helth"), create_app("health")
"""
TABLE = """\
METHOD  PATH        ACCESS      REQUIRES
GET     /health     open
GET     /jobs       machine
POST    /jobs       restricted  permissions jobs:write (decorator)
*       /metrics/*  restricted  machines mch_prometheus (rule /metrics/*)
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "myapp.py").write_text(SOURCE)
    (tmp_path / "quiet.py").write_text(SOURCE.replace('print("starting")', ""))
    (tmp_path / "crashing.py").write_text("raise ValueError('sk_secret')")
    (tmp_path / "exiting.py").write_text("raise SystemExit(0)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("myapp", "quiet"):
        sys.modules.pop(name, None)


@pytest.mark.usefixtures("project")
@pytest.mark.parametrize("arguments", [["myapp:app"], ["myapp:create_app", "--factory"]], ids=str)
def test_prints_a_table_and_keeps_the_apps_output_apart(arguments):
    assert machine_auth("routes", *arguments) == (0, TABLE, "starting\n")


@pytest.mark.usefixtures("project")
def test_problems_follow_the_table_and_exit_1():
    code, out, _ = machine_auth("routes", "myapp:mistaken")
    assert (code, out.splitlines()[-1][:44]) == (1, "Problem: the exclude entry '/helth' matches ")


@pytest.mark.usefixtures("project")
def test_json_has_a_row_for_each_method():
    table = json.loads(machine_auth("routes", "myapp:app", "--json").out)
    assert (len(table["routes"]), table["problems"]) == (4, [])
    assert table["routes"][2] == {
        "method": "POST",
        "path": "/jobs",
        "view": "myapp.page",
        "access": "restricted",
        "requires": ["permissions jobs:write (decorator)"],
        "requirements": [{"source": "decorator", "partial": False} | needing("jobs:write")],
    }


def needing(*permissions, **others):
    nothing = {"any_permission": [], "machines": [], "issuer": None, "claims": {}}
    return {"permissions": list(permissions)} | nothing | others


def test_json_has_each_requirement_as_data(signer):
    cls = type("View", (APIView,), {"get": lambda *_: None})
    view = cls.as_view(
        authentication_classes=[MachineAuthentication],
        permission_classes=[IsPerson | has_permissions("a")],
    )
    rules = [Rule("/jobs/new", any_permission="b", machines="mch_a", claims={"tier": 1})]
    with contextlib.ExitStack() as stack:
        app = django_site(stack, [path("jobs/<id>", view)], signer.verifier(), rules=rules)
        (row,) = table_of(app)["routes"]
    partial = {"source": "rule /jobs/new, only on some paths", "partial": True}
    assert len(row["requires"]) == 3
    assert row["requirements"] == [
        {
            "source": "permission class",
            "partial": False,
            "any_of": [
                {"who": "person", "certain": True, "all_of": []},
                {"who": "machine", "certain": True, "all_of": [needing("a")]},
            ],
        },
        partial | needing(machines=["mch_a"], claims={"tier": 1}),
        partial | needing(any_permission=["b"]),
    ]


@pytest.mark.usefixtures("project")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("quiet", "a module and a name"),
        ("absent:app", "No module named 'absent'"),
        ("quiet:absent", "no attribute 'absent'"),
        ("crashing:app", "raised ValueError\n"),
        ("exiting:app", "raised SystemExit"),
        ("quiet:number", "not an ASGI or WSGI app\n"),
        ("quiet:create_app", "add --factory"),
        ("quiet:Verifier", "not an ASGI or WSGI app"),
        ("quiet:number --factory", "raised TypeError"),
        ("quiet:misconfigured", "cannot start: exclude holds 'health'"),
    ],
)
def test_bad_target_gets_one_line_and_exit_2(arguments, message):
    assert message in usage_error("routes", *arguments.split())


def test_urlconf_that_cannot_be_imported_exits_2(signer):
    with contextlib.ExitStack() as stack:
        app = django_site(stack, [], signer.verifier())
        stack.enter_context(override_settings(ROOT_URLCONF="no.such.module"))
        code, out, err = run_routes(app)
    assert (code, out) == (2, "")
    assert "loading the URLconf raised ModuleNotFoundError" in err


def test_text_from_routes_cannot_drive_the_terminal(signer):
    app = flask.Flask(__name__, static_folder=None)
    MachineAuth(app, signer.verifier(), exclude="/\x1b[2J")
    app.add_url_rule("/a\x1b[2J", "a", requires_permissions("b\n\u202e")(lambda: ""))
    out = run_routes(app).out
    assert all(line.isprintable() for line in out.split("\n"))
    assert "/a\\x1b[2J  restricted  permissions b\\n\\u202e (decorator)" in out
    assert run_routes(app, "--json").out.isascii()
