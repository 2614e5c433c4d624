"""Lists the routes of Django, with those of DRF, django-ninja and Channels."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.imported import is_instance, is_subclass
from machine_auth._http.marks import attributes_of
from machine_auth._route_listing import drf
from machine_auth._route_listing.callers import UNKNOWN_CALLERS
from machine_auth._route_listing.patterns import (
    ANYTHING,
    OPTIONAL_SLASH,
    Parameter,
    pattern_from_regex,
    pattern_from_template,
)
from machine_auth._route_listing.routes import (
    ANY_METHOD,
    WEBSOCKET,
    Condition,
    InnerApp,
    Location,
    Middleware,
    Route,
    RouteOrApp,
    RoutePath,
    decorators_on,
    is_implied,
    name_of,
    no_route,
    opaque_route,
    read_safely,
    with_head,
)
from machine_auth._route_listing.wrappers import package_that_defines
from machine_auth._routing.django import (
    FORMAT_SUFFIX,
    default_languages,
    format_keyword,
    ninja_operations,
)

_PARAMETER = re.compile(r"<(?:[^>:]+:)?(?P<name>(?P<key>[^>]+))>")
_END_ANCHOR = re.compile(r"(?<!\\)(?:\$|\\Z)\Z")


def handler_routes(handler: Any, location: Location) -> Iterator[RouteOrApp]:
    """List the site that Django's WSGI or ASGI application serves."""
    from django.conf import settings

    if is_instance(handler, "django.core.handlers.asgi.ASGIHandler"):
        location = location.with_inner_root(settings.FORCE_SCRIPT_NAME)
    return site_routes(None, location, handler)


def site_routes(urlconf: Any, location: Location, handler: Any = None) -> Iterator[RouteOrApp]:
    """List a URLconf, by default ROOT_URLCONF, behind the middleware that the settings name."""
    from django.conf import settings
    from django.urls import get_resolver

    location = location.at_root().allowing(settings.ALLOWED_HOSTS)
    location = dataclasses.replace(location, is_in_urlconf=True)
    for cls in _middleware_classes():
        if is_subclass(cls, "machine_auth.django.MachineAuthMiddleware"):
            is_overridden = package_that_defines(cls, "__call__") != "machine_auth"
            is_overridden = is_overridden or _may_be_switched_off(cls, handler)
            location = location.behind(Middleware(cls._machine_auth_current(), is_overridden))
    if not urlconf and not getattr(settings, "ROOT_URLCONF", None):  # middleware must choose one
        yield Route(location.everything_below(), ANY_METHOD, "no ROOT_URLCONF")
        return
    try:
        entries = get_resolver(urlconf).url_patterns
    except Exception as error:
        raise ConfigurationError(  # its message may quote one of the app's secrets
            f"loading the URLconf raised {type(error).__name__}: `manage.py check` shows where"
        ) from None
    yield no_route(location)
    if (static_url := settings.STATIC_URL or "").startswith("/"):
        # `runserver` and WhiteNoise serve these files without a route.
        files = location.at(static_url, RoutePath((static_url, ANYTHING)))
        yield Route(files, ANY_METHOD, "static files", is_listed=False)
    for entry in entries:
        yield from read_safely(_read, entry, location.at("/", RoutePath(("/",))))


def _may_be_switched_off(cls: type, handler: Any) -> bool:
    """Django leaves a middleware out if its constructor raises MiddlewareNotUsed."""
    if handler is None or package_that_defines(cls, "__init__") == "machine_auth":
        return False
    # The handler has the `process_exception` method of each middleware that it has built.
    hooks = attributes_of(handler).get("_exception_middleware") or ()
    return not any(type(getattr(hook, "__self__", None)) is cls for hook in hooks)


def _middleware_classes() -> list[Any]:
    from django.conf import settings
    from django.utils.module_loading import import_string

    return [import_string(entry) for entry in settings.MIDDLEWARE or ()]


def _read(entry: Any, location: Location) -> Iterator[RouteOrApp]:
    if hasattr(entry, "url_patterns"):
        location = location_after(entry.pattern, location, is_endpoint=False)
        for inner in entry.url_patterns:
            yield from read_safely(_read, inner, location)
        return
    view = entry.callback
    is_drf = drf.is_drf_view(view)
    location = location_after(entry.pattern, location, is_endpoint=True, may_have_suffix=is_drf)
    yield from _any_view_routes(view, location)


def routes_of_view(view: Any) -> list[Route]:
    """List one view by itself, with no path and without the middleware in front of it."""
    found = read_safely(_any_view_routes, view, Location())
    return [each for each in found if isinstance(each, Route)]


def _any_view_routes(view: Any, location: Location) -> Iterator[Route]:
    if operations := ninja_operations(view):
        return _ninja_routes(view, operations, location)
    if drf.is_drf_view(view):
        return drf.view_routes(view, location)
    return _view_routes(view, location)


def _view_routes(view: Any, location: Location) -> Iterator[Route]:
    from django.views import View

    cls = attributes_of(view).get("view_class")
    if cls is None:
        yield Route(location, ANY_METHOD, name_of(view), tuple(decorators_on(view)))
        return
    options = attributes_of(view).get("view_initkwargs", {})
    names = options.get("http_method_names", cls.http_method_names)
    handlers = {
        name.upper(): handler
        for name in names
        if (handler := getattr(cls, name, None)) and handler is not View.options
    }
    if "head" in names:
        handlers = with_head(handlers)
    for method, handler in (handlers or {ANY_METHOD: None}).items():
        conditions = tuple(decorators_on(view, cls.dispatch, handler))
        yield Route(
            location, method, name_of(cls), conditions, is_implied=is_implied(method, handlers)
        )


def _ninja_routes(view: Any, operations: list[Any], location: Location) -> Iterator[Route]:
    taken: set[str] = set()  # the first operation for a method gets its requests
    for operation in operations:
        # ninja's `decorate_view` puts a decorator around `run`.
        conditions = decorators_on(view, operation.run, operation.view_func)
        for callback in operation.auth_callbacks:
            conditions.append(Condition(UNKNOWN_CALLERS, name_of(callback), "ninja auth"))
        for method in set(operation.methods) - taken:
            taken.add(method)
            yield Route(
                location,
                method,
                name_of(operation.view_func),
                tuple(conditions),
                functions=(operation.view_func,),
            )


def location_after(
    pattern: Any, location: Location, *, is_endpoint: bool, may_have_suffix: bool = False
) -> Location:
    """Return the location after one of Django's patterns."""
    from django.conf import settings
    from django.urls.resolvers import LocalePrefixPattern
    from django.utils import translation
    from django.utils.functional import Promise

    if isinstance(pattern, LocalePrefixPattern):
        return _after_language(pattern, location)
    held = attributes_of(pattern)
    source = held["_route"] if "_route" in held else held["_regex"]
    if isinstance(source, Promise):
        with translation.override(settings.LANGUAGE_CODE):
            text, route_paths = _parsed(pattern, str(source), is_endpoint)
        # In another language it may be any path, and rules for this one do not cover that.
        translated = [RoutePath((*each.pattern, ANYTHING)) for each in location.route_paths]
        location = location.at(text, *route_paths)
        return dataclasses.replace(location, route_paths=(*location.route_paths, *translated))
    text, route_paths = _parsed(pattern, source, is_endpoint)
    suffix = FORMAT_SUFFIX.search(source) if may_have_suffix else None
    if suffix and format_keyword() in (suffix["in_regex"], suffix["in_path"]):
        bare_source = source[: suffix.start()] + ("$" if suffix["in_regex"] else "")
        _, (bare, *_) = _parsed(pattern, bare_source, is_endpoint)
        with_suffix = (*bare.pattern, ".", Parameter("[^/.]+", example="json"))
        route_paths = [RoutePath((*with_suffix, end), primary=(bare.pattern,)) for end in ("", "/")]
    return location.at(text, *route_paths)


def _parsed(pattern: Any, source: str, is_endpoint: bool) -> tuple[str, list[RoutePath]]:
    """Return how we list the source of a `path` or a `re_path`, and what it matches."""
    from django.urls.resolvers import RoutePattern

    if isinstance(pattern, RoutePattern):
        regexes = {name: converter.regex for name, converter in pattern.converters.items()}
        return source, [RoutePath(pattern_from_template(source, _PARAMETER, regexes))]
    body = _END_ANCHOR.sub("", source)
    has_end = body != source
    parts = pattern_from_regex(body.removeprefix("^"))
    text = "".join(part if isinstance(part, str) else part.regex for part in parts)
    if parts == (ANYTHING,):
        text = body.removeprefix("^")
    # Django searches the path for the expression, unless it is a view's and ends in a dollar sign.
    if body and not body.startswith("^") and not (is_endpoint and source.endswith("$")):
        parts = (ANYTHING, *parts)
    if is_endpoint and not has_end:
        return text + "*", [RoutePath((*parts, ANYTHING))]
    if parts[-1:] == (OPTIONAL_SLASH,):
        return text, [RoutePath(parts[:-1]), RoutePath((*parts[:-1], "/"))]
    return text, [RoutePath(parts)]


def _after_language(pattern: Any, location: Location) -> Location:
    """List `i18n_patterns` in the default language, whose rules cover the other languages too."""
    from django.conf import settings

    locale_middleware = "django.middleware.locale.LocaleMiddleware"
    picks_language = any(is_subclass(cls, locale_middleware) for cls in _middleware_classes())
    default = default_languages()[-1] if picks_language else settings.LANGUAGE_CODE
    prefix = f"{default}/" if pattern.prefix_default_language else ""
    route_paths = [RoutePath((prefix,))]
    unlisted = default if prefix else settings.LANGUAGE_CODE
    if others := [re.escape(code) for code, _ in settings.LANGUAGES if code != unlisted]:
        is_covered = not prefix or default == default_languages()[-1]
        other_prefix = (Parameter(f"(?i:{'|'.join(others)})"), "/")
        route_paths.append(RoutePath(other_prefix, primary=((prefix,),) if is_covered else ()))
    return dataclasses.replace(location.at(prefix, *route_paths), language=prefix.rstrip("/"))


def protocol_routes(router: Any, location: Location) -> Iterator[RouteOrApp]:
    """List Channels' ProtocolTypeRouter. Its other protocols take no connections."""
    apps = router.application_mapping
    if "http" in apps:
        yield InnerApp(apps["http"], location)
    if "websocket" in apps:
        yield InnerApp(apps["websocket"], dataclasses.replace(location, method=WEBSOCKET))


def channels_routes(router: Any, location: Location) -> Iterator[RouteOrApp]:
    """List Channels' URLRouter. It leaves the path whole, so it is not a mount."""
    if not location.local_path:
        location = location.at("/", RoutePath(("/",)))
    for entry in router.routes:
        is_endpoint = attributes_of(entry.pattern)["_is_endpoint"]
        yield InnerApp(
            entry.callback, location_after(entry.pattern, location, is_endpoint=is_endpoint)
        )


def consumer_route(app: Any, location: Location) -> Route:
    """Describe what a Channels consumer's `as_asgi` returned."""
    cls = app.consumer_class
    handlers = [cls.__call__]
    if is_subclass(cls, "channels.generic.http.AsyncHttpConsumer"):
        handlers.append(cls.handle)
    elif location.method == WEBSOCKET:
        handlers.append(getattr(cls, "connect", None))
    return opaque_route(cls, location, *decorators_on(*handlers))
