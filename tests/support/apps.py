"""One small service, built on each adapter."""

import contextlib
import json
import sys
import types

import django.http
import django.urls
import fastapi
import flask
import starlette.applications
import starlette.responses
import starlette.routing
import werkzeug
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.core.signals import got_request_exception
from django.test import override_settings

import machine_auth.asgi
import machine_auth.django
import machine_auth.fastapi
import machine_auth.flask
import machine_auth.starlette
import machine_auth.wsgi
from tests.support.calling import call_asgi, call_wsgi
from tests.support.tokens import ISSUER

METHODS = ["GET", "POST", "OPTIONS"]
DJANGO_MIDDLEWARE = "machine_auth.django.MachineAuthMiddleware"
OPEN_ROUTES = ["/", "/health", "/whoami", "/public", "/public/page", "/publicity", "/café"]
STRICT_ROUTE = "/public/strict"  # calls get_identity


def routes(module):
    """Map each path to its decorators."""
    table = {path: [] for path in [*OPEN_ROUTES, STRICT_ROUTE]}
    if hasattr(module, "requires_machine"):
        table |= {
            "/all": [module.requires_permissions("read", "write")],
            "/any": [module.requires_any_permission("admin", "write")],
            "/named": [module.requires_machine("mch_cron", "mch_worker")],
            "/stacked": [module.requires_permissions("read"), module.requires_machine("mch_cron")],
            "/public/machines": [module.requires_machine()],
            "/claims": [module.requires_claims({"region": "eu", "tier": 1})],
            "/claims/stacked": [
                module.requires_claims({"deep": {"on": [True]}}),
                module.requires_permissions("read"),
            ],
            "/ours": [module.requires_machine("mch_cron", issuer=ISSUER)],
            "/any-of-ours": [module.requires_machine(issuer=ISSUER)],
            "/odd": [module.requires_permissions('a "b"\r\né')],
        }
    return table


class Service:
    """`reached` lists the routes whose view ran."""

    def __init__(self, adapter, is_async=False):
        self.adapter, self.is_async, self.reached = adapter, is_async, []
        self.stack = contextlib.ExitStack()
        self.in_view = lambda get_identity: None  # what every view does first

    def start(self, verifier, **options):
        """With no verifier, leave the middleware out."""
        self.app, self.call = BUILDERS[self.adapter](self, verifier, options)
        return self

    def request(self, path, *authorization, method="GET", prefix="", headers=()):
        headers = [*headers, *(("Authorization", value) for value in authorization)]
        return self.call(self.app, method, path, headers, prefix)

    def body(self, route, identity, get_identity):
        self.in_view(get_identity)
        if route == STRICT_ROUTE:
            assert get_identity() is identity
        self.reached.append(route)
        return {"machine": identity and identity.machine_id, "claims": identity and identity.claims}

    def views(self, module, respond, annotation=None):
        def make(route):
            def view(request=None):
                return respond(route, request)

            async def async_view(request=None):
                return respond(route, request)

            made = async_view if self.is_async else view
            if annotation:
                made.__defaults__, made.__annotations__ = None, {"request": annotation}
            return made

        for route, decorators in routes(module).items():
            view = make(route)
            for decorator in decorators:
                view = decorator(view)
            yield route, view

    def teapot(self):
        """The framework's own kind of response."""
        if self.adapter.startswith("django"):
            return django.http.HttpResponse("{}", status=418)
        if self.adapter in ("wsgi", "flask"):
            return werkzeug.Response("{}", 418)
        return starlette.responses.Response("{}", 418)


def plain_asgi(service, verifier, options):
    async def app(scope, receive, send):
        route, identity = (
            scope["path"].removeprefix(scope["root_path"]),
            scope["state"]["machine_identity"],
        )
        body = service.body(route or "/", identity, lambda: machine_auth.asgi.get_identity(scope))
        await starlette.responses.JSONResponse(body)(scope, receive, send)

    return machine_auth.asgi.MachineAuthMiddleware(app, verifier, **options), call_asgi


def plain_wsgi(service, verifier, options):
    def app(environ, start_response):
        route, identity = werkzeug.wsgi.get_path_info(environ), environ["machine_auth.identity"]
        body = service.body(route or "/", identity, lambda: machine_auth.wsgi.get_identity(environ))
        start_response("200 OK", [("Content-Type", "application/json")])
        return [json.dumps(body).encode()]

    return machine_auth.wsgi.MachineAuthMiddleware(app, verifier, **options), call_wsgi


def on_starlette(service, verifier, options):
    module = machine_auth.fastapi if service.adapter == "fastapi" else machine_auth.starlette

    def respond(route, request):
        body = service.body(
            route, request.state.machine_identity, lambda: module.get_identity(request)
        )
        return starlette.responses.JSONResponse(body)

    app = fastapi.FastAPI() if service.adapter == "fastapi" else starlette.applications.Starlette()
    add_route = getattr(app, "add_api_route", app.add_route)
    for route, view in service.views(module, respond, fastapi.Request):
        add_route(route, view, methods=METHODS)
    if service.adapter == "starlette-wrapped" and verifier:
        app = module.MachineAuthMiddleware(app, verifier, **options)
    elif verifier:
        app.add_middleware(module.MachineAuthMiddleware, verifier=verifier, **options)
    return app, call_asgi


def on_flask(service, verifier, options):
    def respond(route, _):
        return service.body(route, flask.request.machine_identity, machine_auth.flask.get_identity)

    app = flask.Flask(__name__)
    app.testing = True
    for route, view in service.views(machine_auth.flask, respond):
        app.add_url_rule(route, route, view, methods=METHODS)
    if verifier:
        machine_auth.flask.MachineAuth(app, verifier, **options)
    return app, call_wsgi


def urlconf(views):
    module = types.ModuleType("urls")
    module.urlpatterns = [django.urls.path(route[1:], view) for route, view in views]
    return module


def on_django(service, verifier, options):
    def respond(route, request):
        get_identity = machine_auth.django.get_identity
        body = service.body(route, request.machine_identity, lambda: get_identity(request))
        return django.http.JsonResponse(body)

    service.stack.enter_context(
        override_settings(
            ROOT_URLCONF=urlconf(service.views(machine_auth.django, respond)),
            MIDDLEWARE=[DJANGO_MIDDLEWARE] if verifier else [],
            MACHINE_AUTH={"VERIFIER": verifier} | {k.upper(): v for k, v in options.items()},
        )
    )
    service.stack.callback(django.urls.clear_script_prefix)
    handler, call = (
        (ASGIHandler(), call_asgi)
        if service.adapter == "django-asgi"
        else (WSGIHandler(), call_wsgi)
    )
    crashes = []

    def record(**_):
        crashes.append(sys.exception())

    def call_and_raise(*arguments):
        """Raise what Django made a 500 of, as the other frameworks do."""
        got_request_exception.connect(record)
        answer = call(*arguments)
        got_request_exception.disconnect(record)
        if crashes:
            raise crashes.pop()
        return answer

    return handler, call_and_raise


BUILDERS = {
    "asgi": plain_asgi,
    "wsgi": plain_wsgi,
    "starlette": on_starlette,
    "starlette-wrapped": on_starlette,
    "fastapi": on_starlette,
    "flask": on_flask,
    "django-wsgi": on_django,
    "django-asgi": on_django,
}
FRAMEWORKS = list(BUILDERS)[2:]
