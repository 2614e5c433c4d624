"""What is particular to WSGI and Flask."""

import functools
import io
from wsgiref.handlers import SimpleHandler
from wsgiref.util import FileWrapper

import flask
import flask.views
import pytest
from werkzeug.test import Client, create_environ
from werkzeug.wrappers import Request, Response

from machine_auth import ConfigurationError, wsgi
from machine_auth.flask import MachineAuth, get_identity, requires_permissions
from tests.support.calling import call_wsgi


@pytest.fixture
def app():
    made = flask.Flask(__name__)
    made.testing = True
    return made


def test_generator_app_that_asks_late_is_still_answered(signer):
    def streaming(environ, start_response):
        start_response("200 OK", [("Content-Type", "text/plain")])
        yield wsgi.get_identity(environ).machine_id.encode()

    output = io.BytesIO()
    handler = SimpleHandler(io.BytesIO(), output, io.StringIO(), create_environ())
    handler.run(wsgi.MachineAuthMiddleware(streaming, signer.verifier(), required=False))
    assert output.getvalue().startswith(b"HTTP/1.0 401")


def test_get_identity_takes_a_request_in_place_of_the_environ(signer):
    @Request.application
    def whoami(request):
        return Response(wsgi.get_identity(request).machine_id)

    client = Client(wsgi.MachineAuthMiddleware(whoami, signer.verifier()))
    assert client.get("/", headers=signer.bearer()).text == "mch_cron"


def test_init_app_serves_several_apps_and_each_only_once(signer):
    auth = MachineAuth(verifier=signer.verifier())
    for app in (flask.Flask("one"), flask.Flask("two")):
        auth.init_app(app)
        assert app.test_client().get("/").status_code == 401
    with pytest.raises(ConfigurationError, match="once"):
        auth.init_app(app)
    with pytest.raises(ConfigurationError, match="verifier"):
        MachineAuth(app)


def test_earlier_hook_cannot_answer_ahead_of_ours(app, signer):
    app.before_request(lambda: "cached secret")
    MachineAuth(app, signer.verifier())
    assert app.test_client().get("/").status_code == 401


def test_only_the_automatic_options_reply_is_free(app, signer):
    app.add_url_rule("/auto", "auto", lambda: "secret")
    app.add_url_rule("/own", "own", lambda: "secret", methods=["OPTIONS"])
    MachineAuth(app, signer.verifier())
    automatic = app.test_client().options("/auto")
    assert (automatic.status_code, automatic.data) == (200, b"")
    for path in ("/own", "/nowhere"):
        assert app.test_client().options(path).status_code == 401


def test_identity_does_not_outlive_its_request(app, signer):
    app.add_url_rule("/", "who", lambda: get_identity().machine_id)
    MachineAuth(app, signer.verifier(), required=False)
    with app.app_context():
        assert app.test_client().get("/", headers=signer.bearer()).text == "mch_cron"
        assert app.test_client().get("/").status_code == 401


def test_catch_all_error_handler_does_not_swallow_refusals(app, signer):
    blueprint = flask.Blueprint("jobs", __name__)
    for scaffold in (app, blueprint):
        scaffold.register_error_handler(Exception, lambda error: ("oops", 500))
    blueprint.add_url_rule("/", "view", requires_permissions("read")(lambda: "secret"))
    app.register_blueprint(blueprint)
    MachineAuth(app, signer.verifier())
    assert app.test_client().get("/", headers=signer.bearer()).status_code == 403


def test_class_based_views(app, signer):
    @requires_permissions("read")
    class Whole(flask.views.MethodView):
        async def get(self):
            return "whole"

    class Method(flask.views.MethodView):
        @requires_permissions("read")
        def get(self):
            return "method"

    class Listed(flask.views.MethodView):
        decorators = (requires_permissions("read"),)

        def get(self):
            return "listed"

    views = {"whole": Whole, "method": Method, "listed": Listed}
    for name, view in views.items():
        app.add_url_rule(f"/{name}", view_func=view.as_view(name))
    MachineAuth(app, signer.verifier())
    for name in views:
        assert (
            app.test_client().get(f"/{name}", headers=signer.bearer(permissions="read")).text
            == name
        )
        assert app.test_client().get(f"/{name}", headers=signer.bearer()).status_code == 403


def other_decorator(view):
    return functools.wraps(view)(lambda: view())


@pytest.mark.parametrize("between", [lambda view: view, other_decorator])
@pytest.mark.parametrize("has_extension", [True, False])
def test_decorator_above_the_route_does_not_leave_it_open(app, signer, between, has_extension):
    blueprint = flask.Blueprint("jobs", __name__)

    @requires_permissions("admin")
    @between
    @blueprint.route("/")
    def misplaced():
        return "secret"

    del misplaced  # as at the end of an app factory
    app.register_blueprint(blueprint)
    if has_extension:
        MachineAuth(app, signer.verifier())
    with pytest.raises(ConfigurationError, match="misplaced is above the route"):
        app.test_client().get("/", headers=signer.bearer())


def test_one_function_may_serve_a_plain_route_and_a_protected_one(app, signer):
    def shared():
        return "ok"

    app.add_url_rule("/plain", "plain", shared)
    app.add_url_rule("/admin", "admin", other_decorator(requires_permissions("admin")(shared)))
    MachineAuth(app, signer.verifier())
    assert app.test_client().get("/plain", headers=signer.bearer()).status_code == 200
    assert app.test_client().get("/admin", headers=signer.bearer()).status_code == 403


def test_subclass_that_replaces_dispatch_request_stays_protected(app, signer):
    @requires_permissions("read")
    class Base(flask.views.View):
        def __init_subclass__(cls, *, text):
            cls.text = text

    class Report(Base, text="report"):
        async def dispatch_request(self):
            return self.text

    class Summary(Report, text="summary"):
        pass

    app.add_url_rule("/", view_func=Summary.as_view("summary"))
    MachineAuth(app, signer.verifier())
    assert app.test_client().get("/", headers=signer.bearer(permissions="read")).text == "summary"
    assert app.test_client().get("/", headers=signer.bearer()).status_code == 403


def test_check_comes_before_url_preprocessors_and_hooks_that_jump_the_queue(app, signer):
    ran = []
    app.add_url_rule("/<tenant>", "view", lambda tenant: tenant)
    MachineAuth(app, signer.verifier())
    app.url_value_preprocessors[None].insert(0, lambda *_: ran.append(get_identity().machine_id))
    app.before_request_funcs[None].insert(0, lambda: ran.append("hook"))
    assert (app.test_client().get("/acme").status_code, ran) == (401, [])
    assert app.test_client().get("/acme", headers=signer.bearer()).text == "acme"
    assert ran == ["mch_cron", "hook"]


def test_decorator_above_before_request_does_not_leave_the_blueprint_open(app, signer):
    for name, above in [("wrong", True), ("right", False)]:
        blueprint = flask.Blueprint(name, __name__, url_prefix=f"/{name}")
        steps = [blueprint.before_request, requires_permissions("admin")][:: 1 if above else -1]
        steps[1](steps[0](lambda: None))
        blueprint.add_url_rule("/", "view", lambda: "secret")
        app.register_blueprint(blueprint)
    MachineAuth(app, signer.verifier())
    assert app.test_client().get("/right/", headers=signer.bearer()).status_code == 403
    with pytest.raises(ConfigurationError, match="above the route"):
        app.test_client().get("/wrong/", headers=signer.bearer())


def test_apps_methods_can_still_be_called_by_hand(app, signer, caplog):
    MachineAuth(app, signer.verifier())
    with app.test_request_context(headers=signer.bearer()):
        assert (app.preprocess_request(), get_identity().machine_id) == (None, "mch_cron")
        assert app.process_response(response=flask.Response(status=204)).status_code == 204
        app.log_exception(exc_info=(ValueError, ValueError("the app's own"), None))
    assert "the app's own" in caplog.text


def test_flask_views_get_the_extensions_identity_within_the_wsgi_middleware(app, signer):
    app.add_url_rule("/", "view", requires_permissions("read")(lambda: "secret"))
    MachineAuth(app, signer.verifier(grants={}))
    app.wsgi_app = wsgi.MachineAuthMiddleware(app.wsgi_app, signer.verifier())
    assert app.test_client().get("/", headers=signer.bearer(permissions="read")).status_code == 403


@pytest.mark.parametrize("is_admitted", [True, False])
def test_lazy_body_is_closed_whether_it_is_sent_or_replaced(signer, is_admitted):
    closed = []

    class CatchAll:
        def __init__(self, environ, start_response):
            self.ask, self.start_response = lambda: wsgi.get_identity(environ), start_response

        def __iter__(self):
            try:
                status = self.ask() and "200 OK"
            except Exception:
                status = "500 Oops"
            self.start_response(status, [("Content-Type", "application/json")])
            yield b'{"machine": "any"}'

        def close(self):
            closed.append(True)

    app = wsgi.MachineAuthMiddleware(CatchAll, signer.verifier(), required=False)
    answer = call_wsgi(app, "GET", "/", signer.bearer().items() if is_admitted else [], "")
    assert answer.summary == ((200, "any") if is_admitted else (401, "missing_token"))
    assert closed == [True]


def test_server_gets_the_apps_own_body(signer):
    body = FileWrapper(io.BytesIO())
    app = wsgi.MachineAuthMiddleware(
        lambda _, start: start("200 OK", []) or body, signer.verifier()
    )
    assert app(create_environ(headers=signer.bearer()), lambda *_: None) is body
