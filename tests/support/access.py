"""Runs `machine-auth access` on an app, as a user does."""

import json

from tests.support.route_tables import run_on_app


def run_access(app, *flags, **options):
    return run_on_app("access", app, *flags, **options)


def access_lines(app):
    code, out, err = run_access(app)
    assert code == 0, err
    return out.splitlines()


def access_entries(app):
    code, out, err = run_access(app, "--json")
    assert code == 0, err
    return json.loads(out)["access"]


def call(method, path, machine=None, **fields):
    return json.dumps({"method": method, "path": path, "machine": machine, **fields})


def replayed(app, lines):
    """Return the exit code, and what --json prints."""
    code, out, _ = run_access(app, "--calls", "-", "--json", stdin="\n".join(lines).encode())
    return code, json.loads(out)


def refusals_in(result):
    return [tuple(each.values()) for each in result["refused"]]
