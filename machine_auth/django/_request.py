"""A Django request as the authenticator sees it, and the state that is kept on it."""

from collections.abc import Callable, MutableMapping
from typing import Any

from asgiref.sync import sync_to_async
from django.db import close_old_connections
from django.http import HttpRequest

from machine_auth._common.imported import is_instance
from machine_auth._core.identity import MachineIdentity
from machine_auth._http.paths import path_variants
from machine_auth._http.request import HeaderName, RequestView
from machine_auth._http.state import AuthState
from machine_auth._routing.django import format_suffix_of, primary_paths


class DjangoRequestView(RequestView):
    """The same under WSGI and ASGI."""

    def __init__(self, request: HttpRequest) -> None:
        self._request = request

    def header(self, name: HeaderName) -> str | None:
        return self._request.META.get(name.environ_key)

    def method(self) -> str:
        return str(self._request.method)

    def path(self) -> str:
        return self._request.path_info

    def paths_for_rules(self) -> tuple[str, ...]:
        path, urlconf = self._request.path_info, getattr(self._request, "urlconf", None)
        return path_variants((path, *primary_paths(path, urlconf)))

    def format_suffix(self) -> str:
        return format_suffix_of(self._request.path_info, getattr(self._request, "urlconf", None))

    def connection(self) -> MutableMapping[str, Any]:
        return getattr(self._request, "scope", self._request.META)


def state_of(request: object) -> AuthState | None:
    """Return the state that the middleware has left on a request, DRF's included, or None."""
    state = getattr(request, "_machine_auth_state", None)
    return state if isinstance(state, AuthState) else None


def is_drf_request(request: object) -> bool:
    """Tell DRF's request from Django's."""
    return is_instance(request, "rest_framework.request.Request")


def plain_request(request: Any) -> Any:
    """Return Django's own request. DRF's wraps it, and passes on reads but not writes."""
    return getattr(request, "_request", request)


def keep_out_of_cache(request: Any) -> None:
    """Stop a cache around the view from storing this page: a hit would skip the view's check."""
    plain_request(request)._cache_update_cache = False  # noqa: SLF001 - Django's


def unreported(refusal: Any) -> Any:
    """Keep Django from mailing the admins each 503, headers and all: anyone can cause one."""
    if getattr(refusal, "status_code", None) == 503:
        refusal._has_been_logged = True  # noqa: SLF001 - Django's
    return refusal


async def in_worker_thread(verify: Callable[[], MachineIdentity]) -> MachineIdentity:
    """Verify a token again, on a thread whose database connections are handled as in a request."""

    def work() -> MachineIdentity:
        close_old_connections()
        try:
            return verify()
        finally:
            close_old_connections()

    # Not on the request's own thread, which the stream may keep busy for as long as it lasts.
    return await sync_to_async(work, thread_sensitive=False)()
