"""Reads an app's route table as a user does, through `machine-auth routes`."""

import json
import sys
import types
from unittest import mock

from django.core.handlers.wsgi import WSGIHandler
from django.test import override_settings

from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.command import machine_auth


def run_routes(app, *flags):
    return run_on_app("routes", app, *flags)


def run_on_app(command, app, *flags, **options):
    module = sys.modules["listed_app"] = types.ModuleType("listed_app")
    module.app = app
    try:
        with mock.patch("sys.path", list(sys.path)):
            return machine_auth(command, "listed_app:app", *flags, **options)
    finally:
        del sys.modules["listed_app"]


def table_of(app):
    code, out, err = run_routes(app, "--json")
    assert code != 2, err
    table = json.loads(out)
    assert code == (1 if table["problems"] else 0)
    return table


def access_of(app):
    """Map "GET /path" to its access, for an app that has no problems."""
    table = table_of(app)
    assert table["problems"] == []
    return {
        f"{row['method']} {row.get('host', '')}{row['path']}": row["access"]
        for row in table["routes"]
    }


def django_site(stack, patterns, verifier, *, middleware=(DJANGO_MIDDLEWARE,), more=(), **options):
    """Return a WSGI app whose settings last as long as `stack`. `more` holds other settings."""
    urls = types.ModuleType("urls")
    urls.urlpatterns = patterns
    config = {"VERIFIER": verifier} | {name.upper(): value for name, value in options.items()}
    stack.enter_context(
        override_settings(
            ROOT_URLCONF=urls, MIDDLEWARE=list(middleware), MACHINE_AUTH=config, **dict(more)
        )
    )
    return WSGIHandler()
