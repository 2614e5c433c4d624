"""Flask's current request, and what the guard made of it."""

from collections.abc import MutableMapping
from typing import Any

import flask
from werkzeug.wsgi import get_path_info

from machine_auth._http.guard import Guard
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.visit import Visit

# On the request, because `g` can outlive it.
_VISIT_ATTRIBUTE = "_machine_auth_visit"


class _View(RequestView):
    def __init__(self, request: flask.Request) -> None:
        self._request = request

    def header(self, name: HeaderName) -> str | None:
        return self._request.environ.get(name.environ_key)

    def paths(self) -> tuple[str, ...]:
        return (self._request.path,)

    def path_as_sent(self) -> str:
        return get_path_info(self._request.environ)  # Flask has tidied the slashes in front

    def connection(self) -> MutableMapping[str, Any]:
        return self._request.environ

    def method(self) -> str:
        return self._request.method

    def is_automatic_options(self) -> bool:
        is_automatic = getattr(self._request.url_rule, "provide_automatic_options", False)
        return self._request.method == "OPTIONS" and is_automatic


def current_request() -> Any:
    """Return the request itself, not Flask's proxy."""
    return flask.request._get_current_object()  # type: ignore[attr-defined]  # noqa: SLF001 - Flask's


def judge(guard: Guard) -> Visit:
    """Have the guard look at the current request, and put the outcome on it."""
    request = current_request()
    visit = guard.judge(_View(request))
    setattr(request, _VISIT_ATTRIBUTE, visit)
    request.machine_identity = visit.identity
    return visit


def current_visit() -> Visit | None:
    """Return None unless there is a request that has been judged."""
    try:
        return getattr(current_request(), _VISIT_ATTRIBUTE, None)
    except RuntimeError:
        return None
