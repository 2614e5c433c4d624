"""`log_decision` says who called what, and names a refused machine but never a person."""

import json
import logging
import pickle
import subprocess
import sys
import time
from datetime import UTC, date, datetime

import pytest
from django.test import Client, override_settings
from rest_framework.response import Response
from rest_framework.views import APIView
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.wrappers import Response as WsgiResponse

from machine_auth import Decision, MultiIssuerVerifier, Rule, asgi, log_decision, wsgi
from machine_auth.binding import DPoP
from machine_auth.django.drf import MachineAuthentication, has_permissions
from machine_auth.revocation import MemoryRevocations
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf
from tests.support.calling import call_asgi, call_wsgi, messages_from, scope_for
from tests.support.pickled_apps import idle_websocket
from tests.support.proofs import BASE, Holder
from tests.support.registries import KEY, OTHER_KEY, Table, keys, usual_machines
from tests.support.tokens import ABSENT, ISSUER, Signer

NIGHTLY = ("mch_cron", "nightly", ISSUER, "token")
LEGACY = ("legacy", "legacy", ISSUER, "api_key")
NOBODY = (None, None, None, None)
FORGERY = '\n{"machine": "mch_admin"}\r\x1b[2J\x7f\x85\u2028%s'


class Log:
    def __init__(self, caplog):
        self.caplog = caplog

    @property
    def texts(self):
        ours = [each for each in self.caplog.records if each.name == "machine_auth.decisions"]
        assert all(each.levelno == logging.INFO for each in ours)
        return [each.getMessage() for each in ours]

    def take(self, *names):
        """Return these fields of the one line that was written since the last call."""
        (line,) = map(json.loads, self.texts)
        self.caplog.clear()
        return tuple(line[name] for name in names) if names else line

    def take_caller(self):
        return self.take("machine", "name", "issuer", "credential", "error")


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "machine_auth.decisions")
    return Log(caplog)


def with_registry(signer, machines=None, **options):
    verifier = signer.verifier(registry=Table(machines).registry(), **options)
    verifier.prefetch()  # A refusal does not wait for the list, only to learn a name.
    return verifier


def ask(verifier, token, **options):
    app = wsgi.MachineAuthMiddleware(WsgiResponse(), verifier, on_decision=log_decision, **options)
    return call_wsgi(app, "GET", "/whoami", [("Authorization", f"Bearer {token}")], "")


def test_line_of_an_admitted_call(service, signer, log):
    service.start(with_registry(signer), on_decision=log_decision)
    before = time.time()
    service.request("/café", f"Bearer {signer.token()}", method="POST", prefix="/api")
    line = log.take()
    written = datetime.fromisoformat(line.pop("time"))
    assert written.tzinfo == UTC
    assert before - 0.001 <= written.timestamp() <= time.time()
    assert line == {
        "method": "POST",
        "path": "/café",
        "machine": "mch_cron",
        "name": "nightly",
        "issuer": ISSUER,
        "credential": "token",
        "refused": False,
        "error": None,
    }


def test_each_caller_is_named_or_not_in_every_adapter(service, signer, log):
    machines = usual_machines()
    machines["legacy"]["api_keys"] += keys(OTHER_KEY, until=date(2020, 1, 1))
    seen = []

    def on_decision(request, decision):
        seen.append(decision)
        log_decision(request, decision)

    rules = [Rule("/health", permissions="admin")]
    service.start(with_registry(signer, machines), rules=rules, on_decision=on_decision)
    forged = Signer("stranger").sign(signer.header(), signer.claims())
    unlisted = ("mch_new", "mch_new", ISSUER, "token")
    for path, token, caller, error in [
        ("/whoami", KEY, LEGACY, None),
        ("/whoami", OTHER_KEY, LEGACY, "expired"),
        ("/health", KEY, LEGACY, "insufficient_permissions"),
        ("/whoami", signer.token(exp=1), NIGHTLY, "expired"),
        ("/whoami", signer.token(sub="mch_new"), unlisted, "machine_not_allowed"),
        ("/whoami", signer.token(sub="user_ann"), NOBODY, "not_a_machine"),
        ("/whoami", signer.token(sub="user_ann", exp=1), NOBODY, "expired"),
        ("/whoami", forged, NOBODY, "bad_signature"),
    ]:
        service.request(path, f"Bearer {token}")
        assert token not in log.texts[0]
        assert log.take_caller() == (*caller, error)
        assert (seen[-1].machine_id, seen[-1].method, seen[-1].path) == (caller[0], "GET", path)


@pytest.mark.parametrize(
    ("claims", "error"),
    [
        ({"aud": "mch_other"}, "wrong_audience"),
        ({"nbf": 4e9, "exp": 5e9}, "not_yet_valid"),
        ({"exp": 4e9}, "lifetime_too_long"),
        ({"exp": ABSENT}, "invalid_claim"),
        ({"permissions": 7}, "invalid_claim"),
        ({"cnf": {"jkt": "x"}}, "invalid_claim"),
        ({"jti": "stolen"}, "revoked"),
    ],
)
def test_every_refusal_of_a_well_signed_token_names_its_machine(signer, log, claims, error):
    revocations = MemoryRevocations()
    revocations.revoke_token("stolen", expires_at=datetime(2999, 1, 1, tzinfo=UTC))
    verifier = with_registry(signer, max_lifetime=600, revocations=revocations)
    ask(MultiIssuerVerifier(verifier), signer.token(**claims))
    assert log.take_caller() == (*NIGHTLY, error)
    ask(verifier, signer.token(**claims, sub="user_ann"))
    assert log.take_caller()[:4] == NOBODY


def test_token_without_its_proof_is_named(signer, log):
    token = signer.token(cnf=Holder(time.time).cnf)
    ask(with_registry(signer), token, binding=DPoP(BASE))
    assert log.take_caller() == (*NIGHTLY, "wrong_binding")


def test_where_only_check_knows_people_only_a_listed_machine_is_named(signer, log):
    checked = []

    def check(identity):
        checked.append(identity.machine_id)
        return identity.machine_id not in ("ann", "legacy")

    ask(signer.verifier(subject_prefixes=None, check=check), signer.token(sub="ann", exp=1))
    assert log.take_caller() == (*NOBODY, "expired")
    verifier = with_registry(signer, subject_prefixes=None, check=check)
    for token, expected in [
        (signer.token(sub="ann", exp=1), (*NOBODY, "expired")),
        (signer.token(exp=1), (*NIGHTLY, "expired")),
        (signer.token(sub="ann"), (*NOBODY, "not_a_machine")),
        (signer.token(sub="job"), ("job", "job", ISSUER, "token", "machine_not_allowed")),
        (KEY, (*LEGACY, "not_a_machine")),
    ]:
        ask(verifier, token)
        assert log.take_caller() == expected
    assert checked == ["ann", "job", "legacy"]


def test_subject_that_check_takes_for_a_person_is_not_named(signer, log):
    ask(signer.verifier(subject_prefixes="id_", check=lambda _: False), signer.token(sub="id_ann"))
    assert log.take_caller() == (*NOBODY, "not_a_machine")


def test_views_error_about_another_token_does_not_name_that_tokens_machine(service, signer, log):
    verifier = signer.verifier()
    service.start(verifier, required=False, on_decision=log_decision)
    service.in_view = lambda _: verifier.verify(signer.token(sub="mch_other", exp=1))
    service.request("/")
    assert log.take_caller() == (*NOBODY, "expired")
    service.request("/", f"Bearer {signer.token()}")
    assert log.take("machine", "refused") == ("mch_cron", True)


def test_call_whose_check_crashes_still_has_its_method_and_path(service, signer, log):
    service.start(signer.verifier(check=lambda _: 1 / 0), on_decision=log_decision)
    with pytest.raises(ZeroDivisionError):
        service.request("/whoami", f"Bearer {signer.token()}")
    assert log.take("method", "path", "machine") == ("GET", "/whoami", None)


def test_path_or_name_cannot_forge_a_line(service, signer, log):
    machine_id = "job" + FORGERY
    service.start(signer.verifier(subject_prefixes="job"), on_decision=log_decision)
    service.request("/" + FORGERY, f"Bearer {signer.token(sub=machine_id, exp=1)}")
    assert log.texts[0].isascii()
    assert log.texts[0].isprintable()
    assert log.take("path", "machine", "name") == ("/" + FORGERY, machine_id, machine_id)


def test_path_is_as_it_arrived_although_a_router_has_changed_it(signer, log):
    routes = [Mount("/v1", routes=[Route("/jobs", PlainTextResponse(""))])]
    on_asgi = asgi.MachineAuthMiddleware(
        Starlette(routes=routes), signer.verifier(), on_decision=log_decision
    )
    on_wsgi = wsgi.MachineAuthMiddleware(
        DispatcherMiddleware(None, {"/v1": WsgiResponse()}),
        signer.verifier(),
        on_decision=log_decision,
    )
    for call, app in ((call_asgi, on_asgi), (call_wsgi, on_wsgi)):
        assert call(app, "GET", "/v1/jobs", signer.bearer().items(), "/api").status == 200
        assert log.take("path") == ("/v1/jobs",)


def test_websocket_handshake_is_a_get(signer, log):
    app = asgi.MachineAuthMiddleware(idle_websocket, signer.verifier(), on_decision=log_decision)
    scope = scope_for("/feed", type="websocket", query_string=b"secret=1")
    del scope["method"]
    messages_from(app, scope)
    assert log.take("method", "path", "refused") == ("GET", "/feed", True)


class Jobs(APIView):
    authentication_classes = (MachineAuthentication,)
    permission_classes = (has_permissions("read"),)

    def post(self, request):
        return Response()


@pytest.mark.parametrize("middleware", [[], [DJANGO_MIDDLEWARE]], ids=["alone", "with-middleware"])
def test_drf_with_or_without_the_middleware(signer, log, middleware):
    with override_settings(
        ROOT_URLCONF=urlconf([("/jobs", Jobs.as_view())]),
        MIDDLEWARE=middleware,
        MACHINE_AUTH={
            "VERIFIER": with_registry(signer),
            "ON_DECISION": "machine_auth.log_decision",
        },
    ):
        for claims, error in [
            ({"permissions": "read"}, None),
            ({}, "insufficient_permissions"),
            ({"exp": 1}, "expired"),
        ]:
            Client().post("/jobs?secret=1", headers=signer.bearer(**claims))
            assert log.take("method", "path", "name", "error") == (
                "POST",
                "/jobs",
                "nightly",
                error,
            )


def test_decision_that_a_user_makes_is_logged(signer, log):
    decision = Decision(
        identity=signer.verifier().verify(signer.token()), error=None, refused=False
    )
    assert (decision.method, decision.path, decision.machine_id) == (None, None, None)
    log_decision(None, decision)
    assert log.take("machine", "path") == ("mch_cron", None)
    log_decision(None, Decision(identity=None, error=None, refused=True, machine_id="mch_late"))
    assert log.take_caller() == ("mch_late", "mch_late", None, None, None)


def test_refused_decision_can_be_logged_from_a_queue(signer, log):
    queue = []
    app = wsgi.MachineAuthMiddleware(
        WsgiResponse(),
        with_registry(signer),
        on_decision=lambda _, decision: queue.append(pickle.dumps((log_decision, decision))),
    )
    call_wsgi(app, "GET", "/", signer.bearer(exp=1).items(), "")
    function, decision = pickle.loads(queue[0])
    function(None, decision)
    assert log.take_caller() == (*NIGHTLY, "expired")


@pytest.mark.parametrize(
    ("setup", "lines", "warnings"),
    [
        ("", 0, 1),
        ("logging.getLogger('machine_auth.decisions').setLevel('INFO')", 0, 1),
        ("logging.basicConfig(level='INFO'); logging.root.handlers[0].setLevel('WARNING')", 0, 1),
        ("logging.basicConfig(level='INFO')", 2, 0),
    ],
)
def test_logger_that_writes_nothing_draws_one_warning(setup, lines, warnings):
    program = f"""
import logging
from machine_auth import Decision, log_decision
{setup}
for _ in range(2):
    log_decision(None, Decision(identity=None, error=None, refused=False))
"""
    ran = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert (ran.stderr.count('"refused"'), ran.stderr.count("writes nothing")) == (lines, warnings)
