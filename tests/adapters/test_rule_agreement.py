"""A rule reads the path's text, and a view gets what its router parsed. The two must agree."""

import contextlib
import http.client
import os
import socket
from urllib.parse import urlsplit

import pytest
from django.http import HttpResponse
from django.urls import path
from hypothesis import example, given, settings
from hypothesis import strategies as st
from rest_framework.urlpatterns import format_suffix_patterns
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Mount, Route
from werkzeug.datastructures import Headers
from werkzeug.test import create_environ, run_wsgi_app

from examples.demo import servers
from machine_auth import Rule
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.testing import assert_protected
from tests.support.calling import messages_from, scope_for
from tests.support.confined_apps import (
    APPS,
    ASGI_APPS,
    GIVEN_TO_VIEWS,
    NUMBERED,
    OWN,
    PATHS,
    org_in,
)
from tests.support.route_tables import django_site
from tests.support.tokens import LATER, Signer

EXAMPLES = int(os.environ.get("PATH_EXAMPLES", "100"))  # for each app; ask for more by hand
SIGNER = Signer()
HEADERS = SIGNER.bearer(sub="svc_cron", org_id=OWN, exp=LATER)


def over_asgi(app, target, root, is_in_front):
    target = root.encode() * is_in_front + target
    scope = scope_for("", [*HEADERS.items(), ("Host", "localhost")], root_path=root)
    scope |= {"path": target.decode(errors="replace"), "raw_path": target}
    start = messages_from(app, scope, {"type": "http.request"})[0]
    return start["status"], org_in(Headers([(k.decode(), v.decode()) for k, v in start["headers"]]))


def over_wsgi(app, target, root, is_in_front):
    environ = create_environ(headers=HEADERS)
    environ |= {"SCRIPT_NAME": root, "PATH_INFO": target.decode("latin-1")}
    _, status, headers = run_wsgi_app(app, environ, buffered=True)
    return int(status[:3]), org_in(headers)


@pytest.fixture
def site(name):
    """The app, and a function that returns a path's status and the `org` that its view got."""
    with contextlib.ExitStack() as stack:
        app = APPS[name](SIGNER.verifier(subject_prefixes="svc_"), stack)
        call = over_asgi if name in ASGI_APPS else over_wsgi
        usual_root = "/pre" if name == "fastapi-with-a-root" else ""
        yield app, lambda target, root=usual_root, in_front=True: call(app, target, root, in_front)


VALUES = ["acme", "acme", "7", "a.b", "bolt", "8", "007", "+7", "7.0", "\u0667", "ACME", "a", "de"]
WORDS = ["orgs", "teams", "v1", "eu", "json", "de", "pre", "invoices", "jobs", "", ".", ".."]
NOISE = [b"/", b"//", b"/.", b"/..", b"\n", b"\r", b"\t", b" ", b"\xff", b"\\", b"\x00", b"."]
NOISE += [b"%2F", b"%61", b"%2e", b"%0A", b";a", b"?a", b"#a", b".json", b"http://host", b"/pre"]
ENDINGS = ["", "", "", "/", ".json", ".json/", ".json.json", ".b", "\n", ".json\n", "/.json"]


@st.composite
def targets(draw):
    """A route's path, with segments added, replaced or dropped, and with noise anywhere."""
    template = draw(st.sampled_from([*PATHS, NUMBERED, "/eu/teams/{}", "/json/teams/{}/"]))
    segments = template.format(draw(st.sampled_from(VALUES))).split("/")[1:]
    for _ in range(draw(st.integers(0, 2))):
        at, dropped = draw(st.integers(0, len(segments))), draw(st.integers(0, 1))
        segments[at : at + dropped] = draw(st.lists(st.sampled_from(VALUES + WORDS), max_size=1))
    language = draw(st.sampled_from(["", "", "", "/de", "/en", "/DE", "/de-at"]))
    target = f"{language}/{'/'.join(segments)}{draw(st.sampled_from(ENDINGS))}".encode()
    for _ in range(draw(st.sampled_from([0, 0, 0, 1, 2]))):
        at = draw(st.integers(0, len(target)))
        target = target[:at] + draw(st.sampled_from(NOISE)) + target[at + draw(st.booleans()) :]
    return target


@pytest.mark.parametrize("name", APPS)
def test_view_runs_only_with_a_parameter_that_the_machine_may_have(site):
    _, get = site
    given_to_views = []

    @settings(max_examples=EXAMPLES)
    @given(targets(), st.sampled_from(["", "", "/pre", "/orgs", "/orgs/acme", "/o"]), st.booleans())
    @example(b"/teams/bolt/jobs\n", "", True)  # a mount of Starlette 0.40 cuts nothing off
    @example(b"/teams/bolt/jobs", "/pre", False)  # nor if the root is not in front
    @example(b"/teams/teams/acme", "/pre", False)
    @example(b"/v1/bolt/acme", "/pre", False)
    @example(b"/eu/teams/acme.json", "", True)  # these two routes get a format from elsewhere
    @example(b"/json/teams/acme.json/", "", True)
    @example(b"/orgs/acme.json", "", True)
    @example(b"/de/orgs/bolt.json", "", True)
    @example(b"x/orgs/bolt", "", True)  # a dispatcher drops the x
    @example(b"/orgs/./acme", "", True)
    def probe(target, root, is_in_front):
        org = None
        with contextlib.suppress(Exception):  # some routers crash on such paths, before any view
            _, org = get(target, root, is_in_front)
        assert org is None or org in GIVEN_TO_VIEWS
        given_to_views.append(org)

    probe()
    assert set(given_to_views) > {None}


@pytest.mark.parametrize("name", APPS)
def test_machine_gets_to_its_own_paths_and_to_no_others(site):
    _, get = site
    for template in PATHS:
        for own in GIVEN_TO_VIEWS:
            assert get(template.format(own).encode()) == (200, own)
        assert get(template.format("bolt").encode()) == (403, None)
    numbers = [get(NUMBERED.format(each).encode()) for each in ("7", "8", "007")]
    assert numbers == [(200, "7"), (403, None), (403, None)]
    assert get(b"/orgs/acme/invoices", "/pre") == (200, "acme")


@pytest.mark.parametrize("name", APPS)
def test_table_finds_each_of_these_routes_confined(site, name):
    # The probe knows no root path that an app sets, without which its mounts serve nothing.
    assert_protected(site[0], probe=name != "fastapi-with-a-root")


@pytest.mark.parametrize("name", [name for name in APPS if name.startswith("drf")])
def test_format_suffix_that_the_route_confirms_is_no_part_of_the_value(site):
    _, get = site
    for target in (b"/orgs/acme.json", b"/orgs/acme.json/", b"/de/orgs/acme.json"):
        assert get(target) == (200, "acme")
        assert get(target.replace(b"acme", b"bolt")) == (403, None)
    assert get(b"/orgs/acme.json", "/pre") == (200, "acme")
    assert get(b"/numbered/7.json") == (200, "7")
    assert get(b"/eu/teams/acme.json") == (403, None)


@pytest.fixture
def with_suffixes(stack):
    """Return a verifier and rules, and a Django site with them whose routes take a suffix."""
    verifier = SIGNER.verifier(subject_prefixes="svc_")
    rules = [Rule("/orgs/{org}/*", path_claims={"org": "org_id"})]
    routes = [
        path(each, lambda *_, **__: HttpResponse()) for each in ("orgs/<org>", "orgs/<org>/a")
    ]
    patterns = format_suffix_patterns(routes)[::-1]
    return verifier, rules, django_site(stack, patterns, verifier, rules=rules)


def test_format_suffix_is_removed_only_from_the_last_segment(with_suffixes):
    *_, app = with_suffixes
    targets = (b"/orgs/acme.json", b"/orgs/acme/a.json", b"/orgs/acme.json/a.json")
    assert [over_wsgi(app, each, "", True)[0] for each in targets] == [200, 200, 403]


def test_urlconf_confirms_no_suffix_for_another_frameworks_app(with_suffixes):
    verifier, rules, _ = with_suffixes
    app = MachineAuthMiddleware(Response(), verifier, rules=rules)
    targets = (b"/orgs/acme", b"/orgs/acme.json")
    assert [over_asgi(app, each, "", True)[0] for each in targets] == [200, 403]


def test_rule_covers_the_view_that_two_mounts_lead_to_if_neither_cuts_its_prefix():
    inner = Mount("/v1", routes=[Route("/v1/admin", Response())])
    app = Starlette(routes=[Mount("/v1", routes=[inner])])
    verifier = SIGNER.verifier(subject_prefixes="svc_")
    for rules, status in [([], 200), ([Rule("/v1/v1/v1/admin", permissions="admin")], 403)]:
        protected = MachineAuthMiddleware(app, verifier, rules=rules)
        assert over_asgi(protected, b"/v1/admin", "/pre", False)[0] == status


def sent_raw(url, target):
    """No client tidies the request line on its way."""
    address = urlsplit(url)
    head = f"Host: localhost\r\nAuthorization: {HEADERS['Authorization']}\r\nConnection: close"
    with socket.create_connection((address.hostname, address.port), timeout=60) as connection:
        connection.sendall(b"GET %s HTTP/1.1\r\n%s\r\n\r\n" % (target, head.encode()))
        with http.client.HTTPResponse(connection) as response:
            response.begin()
            return response.status, org_in(response.headers)


RAW_VALUES = [b"bolt", b"%62olt", b"%2562olt", b"acme%2F..%2Fbolt", b"acme/../bolt", b"bolt%2Facme"]
RAW_VALUES += [b"acme/%2e%2e/bolt", b"./bolt", b"./acme", b"/bolt", b"acme%5C..%5Cbolt", b"acme\\x"]
RAW_VALUES += [b"acme%00", b"acme%0A", b"acme%20", b"acme%FF", b"ac\xffme", b"acme;x", b"acme%3Fx"]
RAW_VALUES += [b"acme%23", b"acme#", b"acme.json", b"bolt.json", b"acme%2Ejson", b"007", b"%D9%A7"]
RAW_TARGETS = [
    template.encode().replace(b"{}", value)
    for template in ("/orgs/{}", "/de/orgs/{}/invoices", "/v1/eu/{}/jobs", NUMBERED)
    for value in RAW_VALUES
]
RAW_TARGETS += [
    start + b"/orgs/bolt" for start in (b"/", b"/.", b"x", b"http://localhost", b"/pre")
]
RAW_TARGETS += [b"/teams/bolt/jobs%0A", b"/v1/bolt/acme%0A", b"/v1/bolt/acme", b"/teams/bolt/jobs"]


@pytest.mark.parametrize(
    ("name", "server", "arguments"),
    [
        ("starlette", "uvicorn", ["--root-path", "/pre"]),
        ("fastapi-with-a-root", "uvicorn", []),
        ("django-asgi", "uvicorn", []),
        ("flask", "gunicorn", []),
        ("drf", "gunicorn", []),
    ],
)
def test_raw_paths_on_a_real_server(name, server, arguments, tmp_path):
    factory = "tests.support.confined_apps:served"
    command = [factory, "--factory"] if server == "uvicorn" else [f"{factory}()"]
    env = {"CONFINED_APP": name, "ISSUER_KEY": SIGNER.pem()}
    with (
        (tmp_path / "log").open("w") as log,
        servers.web_server(server, *command, *arguments, env=env, stderr=log) as running,
    ):
        assert sent_raw(running.url, b"/orgs/%61cme/invoices") == (200, "acme")
        assert sent_raw(running.url, b"/orgs/%62olt/invoices") == (403, None)
        answers = {target: sent_raw(running.url, target) for target in RAW_TARGETS}
    allowed = {None, *GIVEN_TO_VIEWS}
    assert {target: org for target, (_, org) in answers.items() if org not in allowed} == {}
    assert [target for target, (status, _) in answers.items() if status >= 500] == []
