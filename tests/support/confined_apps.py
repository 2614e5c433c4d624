"""Real routers behind rules that confine `org`. Each view answers with the one that it got."""

import contextlib
import os
import types
import warnings

import django
import fastapi
import flask
from django.conf import settings
from django.conf.urls.i18n import i18n_patterns
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings
from django.urls import clear_script_prefix, include, path, re_path
from django.utils import translation
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Mount, Route
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from machine_auth import Rule, StaticKeys, Verifier, asgi, wsgi
from machine_auth.flask import MachineAuth
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.tokens import ISSUER

OWN = ["acme", 7, "a.b"]
GIVEN_TO_VIEWS = {"acme", "7", "a.b"}
# Each app has routes like these, with its own syntax and some more of its own.
PATHS = [
    "/orgs/{}",
    "/orgs/{}/invoices",
    "/orgs/{}/files/a/b",
    "/v1/eu/{}/jobs",
    "/eu/teams/{}/jobs",
]
NUMBERED = "/numbered/{}"
RULE_PATHS = ["/orgs/{org}/*", "/v1/{region}/{org}/*", "/{region}/teams/{org}/*", "/numbered/{org}"]
LOCALE_MIDDLEWARE = "django.middleware.locale.LocaleMiddleware"
_UNTIL_EXIT = contextlib.ExitStack()


def options(verifier):
    """No token is required elsewhere, so a request that escapes the rules gets in."""
    rules = [Rule(each, path_claims={"org": "org_id"}) for each in RULE_PATHS]
    return {"verifier": verifier, "required": False, "rules": rules}


def seen(org):
    return {"X-Org": str(org).encode(errors="backslashreplace").hex()}


def org_in(headers):
    """Return what the view was given, or None if no view ran."""
    return bytes.fromhex(headers["X-Org"]).decode() if "X-Org" in headers else None


async def starlette_view(request):
    return Response(headers=seen(request.path_params["org"]))


def routes(*paths):
    return [Route(each, starlette_view) for each in paths]


def starlette_app(in_region):
    mounts = [
        Mount("/orgs/{org}", routes=routes("/invoices", "/files/{name:path}")),
        Mount("/v1", routes=routes("/{region}/{org}/{kind}")),
        Mount("/{region}", routes=in_region),
    ]
    return Starlette(routes=[*routes("/orgs/{org}", "/numbered/{org:int}"), *mounts])


def on_starlette(verifier, stack):
    app = starlette_app(routes("/teams/{org}/{kind}"))
    app.add_middleware(asgi.MachineAuthMiddleware, **options(verifier))
    return app


def on_starlette_wrapped(verifier, stack):
    app = starlette_app([Mount("/teams", routes=routes("/{org}/{kind}"))])
    return asgi.MachineAuthMiddleware(app, **options(verifier))


def fastapi_app(**arguments):
    async def view(org: str):
        return Response(headers=seen(org))

    async def numbered(org: int):
        return Response(headers=seen(org))

    with warnings.catch_warnings(action="ignore"):  # newer versions deprecate root_path
        app = fastapi.FastAPI(openapi_url=None, **arguments)
    router, inner = fastapi.APIRouter(prefix="/orgs/{org}"), fastapi.FastAPI(openapi_url=None)
    for each in ("", "/invoices", "/files/{name:path}"):
        router.add_api_route(each, view)
    app.include_router(router)
    app.add_api_route("/numbered/{org}", numbered)
    app.add_api_route("/{region}/teams/{org}/{kind}", view)
    inner.add_api_route("/{region}/{org}/{kind}", view)
    app.mount("/v1", inner)
    return app


def on_fastapi(verifier, stack):
    app = fastapi_app()
    app.add_middleware(asgi.MachineAuthMiddleware, **options(verifier))
    return app


def on_fastapi_with_a_root(verifier, stack):
    return asgi.MachineAuthMiddleware(fastapi_app(root_path="/pre"), **options(verifier))


def flask_app(*paths):
    app = flask.Flask(__name__, static_folder=None)
    for each in paths:
        app.add_url_rule(each, each, lambda org, **_: ("", seen(org)), strict_slashes=False)
    return app


FLASK_PATHS = ["/orgs/<org>", "/orgs/<org>/invoices", "/orgs/<org>/files/<path:name>"]
FLASK_PATHS += ["/numbered/<int:org>", "/<any(eu,us):region>/teams/<org>/<kind>"]


def on_flask(verifier, stack):
    app = flask_app(*FLASK_PATHS, "/v1/<region>/<string(minlength=1):org>/<kind>")
    MachineAuth(app, **options(verifier))
    return app


def on_flask_dispatcher(verifier, stack):
    mounts = {"/v1": flask_app("/<region>/<org>/<kind>")}
    app = DispatcherMiddleware(flask_app(*FLASK_PATHS), mounts)
    return wsgi.MachineAuthMiddleware(app, **options(verifier))


def django_view(request, org, **_):
    return HttpResponse(headers=seen(org))


def django_patterns():
    within = [path("invoices", django_view), path("files/<path:name>", django_view)]
    return [
        path("numbered/<int:org>", django_view),
        re_path(r"^v1/(?P<region>\w+)/(?P<org>[^/]+)/(?P<kind>\w+)/?$", django_view),
        path("<slug:region>/teams/<org>/<kind>", django_view),
        *i18n_patterns(
            path("orgs/<org>", django_view),
            path("orgs/<org>/", include(within)),
            prefix_default_language=False,
        ),
    ]


def drf_patterns():
    # DRF reads the settings when it is imported.
    from rest_framework import (
        decorators,
        renderers,
        response,
        routers,
        urlpatterns,
        views,
        viewsets,
    )

    from machine_auth.django.drf import MachineAuthentication

    class View(views.APIView):
        authentication_classes = (MachineAuthentication,)
        renderer_classes = (renderers.JSONRenderer,)

        def get(self, request, org, **_):
            return response.Response(headers=seen(org))

    class Orgs(viewsets.ViewSet):
        authentication_classes = (MachineAuthentication,)
        renderer_classes = (renderers.JSONRenderer,)
        lookup_field = "org"
        lookup_value_regex = r"[^/.]+|a\.b"
        retrieve = View.get

        @decorators.action(detail=True)
        def invoices(self, request, org, **_):
            return response.Response(headers=seen(org))

    router = routers.DefaultRouter(trailing_slash=False)
    router.include_root_view = False
    router.register("orgs", Orgs, "org")
    view = View.as_view()
    with_suffix = [path("numbered/<int:org>", view), path("v1/<region>/<org>/<slug:kind>", view)]
    return [
        *urlpatterns.format_suffix_patterns(with_suffix),
        path("orgs/<org>/files/<path:name>", view),
        # These two get a format, though their paths end in no suffix.
        path("<region>/teams/<org>", view, {"format": "json"}),
        re_path(r"^(?P<format>json)/teams/(?P<org>[^/]+)/$", view),
        path("<region>/teams/<org>/<kind>", view),
        *i18n_patterns(*router.urls, prefix_default_language=False),
    ]


def django_site(patterns, handler, wrapper=None, middleware=(DJANGO_MIDDLEWARE,)):
    def build(verifier, stack):
        urls = types.ModuleType("urls")
        config = {name.upper(): value for name, value in options(verifier).items()}
        if wrapper:
            del config["RULES"]
        stack.enter_context(
            override_settings(
                ROOT_URLCONF=urls,
                MIDDLEWARE=[LOCALE_MIDDLEWARE, *(() if wrapper else middleware)],
                MACHINE_AUTH=config,
                LANGUAGE_CODE="en",
                LANGUAGES=[("en", "English"), ("de", "German")],
            )
        )
        urls.urlpatterns = patterns()
        stack.callback(clear_script_prefix)
        stack.enter_context(translation.override(None))
        return (
            wrapper.MachineAuthMiddleware(handler(), **options(verifier)) if wrapper else handler()
        )

    return build


ASGI_APPS = {
    "starlette": on_starlette,
    "starlette-wrapped": on_starlette_wrapped,
    "fastapi": on_fastapi,
    "fastapi-with-a-root": on_fastapi_with_a_root,
    "django-asgi": django_site(django_patterns, ASGIHandler),
    "drf-wrapped-in-asgi": django_site(drf_patterns, ASGIHandler, asgi),
}
WSGI_APPS = {
    "flask": on_flask,
    "flask-dispatcher": on_flask_dispatcher,
    "django": django_site(django_patterns, WSGIHandler),
    "drf": django_site(drf_patterns, WSGIHandler),
    "drf-alone": django_site(drf_patterns, WSGIHandler, middleware=()),
    "drf-wrapped-in-wsgi": django_site(drf_patterns, WSGIHandler, wsgi),
}
APPS = ASGI_APPS | WSGI_APPS


def served():
    """Build the app that CONFINED_APP names, for a real server."""
    settings.configure(
        ALLOWED_HOSTS=["*"],
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
        SECRET_KEY="only for tests",
    )
    django.setup()
    keys = StaticKeys(os.environ["ISSUER_KEY"])
    verifier = Verifier(ISSUER, keys=keys, subject_prefixes="svc_")
    return APPS[os.environ["CONFINED_APP"]](verifier, _UNTIL_EXIT)
