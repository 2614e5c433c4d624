"""What a plain JWT request runs is listed for reviewers, and no longer than it first was."""

import ast
import re
import secrets
import sys
from pathlib import Path

import pytest

import machine_auth
from machine_auth import asgi, wsgi
from tests.support.calling import call_asgi, call_wsgi
from tests.support.tokens import Signer

PACKAGE = Path(machine_auth.__file__).parent
ARCHITECTURE = Path(__file__).parents[2] / "docs" / "architecture.md"


def wsgi_app(environ, start_response):
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [b""]


async def asgi_app(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body"})


def lines_run(middleware, app, call):
    """Send a new token, the same again, none, and a forged one. Count each function whole."""
    signer, entered = Signer(kid=secrets.token_hex(8)), set()
    guarded, token = middleware(app, signer.verifier()), signer.token(permissions=["read"])
    forged = Signer("stranger").sign(signer.header(), signer.claims())
    requests = [
        [("Authorization", f"Bearer {each}")] * bool(each) for each in (token, token, "", forged)
    ]
    sys.setprofile(lambda frame, *_: entered.add(frame.f_code))
    try:
        statuses = [call(guarded, "GET", "/", headers, "").status for headers in requests]
    finally:
        sys.setprofile(None)
    assert statuses == [200, 200, 401, 401]
    starts = {(Path(code.co_filename), code.co_firstlineno) for code in entered}
    return {
        str(file.relative_to(PACKAGE)): sum(
            node.end_lineno - node.lineno + 1
            for node in ast.walk(ast.parse(file.read_text()))
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
            and (file, [*node.decorator_list, node][0].lineno) in starts
        )
        for file, _ in starts
        if file.is_relative_to(PACKAGE)
    }


@pytest.mark.parametrize(
    ("adapter", "app", "call", "in_first_release"),
    [(wsgi, wsgi_app, call_wsgi, 441), (asgi, asgi_app, call_asgi, 527)],
    ids=["wsgi", "asgi"],
)
def test_plain_path_is_listed_and_no_longer_than_in_the_first_release(
    adapter, app, call, in_first_release
):
    lines = lines_run(adapter.MachineAuthMiddleware, app, call)
    section = ARCHITECTURE.read_text().split("\n## ")[1]
    assert lines.keys() - set(re.findall(r"`([\w/]+\.py)`", section)) == set()
    assert 0 < sum(lines.values()) <= in_first_release
