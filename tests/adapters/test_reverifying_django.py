"""`reverify_every` around a Django site applies again what Django's own adapter has required."""

import asyncio
import io
import threading

import pytest
from django.core.handlers.asgi import ASGIHandler
from django.http import StreamingHttpResponse
from django.test import override_settings
from django.utils.asyncio import async_unsafe
from rest_framework.views import APIView

from machine_auth import Rule
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.django import requires_permissions
from machine_auth.django.drf import MachineAuthentication, has_permissions
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf
from tests.support.calling import call_asgi
from tests.support.registries import KEY, Table
from tests.support.tenants import Customers, issuer_of


class Handler(ASGIHandler):
    async def read_body(self, receive):
        """Django leaves its temporary file open after a disconnect, which draws a warning."""
        with await super().read_body(receive) as body:
            return io.BytesIO(body.read())


@pytest.mark.parametrize(
    ("required_by", "middleware"),
    [
        ("decorator", [DJANGO_MIDDLEWARE]),
        ("decorator", []),
        ("rule", [DJANGO_MIDDLEWARE]),
        ("rule", []),
        ("permission class", [DJANGO_MIDDLEWARE]),
        ("permission class", []),
    ],
)
def test_stream_ends_when_it_loses_what_was_required_and_no_sooner(clock, required_by, middleware):
    customers, checked = Customers(clock, "acme"), []
    verifier = customers.verifier()

    def check(identity):
        checked.append(identity.permissions)
        return True

    async def events():
        for granted in (["read"], []):
            yield "data: a\n\n"
            customers.rows = {issuer_of("acme"): {"grants": {"mch_cron": granted}, "check": check}}
            await customers.tenants.arefresh()
            # By the third check, both middlewares have seen the change. The last one ends it all.
            async with asyncio.timeout(10):
                while checked.count(frozenset(granted)) < 3 and not verifier.stats().refusals:
                    await asyncio.sleep(0.001)
        yield "data: too late\n\n"

    class Feed(APIView):
        authentication_classes = (MachineAuthentication,)
        permission_classes = (has_permissions("read"),) * (required_by == "permission class")

        def get(self, request):
            return StreamingHttpResponse(events(), content_type="text/event-stream")

    view = Feed.as_view()
    if required_by == "decorator":
        view = requires_permissions("read")(view)
    rules = [Rule("/feed", permissions="read")] if required_by == "rule" else []
    token = customers.token("acme", permissions=["read", "write"])
    with override_settings(
        ROOT_URLCONF=urlconf([("/feed", view)]),
        MIDDLEWARE=middleware,
        MACHINE_AUTH={"VERIFIER": verifier, "RULES": rules},
    ):
        app = MachineAuthMiddleware(Handler(), verifier, reverify_every=0.005)
        answer = call_asgi(app, "GET", "/feed", [("Authorization", f"Bearer {token}")], "")
    assert answer.body == b"data: a\n\n" * 2
    assert verifier.stats().refusals == {"insufficient_permissions": 1}


def test_stream_ends_if_only_djangos_middleware_has_read_the_credential(signer):
    table = Table()
    registry = table.registry(claims="org")
    verifier = signer.verifier(registry=registry)

    async def events():
        yield "data: a\n\n"
        del table.machines["legacy"]
        await registry.arefresh()
        await asyncio.sleep(10)
        yield "data: too late\n\n"

    async def feed(request):
        return StreamingHttpResponse(events(), content_type="text/event-stream")

    with override_settings(
        ROOT_URLCONF=urlconf([("/feed", feed)]),
        MIDDLEWARE=[DJANGO_MIDDLEWARE],
        MACHINE_AUTH={"VERIFIER": verifier, "API_KEY_HEADER": "X-API-Key"},
    ):
        app = MachineAuthMiddleware(Handler(), verifier, required=False, reverify_every=0.005)
        answer = call_asgi(app, "GET", "/feed", [("X-API-Key", KEY)], "")
    assert answer.body == b"data: a\n\n"
    assert verifier.stats().refusals == {"unknown_api_key": 1}


def sync_only(get_response):
    return lambda request: get_response(request)


@pytest.mark.parametrize("middleware", [[], [DJANGO_MIDDLEWARE, f"{__name__}.sync_only"]])
def test_token_that_was_verified_on_a_thread_is_verified_again_on_one(
    signer, monkeypatch, middleware
):
    checked_on, cleaned_on = [], set()
    monkeypatch.setattr(
        "django.db.connections.all", lambda **_: cleaned_on.add(threading.get_ident()) or []
    )

    @async_unsafe  # as the ORM is
    def check(identity):
        checked_on.append(threading.get_ident())
        return len(checked_on) < 4

    async def events():
        yield "data: a\n\n"
        await asyncio.sleep(10)

    class Feed(APIView):
        authentication_classes = (MachineAuthentication,)

        def get(self, request):
            return StreamingHttpResponse(events(), content_type="text/event-stream")

    verifier = signer.verifier(check=check)
    with override_settings(
        ROOT_URLCONF=urlconf([("/feed", Feed.as_view())]),
        MIDDLEWARE=middleware,
        MACHINE_AUTH={"VERIFIER": verifier},
    ):
        app = MachineAuthMiddleware(Handler(), signer.verifier(), reverify_every=0.005)
        answer = call_asgi(app, "GET", "/feed", list(signer.bearer().items()), "")
    assert (answer.body, len(checked_on)) == (b"data: a\n\n", 4)
    assert cleaned_on >= set(checked_on)
    assert verifier.stats().results == {"ok": 1}
    assert sum(verifier.stats().refusals.values()) == 1
