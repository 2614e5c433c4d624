"""Misplaced decorators stop an app, and rules and excludes that match no route are logged."""

import functools
import sys

import fastapi
import flask
import pytest
from django.conf.urls.i18n import i18n_patterns
from django.core import checks
from django.http import HttpResponse
from django.test import override_settings
from django.urls import path
from fastapi.routing import APIRoute
from starlette.testclient import TestClient
from werkzeug.middleware.dispatcher import DispatcherMiddleware

import machine_auth.flask
from machine_auth import ConfigurationError, Rule, wsgi
from machine_auth.fastapi import MachineAuthMiddleware, requires_permissions
from tests.support.apps import BUILDERS, DJANGO_MIDDLEWARE, FRAMEWORKS, Service
from tests.support.calling import call_wsgi
from tests.support.route_tables import table_of

needs_admin = requires_permissions("admin")


def api(signer, **options):
    app = fastapi.FastAPI(openapi_url=None)
    app.add_middleware(MachineAuthMiddleware, verifier=signer.verifier(), **options)
    return app


def framework_wrapper(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


class WrappingRoute(APIRoute):
    def __init__(self, path, endpoint, **options):
        super().__init__(path, framework_wrapper(endpoint), **options)


def in_a_factory(app):
    @needs_admin
    @app.get("/")
    def jobs(): ...


def under_a_route_class(app):
    router = fastapi.APIRouter(route_class=WrappingRoute)

    @needs_admin
    @router.get("/")
    def jobs(): ...

    app.include_router(router)


def in_a_class_based_router(app):
    collected = []

    def get(function):
        collected.append(function)
        return function

    class Controller:
        @needs_admin
        @get
        def jobs(self): ...

    app.add_api_route("/", collected[0].__get__(Controller()))


def above_another_of_ours(app):
    @needs_admin
    @app.get("/")
    @requires_permissions("read")
    def jobs(): ...


@pytest.mark.parametrize(
    "add_route", [in_a_factory, under_a_route_class, in_a_class_based_router, above_another_of_ours]
)
def test_misplaced_decorator_is_listed_and_stops_every_request(signer, add_route):
    app = api(signer)
    add_route(app)
    (problem,) = table_of(app)["problems"]
    assert "jobs is above the route decorator" in problem
    assert "on purpose" in problem
    for _ in range(2):
        with pytest.raises(ConfigurationError) as raised:
            TestClient(app).get("/", headers=signer.bearer(permissions="read"))
        assert str(raised.value) == problem


MODULE_ROUTER = fastapi.APIRouter(route_class=WrappingRoute)


@needs_admin
@MODULE_ROUTER.get("/")
def misplaced_in_a_module(): ...


def shared_by_two_apps():
    return "ran"


def test_module_level_function_under_a_wrapper_is_caught(signer):
    app = api(signer)
    app.include_router(MODULE_ROUTER)
    with pytest.raises(ConfigurationError, match="misplaced_in_a_module is above"):
        TestClient(app).get("/", headers=signer.bearer())


def test_function_that_was_protected_by_a_call_for_another_app_is_no_mistake(signer):
    strict, lenient = api(signer), api(signer)
    strict.get("/")(needs_admin(shared_by_two_apps))
    lenient.get("/")(framework_wrapper(shared_by_two_apps))
    answers = [TestClient(app).get("/", headers=signer.bearer()) for app in (strict, lenient)]
    assert [answer.status_code for answer in answers] == [403, 200]


def test_one_function_may_have_another_requirement_in_each_app(signer):
    def jobs(): ...

    apps = {name: api(signer) for name in ("read", "write")}
    for name, app in apps.items():
        app.get("/")(framework_wrapper(requires_permissions(name)(jobs)))
    for name, app in apps.items():
        assert TestClient(app).get("/", headers=signer.bearer(permissions=name)).status_code == 200


def test_in_flask_only_the_misplaced_route_stops_even_under_a_wrapper(signer):
    app = flask.Flask(__name__)
    app.testing = True
    machine_auth.flask.MachineAuth(app, signer.verifier())

    def jobs():
        return "secret"

    app.get("/jobs")(framework_wrapper(jobs))
    machine_auth.flask.requires_permissions("admin")(jobs)
    app.get("/other")(lambda: "other")
    assert app.test_client().get("/other", headers=signer.bearer()).text == "other"
    with pytest.raises(ConfigurationError, match="jobs is above"):
        app.test_client().get("/jobs", headers=signer.bearer())
    assert ["jobs is above" in each for each in table_of(app)["problems"]] == [True]


def in_a_closure(view, for_machines):
    return functools.wraps(view)(lambda: for_machines())


def in_a_default(view, for_machines):
    return functools.wraps(view)(lambda *, chosen=for_machines: chosen())


def in_a_dict(view, for_machines):
    views = {"machine": functools.partial(for_machines), "person": view}
    return functools.wraps(view)(lambda: views["machine"]())


class InAnObject:
    def __init__(self, view, for_machines):
        functools.update_wrapper(self, view)
        self.for_machines = for_machines

    def __call__(self):
        return self.for_machines()


@pytest.fixture(params=[in_a_closure, in_a_default, in_a_dict, InAnObject])
def own_decorator(request):
    """An app's own decorator, which wraps the bare view and keeps our wrapper aside."""
    protect = machine_auth.flask.requires_permissions("admin")
    return lambda view: request.param(view, protect(view))


def flask_app(signer):
    app = flask.Flask(__name__, static_folder=None)
    app.testing = True
    machine_auth.flask.MachineAuth(app, signer.verifier())
    return app


def test_own_decorator_that_uses_ours_stops_nothing(signer, own_decorator):
    app = flask_app(signer)

    @app.get("/")
    @framework_wrapper
    @own_decorator
    def jobs():
        return "ran"

    callers = [signer.bearer(), signer.bearer(permissions="admin")]
    assert [app.test_client().get("/", headers=each).status_code for each in callers] == [403, 200]
    assert table_of(app)["problems"] == []


def test_own_decorator_above_the_route_still_stops_it(signer, own_decorator):
    app = flask_app(signer)

    @own_decorator
    @app.get("/")
    @framework_wrapper
    def jobs():
        return "secret"

    with pytest.raises(ConfigurationError, match="jobs is above"):
        app.test_client().get("/", headers=signer.bearer())


@pytest.mark.parametrize("permission", ["admin", "other"])
def test_own_decorator_does_not_excuse_a_misplaced_one(signer, permission):
    app, protect = flask_app(signer), machine_auth.flask.requires_permissions

    @protect(permission)
    @app.get("/")
    @lambda view: in_a_closure(view, protect("admin")(view))
    def jobs():
        return "secret"

    with pytest.raises(ConfigurationError, match="jobs is above"):
        app.test_client().get("/", headers=signer.bearer(permissions="admin"))


def test_person_or_machine_decorator_works_in_a_fastapi_factory(signer):
    def person_or_machine(view):
        for_machines = needs_admin(view)

        @functools.wraps(view)
        def choose(request):
            return (view if "session" in request.cookies else for_machines)(request)

        return choose

    app = api(signer, required=False)

    @app.get("/")
    @person_or_machine
    def jobs(request: fastapi.Request): ...

    callers = [{}, signer.bearer(), signer.bearer(permissions="admin"), {"Cookie": "session=1"}]
    answers = [TestClient(app).get("/", headers=each).status_code for each in callers]
    assert answers == [401, 403, 200, 200]


def test_misplaced_function_that_is_called_by_name_still_stops_the_app(signer):
    app, router = api(signer), fastapi.APIRouter(route_class=WrappingRoute)

    @needs_admin
    @router.get("/")
    def jobs():
        return jobs.__name__

    router.get("/other")(lambda: jobs())
    app.include_router(router)
    with pytest.raises(ConfigurationError, match="jobs is above"):
        TestClient(app).get("/", headers=signer.bearer())


def test_one_function_may_be_bare_and_protected_under_two_mounts(signer):
    def jobs(): ...

    app = fastapi.FastAPI(openapi_url=None)
    for prefix, view in [("/bare", jobs), ("/protected", needs_admin(jobs))]:
        mounted = api(signer)
        mounted.get("/")(view)
        app.mount(prefix, mounted)
    client = TestClient(app, headers=signer.bearer())
    assert [client.get(url).status_code for url in ("/bare/", "/protected/")] == [200, 403]


def test_misplaced_decorator_under_a_mount_still_stops_it(signer):
    app, mounted = fastapi.FastAPI(), api(signer)
    in_a_factory(mounted)
    app.mount("/v1", mounted)
    with pytest.raises(ConfigurationError, match="jobs is above"):
        TestClient(app).get("/v1/", headers=signer.bearer())


def test_one_function_may_be_bare_and_protected_in_two_flask_apps(signer):
    def jobs():
        return "ran"

    bare, protected = flask_app(signer), flask_app(signer)
    bare.get("/")(jobs)
    protected.get("/")(machine_auth.flask.requires_permissions("admin")(jobs))
    app, headers = DispatcherMiddleware(bare, {"/v2": protected}), signer.bearer().items()
    assert [call_wsgi(app, "GET", url, headers, "").status for url in ("/", "/v2/")] == [200, 403]


def controllers():
    class Base:
        def jobs(self): ...

    class Strict(Base):
        jobs = needs_admin(Base.jobs)

    return Base, Strict


def test_subclass_may_protect_a_method_while_the_app_serves_the_base_class(signer):
    app, (base, _) = api(signer), controllers()
    app.get("/")(base().jobs)
    assert TestClient(app).get("/", headers=signer.bearer()).status_code == 200


@pytest.mark.parametrize("is_bound", [True, False])
def test_route_that_skips_a_subclasss_decorator_stops_the_app(signer, is_bound):
    app, (base, strict) = api(signer), controllers()
    app.get("/")(base.jobs.__get__(strict()) if is_bound else base.jobs)
    with pytest.raises(ConfigurationError, match="jobs is above"):
        TestClient(app).get("/", headers=signer.bearer())


def warnings_in(caplog):
    return [message for message in caplog.messages if "matches no route" in message]


@pytest.mark.parametrize("adapter", FRAMEWORKS)
def test_each_entry_that_matches_no_route_is_logged_once(adapter, signer, caplog):
    service = Service(adapter)
    with service.stack:
        rules = [Rule("/all"), Rule("/nowhere/*")]
        service.start(signer.verifier(), exclude=["/health", "/helth"], rules=rules)
        assert [service.request("/health").status for _ in range(2)] == [200, 200]
        assert table_of(service.app)["problems"] == warnings_in(caplog)
    assert [message.split(" matches")[0] for message in warnings_in(caplog)] == [
        "the rule for '/nowhere/*'",
        "the exclude entry '/helth'",
    ]


def test_wsgi_middleware_checks_the_routes_of_the_app_that_it_wraps(signer, caplog):
    app = flask.Flask(__name__)
    app.get("/health")(lambda: "ran")
    wrapped = wsgi.MachineAuthMiddleware(app, signer.verifier(), exclude="/helth")
    assert call_wsgi(wrapped, "GET", "/health", [], "").status == 401
    (warning,) = warnings_in(caplog)
    assert "'/helth'" in warning


@pytest.mark.parametrize("adapter", ["asgi", "wsgi"])
def test_any_entry_may_match_in_an_app_that_we_cannot_look_into(adapter, signer, caplog):
    service = Service(adapter).start(signer.verifier(), exclude="/health", rules=[Rule("/a/*")])
    assert (service.request("/health").status, warnings_in(caplog)) == (200, [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rules": [Rule("/internal/api/jobs")]}, "if '/internal' is a mount prefix"),
        ({"exclude": "/internal/api/*"}, "leave it out and write '/api/*'"),
        ({"rules": [Rule("/api")]}, "write '/api/*'"),
        ({"exclude": "/api/jobs/"}, "the route is '/api/jobs'"),
        ({"exclude": "/api/jobs/*"}, "the route is '/api/jobs'"),
        ({"rules": [Rule("/api/jobs", methods="PUT")]}, "no route there takes PUT"),
        ({"rules": [Rule("/api/jbos")]}, "spelling"),
    ],
)
def test_warning_names_the_likely_cause(signer, caplog, options, cause):
    inner, app = api(signer, **options), fastapi.FastAPI()
    inner.get("/api/jobs")(lambda: "ran")
    app.mount("/internal", inner)
    assert TestClient(app).get("/internal/api/jobs", headers=signer.bearer()).status_code == 200
    (warning,) = warnings_in(caplog)
    assert cause in warning


@pytest.mark.parametrize("entry", ["/static/*", "/static/", "/a/b/*"])
@pytest.mark.parametrize("route", ["/jobs", "/", "/{page:int}"])
def test_advice_never_names_the_whole_app_or_its_root(signer, entry, route):
    app = api(signer, exclude=entry)
    app.get(route)(lambda: "ran")
    (problem,) = table_of(app)["problems"]
    assert "check its spelling" in problem


@pytest.mark.parametrize(("entry", "route"), [("/", "/jobs"), ("/static/*", "/{page}")])
def test_advice_names_no_route_that_the_app_does_not_have(signer, entry, route):
    app = api(signer, exclude=entry)
    app.get(route)(lambda: "ran")
    (problem,) = table_of(app)["problems"]
    assert "check its spelling" in problem


def test_i18n_patterns_is_not_blamed_in_an_app_that_has_none(signer):
    app = api(signer, exclude="/jobs")
    app.get("/{tenant}/jobs")(lambda tenant: "ran")
    (problem,) = table_of(app)["problems"]
    assert "'/jobs' matches no route" in problem
    assert "i18n_patterns" not in problem


def system_checks():
    return {message.id: message.hint for message in checks.run_checks(tags=["machine_auth"])}


def test_system_check_points_to_i18n_patterns(site):
    middleware = ["django.middleware.locale.LocaleMiddleware", DJANGO_MIDDLEWARE]
    site(i18n_patterns(path("jobs/", HttpResponse)), middleware=middleware, rules=[Rule("/jobs")])
    (hint,) = system_checks().values()
    assert "i18n_patterns puts the language in front" in hint
    assert system_checks().keys() == {"machine_auth.W007"}


def test_djangos_static_files_may_be_excluded_though_they_have_no_route(site):
    site([], more={"STATIC_URL": "/static/"}, exclude="/static/*")
    assert system_checks() == {}


def test_urlconf_that_cannot_be_imported_does_not_change_a_refusal(site):
    app = site([])
    with override_settings(ROOT_URLCONF="no.such"):
        assert call_wsgi(app, "GET", "/", [], "").status == 401


@pytest.mark.parametrize("adapter", BUILDERS)
def test_later_requests_run_no_route_code(adapter, signer):
    service, files = Service(adapter), set()
    with service.stack:
        service.start(signer.verifier(), exclude="/health").request("/health")
        sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
        try:
            assert service.request("/whoami", f"Bearer {signer.token()}").status == 200
        finally:
            sys.setprofile(None)
    assert any("machine_auth/" in file for file in files)
    route_code = ("/_routing/", "/_route_listing/", "/marks.py")
    assert [file for file in files if any(each in file for each in route_code)] == []


def test_flask_view_object_whose_getattr_raises_breaks_nothing(signer):
    class View:
        def __call__(self):
            return "ok"

        def __getattr__(self, name):
            raise KeyError(name)

    app = flask.Flask(__name__)
    app.add_url_rule("/", "view")
    app.view_functions["view"] = View()
    app.add_url_rule("/other", "other", lambda: "other")
    machine_auth.flask.MachineAuth(app, signer.verifier())
    assert app.test_client().get("/other", headers=signer.bearer()).text == "other"
