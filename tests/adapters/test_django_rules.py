"""Django and DRF serve some views at more than one address. A rule for one covers them all."""

import contextlib
import types

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings
from django.urls import include, path
from django.utils import translation
from django.utils.deprecation import MiddlewareMixin
from rest_framework import routers, viewsets
from rest_framework.renderers import JSONRenderer
from rest_framework.response import Response
from rest_framework.urlpatterns import format_suffix_patterns

from machine_auth import Rule, asgi, wsgi
from machine_auth.django.drf import MachineAuthentication
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.calling import call_asgi, call_wsgi

CLOSED, OPEN = [401, 403, 200], [200, 200, 200]
LOCALE_MIDDLEWARE = "django.middleware.locale.LocaleMiddleware"


class Jobs(viewsets.ViewSet):
    authentication_classes = (MachineAuthentication,)
    renderer_classes = (JSONRenderer,)

    def list(self, request, **_):
        return Response([])

    retrieve = list


def new_view():
    return lambda request, **_: HttpResponse()


def api_urls(**options):
    router = routers.DefaultRouter(**options)
    router.register("jobs", Jobs, "job")
    router.register("jobs-archive", Jobs, "old-job")
    return [path("api/", include(router.urls))]


def module_with(patterns):
    module = types.ModuleType("urls")
    module.urlpatterns = patterns
    return module


@pytest.fixture(params=["wsgi", "asgi", "drf alone", "wrapped in wsgi", "wrapped in asgi"])
def serve(request, signer):
    """Return a function that starts a site. It returns the statuses that a path gives."""
    how, stack = request.param, contextlib.ExitStack()

    def start(patterns, rule_path, later_middleware=(), earlier_middleware=(), **settings):
        verifier, rules = signer.verifier(), [Rule(rule_path, permissions="read")]
        config = {"VERIFIER": verifier, "REQUIRED": False}
        if not how.startswith("wrapped"):
            config["RULES"] = rules
        ours = [DJANGO_MIDDLEWARE] if how in ("wsgi", "asgi") else []
        stack.enter_context(
            override_settings(
                ROOT_URLCONF=module_with(patterns),
                MIDDLEWARE=[*earlier_middleware, *ours, *later_middleware],
                MACHINE_AUTH=config,
                **settings,
            )
        )
        stack.callback(translation.deactivate)
        app, call, plain = WSGIHandler(), call_wsgi, wsgi
        if how.endswith("asgi"):
            app, call, plain = ASGIHandler(), call_asgi, asgi
        if how.startswith("wrapped"):
            app = plain.MachineAuthMiddleware(app, verifier, required=False, rules=rules)
        callers = [{}, signer.bearer(), signer.bearer(permissions="read")]
        return lambda url: [call(app, "GET", url, each.items(), "").status for each in callers]

    with stack:
        yield start


with_middleware = pytest.mark.parametrize(
    "serve", ["wsgi", "asgi", "wrapped in wsgi", "wrapped in asgi"], indirect=True
)


@pytest.mark.parametrize("options", [{}, {"trailing_slash": False}, {"use_regex_path": False}])
@pytest.mark.parametrize(
    ("rule_path", "closed", "left_open"),
    [
        ("/api/jobs/*", ["/api/jobs.json", "/api/jobs.json/"], ["/api/jobs-archive.json"]),
        ("/api/jobs", ["/api/jobs.json"], ["/api/jobs/7.json"]),
        ("/api/jobs/", ["/api/jobs.json/"], ["/api/jobs-archive.json"]),
    ],
)
def test_rule_covers_each_format_suffix_of_its_views(serve, options, rule_path, closed, left_open):
    statuses = serve(api_urls(**options), rule_path)
    assert [statuses(url) for url in closed] == [CLOSED] * len(closed)
    assert [statuses(url) for url in left_open] == [OPEN] * len(left_open)


def test_exact_rule_covers_the_suffix_after_a_parameter(serve):
    statuses = serve(api_urls(), "/api/jobs/7")
    assert [statuses("/api/jobs/7.json"), statuses("/api/jobs/8.json")] == [CLOSED, OPEN]


def test_suffix_may_have_another_keyword(serve):
    patterns = [path("jobs.<kind>", Jobs.as_view({"get": "list"}))]
    statuses = serve(patterns, "/jobs", REST_FRAMEWORK={"FORMAT_SUFFIX_KWARG": "kind"})
    assert statuses("/jobs.json") == CLOSED


@with_middleware
def test_suffix_of_a_plain_view_is_covered_and_its_neighbours_are_not(serve):
    patterns = [
        path("jobs.csv", new_view()),
        *format_suffix_patterns([path("jobs/", new_view())], allowed=["json"]),
        path("jobs.<format>", new_view()),
        *format_suffix_patterns([path("", new_view())]),
    ]
    statuses = serve(patterns, "/jobs/*")
    assert [statuses(f"/jobs.{kind}") for kind in ("json", "csv", "pdf")] == [CLOSED, OPEN, OPEN]
    assert serve(patterns, "/")("/.json") == CLOSED


class ChoosesUrls(MiddlewareMixin):
    def process_request(self, request):
        request.urlconf = module_with(api_urls())


def test_suffix_is_covered_where_later_middleware_chooses_the_urls(serve):
    statuses = serve([], "/api/jobs/*", [f"{__name__}.ChoosesUrls"])
    assert [statuses("/api/jobs.json"), statuses("/api/jobs-archive.json")] == [CLOSED, OPEN]


@pytest.mark.parametrize("default", ["/en", ""])
def test_rule_for_the_default_language_covers_the_others(serve, default):
    patterns = [
        path("de/api/jobs/about", new_view()),
        *i18n_patterns(*api_urls(), prefix_default_language=bool(default)),
        path("<path:anything>", new_view()),
    ]
    statuses = serve(patterns, f"{default}/api/jobs/*", [LOCALE_MIDDLEWARE], LANGUAGE_CODE="en")
    for url in (f"{default}/api/jobs/", "/de/api/jobs/", "/fr/api/jobs.json"):
        assert statuses(url) == CLOSED
    assert statuses("/de/api/jobs-archive/") == statuses("/de/api/jobs/about") == OPEN


class ChoosesTranslatedUrls(MiddlewareMixin):
    def process_request(self, request):
        request.urlconf = module_with(i18n_patterns(*api_urls()))


@pytest.mark.parametrize("serve", ["wsgi", "asgi", "drf alone"], indirect=True)
def test_rule_covers_other_languages_where_earlier_middleware_chooses_the_urls(serve):
    earlier = [f"{__name__}.ChoosesTranslatedUrls"]
    statuses = serve([], "/en/api/jobs/*", [LOCALE_MIDDLEWARE], earlier, LANGUAGE_CODE="en")
    assert [statuses("/de/api/jobs/"), statuses("/de/api/jobs-archive/")] == [CLOSED, OPEN]


def test_rule_covers_other_languages_even_if_an_earlier_route_takes_its_own_path(serve):
    patterns = [path("en/api/jobs/", new_view()), *i18n_patterns(*api_urls())]
    statuses = serve(patterns, "/en/api/jobs/", [LOCALE_MIDDLEWARE], LANGUAGE_CODE="en")
    assert statuses("/de/api/jobs/") == CLOSED
