"""What we know about Django's routes: django-ninja's views, and a view's aliases.

The plain ASGI and WSGI middleware use this too, since they may wrap a Django app. So Django is
imported only within functions, and only in a process that has loaded it already.
"""

import contextlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Iterable
from typing import Any

OUR_AUTHENTICATION = "machine_auth.django.drf.MachineAuthentication"
DJANGO_APP = "django.core.handlers.base.BaseHandler"
# What `format_suffix_patterns` adds to a `re_path`, and what it adds to a `path`.
FORMAT_SUFFIX = re.compile(
    r"\\\.\(\?P<(?P<in_regex>\w+)>[\w\[\]+|()-]+\)/\?\$\Z|<drf_format_suffix\w*:(?P<in_path>\w+)>\Z"
)


def ninja_operations(view: Any) -> list[Any]:
    """Return the django-ninja operations that a view in the URLconf serves, if it is ninja's."""
    if not str(getattr(view, "__module__", None)).startswith("ninja."):
        return []
    # The view is a method of ninja's PathView, or in later versions a closure over one.
    view = inspect.unwrap(view)
    cells = getattr(view, "__closure__", None) or ()
    for owner in (getattr(view, "__self__", None), *(cell.cell_contents for cell in cells)):
        if isinstance(operations := getattr(owner, "operations", None), list):
            return operations
    return []


def primary_paths(path: str, urlconf: Any = None, *, may_guess: bool = True) -> tuple[str, ...]:
    """Return the canonical paths of the view at `path`, if `path` is only an alias.

    DRF serves /jobs/ at /jobs.json too, and `i18n_patterns` serves it at /de/jobs/.
    The last path is in the default language and has no suffix.

    urlconf: the request's own, if it has one.
    may_guess: whether to take a suffix for DRF's on a path that leads to no view that we can see.
    """
    settings = _settings()
    if settings is None:
        return ()
    urlconf = urlconf or getattr(settings, "ROOT_URLCONF", None)
    if not urlconf:
        return ()
    found = []
    if translated := _in_default_language(path, urlconf):
        found.append(translated)
    for each in (path, *found):
        if bare := _without_format_suffix(each, urlconf, may_guess):
            found.append(bare)
    return tuple(found)


def format_suffix_of(path: str, urlconf: Any = None) -> str:
    """Return the end of a path, such as .json, if its route takes that for DRF's format suffix.

    Otherwise return the empty string. A view may get `format` from elsewhere, so that alone does
    not show that the suffix is missing from its other arguments.
    """
    urlconf = urlconf or getattr(_settings(), "ROOT_URLCONF", None)
    match = resolve_path(path, urlconf) if urlconf else None
    ending = FORMAT_SUFFIX.search(match.route) if match else None
    if ending is None or format_keyword() not in ending.groups():
        return ""
    return "." + path.removesuffix("/").rpartition(".")[2]


def language_prefixes(path: str, others: Iterable[str], urlconf: Any) -> set[str] | None:
    """If `i18n_patterns` serves `path`, return the prefixes, such as /de, that other paths have.

    Return None if its route is translated, so that we cannot tell its path in the default language.
    """
    from django.conf.urls.i18n import is_language_prefix_patterns_used
    from django.utils.translation import get_language_from_path

    urlconf = urlconf or getattr(_settings(), "ROOT_URLCONF", None)
    is_used = urlconf and is_language_prefix_patterns_used(urlconf)[0]
    if not is_used or not _views_under_i18n_patterns(path, urlconf):
        return set()
    if get_language_from_path(path) and _in_default_language(path, urlconf) is None:
        return None
    return {"/" + each.split("/")[1] for each in others if get_language_from_path(each)}


def without_language(path: str) -> str:
    """Return a path without its language prefix, if it has one."""
    from django.utils.translation import get_language_from_path

    return "/" + path.removeprefix("/").partition("/")[2] if get_language_from_path(path) else path


def _in_default_language(path: str, urlconf: Any) -> str | None:
    from django.conf.urls.i18n import is_language_prefix_patterns_used
    from django.utils.translation import get_language_from_path

    is_used, default_has_prefix = is_language_prefix_patterns_used(urlconf)
    if not is_used or get_language_from_path(path) is None:
        return None
    _, _, rest = path.removeprefix("/").partition("/")
    match = resolve_path(path, urlconf)
    for language in default_languages():
        translated = f"/{language}/{rest}" if default_has_prefix else f"/{rest}"
        if match and match.func in _views_under_i18n_patterns(translated, urlconf):
            return translated
    return None


def _views_under_i18n_patterns(path: str, urlconf: Any) -> list[Any]:
    """Ask `i18n_patterns` alone, since an earlier route may take this path from its view."""
    from django.urls import LocalePrefixPattern, Resolver404, get_resolver

    views = []
    with _in_language_of(path):
        for entry in get_resolver(urlconf).url_patterns:
            if isinstance(entry.pattern, LocalePrefixPattern):
                with contextlib.suppress(Resolver404):
                    match: Any = entry.resolve(path.removeprefix("/"))
                    views.append(match.func)
    return views


def default_languages() -> list[str]:
    """Return LANGUAGE_CODE and then, if it differs, the language in LANGUAGES that serves for it.

    With Django's default settings those are en-us and en.
    """
    from django.conf import settings
    from django.utils.translation import get_language_from_path

    code = settings.LANGUAGE_CODE
    return list(dict.fromkeys([code, get_language_from_path(f"/{code}/") or code]))


def format_keyword() -> str:
    """Return the name of the parameter that holds DRF's format suffix."""
    return str(getattr(_settings(), "REST_FRAMEWORK", {}).get("FORMAT_SUFFIX_KWARG", "format"))


def _settings() -> Any:
    """Return Django's settings, or None if this process has none."""
    settings = getattr(sys.modules.get("django.conf"), "settings", None)
    return settings if settings is not None and settings.configured else None


def _without_format_suffix(path: str, urlconf: Any, may_guess: bool) -> str | None:
    bare, dot, suffix = path.rstrip("/").rpartition(".")
    if not dot or "/" in suffix:
        return None
    bare = bare or "/"  # a router's root view is at /.json too
    match = resolve_path(path, urlconf)
    if match is None:
        # Later middleware may choose another URLconf, or Django may be mounted under a prefix.
        # We cannot see which view the path leads to then, so we assume that it is DRF's.
        return bare if may_guess and importlib.util.find_spec("rest_framework") else None
    if match.kwargs.get(format_keyword()) != suffix:
        return None
    is_drf_view = hasattr(match.func, "cls")
    is_alias = any(_is_served_by(match.func, each, urlconf) for each in (bare, f"{bare}/"))
    return bare if is_drf_view or is_alias else None


def _is_served_by(view: object, path: str, urlconf: Any) -> bool:
    match = resolve_path(path, urlconf)
    return match is not None and match.func is view


def resolve_path(path: str, urlconf: Any) -> Any:
    from django.urls import Resolver404, resolve

    with _in_language_of(path):
        try:
            return resolve(path, urlconf)
        except Resolver404:
            return None


def _in_language_of(path: str) -> contextlib.AbstractContextManager[Any]:
    """Activate the path's own language, since LocaleMiddleware may not have run yet."""
    from django.conf import settings
    from django.utils import translation

    return translation.override(translation.get_language_from_path(path) or settings.LANGUAGE_CODE)
