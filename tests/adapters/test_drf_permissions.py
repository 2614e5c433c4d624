"""`IsPerson`, `has_permissions(read=, write=)` and an optional identity, in every kind of site."""

import contextlib
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import Client, RequestFactory, override_settings
from rest_framework.authentication import BaseAuthentication, SessionAuthentication
from rest_framework.serializers import Serializer
from rest_framework.views import APIView

from machine_auth import ConfigurationError, wsgi
from machine_auth.django import get_identity, get_verifier
from machine_auth.django.drf import IsPerson, MachineAuthentication, has_permissions
from machine_auth.testing import acting_as
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf
from tests.support.calling import call_wsgi
from tests.support.django_users import AUTHENTICATION, BACKENDS, ROOT, SESSIONS, log_in

BY_METHOD = has_permissions(read="read", write=["write", "audit"])


def caller(request):
    machine = get_identity(request, optional=True)
    return HttpResponse(machine.machine_id if machine else "no machine")


class Jobs(APIView):
    authentication_classes = (MachineAuthentication, SessionAuthentication)

    def get(self, request):
        return caller(request)

    post = put = patch = delete = get

    def get_serializer(self):
        return Serializer()


class Everyone(BaseAuthentication):
    """Like a class for people that trusts the same issuer, it accepts a machine's token too."""

    def authenticate(self, request):
        return ROOT, None


def settings_for(signer, view, middleware, **options):
    return override_settings(
        ROOT_URLCONF=urlconf([("/", view)]),
        MIDDLEWARE=[SESSIONS, AUTHENTICATION, *middleware],
        AUTHENTICATION_BACKENDS=BACKENDS,
        MACHINE_AUTH={"VERIFIER": signer.verifier(), "REQUIRED": False, **options},
    )


@pytest.fixture(
    params=[([], True), ([DJANGO_MIDDLEWARE], True), ([DJANGO_MIDDLEWARE], False)],
    ids=["alone", "user on open paths", "no user on open paths"],
)
def serve(request, signer):
    """Serves a view in a site where each machine has a person's account. Returns a client."""
    middleware, is_user = request.param

    def start(**members):
        options = {"USER": lambda machine: ROOT, "USER_ON_OPEN_PATHS": is_user}
        stack.enter_context(settings_for(signer, Jobs.as_view(**members), middleware, **options))
        return Client()

    with contextlib.ExitStack() as stack:
        yield start


def test_is_person_admits_a_person_and_no_machine(serve, signer):
    client = serve(permission_classes=[IsPerson])
    assert client.get("/").json()["code"] == "missing_token"
    assert client.get("/", headers=signer.bearer()).status_code == 403
    log_in(client)
    assert client.get("/").content == b"no machine"
    assert client.get("/", headers=signer.bearer()).status_code == 403


@pytest.mark.parametrize("first", [SessionAuthentication, Everyone])
def test_machine_is_not_a_person_whichever_class_answers(serve, signer, first):
    classes = [first, MachineAuthentication]
    client = serve(authentication_classes=classes, permission_classes=[IsPerson])
    log_in(client)
    assert client.get("/").status_code == 200
    assert client.get("/", headers=signer.bearer()).status_code == 403


@pytest.mark.parametrize("permission", [BY_METHOD, IsPerson | BY_METHOD, BY_METHOD | IsPerson])
def test_safe_methods_need_read_and_all_others_need_write(serve, signer, permission):
    client = serve(permission_classes=[permission])
    methods = ["GET", "HEAD", "OPTIONS", "POST", "PUT", "PATCH", "DELETE"]

    def admitted(held):
        headers = signer.bearer(permissions=held)
        return [m for m in methods if client.generic(m, "/", headers=headers).status_code == 200]

    assert admitted("read write") == methods[:3]
    assert admitted("write audit") == methods[3:]
    challenge = client.post("/", headers=signer.bearer())["WWW-Authenticate"]
    assert challenge.endswith('scope="write audit"')


def test_readers_options_request_lists_no_write_and_is_not_counted_as_refused(serve, signer):
    client = serve(permission_classes=[BY_METHOD])
    answer = client.options("/", headers=signer.bearer(permissions="read"))
    assert (answer.status_code, "actions" in answer.json()) == (200, False)
    assert get_verifier().stats().refusals == {}


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [
        ((), {"read": "a"}),
        ((), {"write": "a"}),
        ((), {"read": "a", "write": []}),
        ((), {"read": "", "write": "a"}),
        (("a",), {"read": "a", "write": "b"}),
        (("a",), {"write": "b"}),
    ],
)
def test_read_and_write_must_both_be_given_and_alone(arguments, keywords):
    with pytest.raises(ConfigurationError, match="has_permissions"):
        has_permissions(*arguments, **keywords)


def test_optional_identity_in_drf_needs_no_middleware_and_verifies_once(serve, signer):
    client = serve()
    assert client.get("/").content == b"no machine"
    assert client.get("/", headers=signer.bearer()).content == b"mch_cron"
    assert get_verifier().stats().results == {"ok": 1}


def test_optional_identity_in_a_drf_view_for_people_is_the_outer_middlewares(signer):
    view = Jobs.as_view(authentication_classes=[SessionAuthentication])
    headers = list(signer.bearer().items())
    with settings_for(signer, view, []):
        assert call_wsgi(WSGIHandler(), "GET", "/", headers, "").body == b"no machine"
        wrapped = wsgi.MachineAuthMiddleware(WSGIHandler(), signer.verifier())
        assert call_wsgi(wrapped, "GET", "/", headers, "").body == b"mch_cron"


def test_optional_identity_outside_drf_needs_the_middleware(signer):
    with settings_for(signer, caller, [DJANGO_MIDDLEWARE]):
        attempts = [{}, signer.bearer(exp=1), signer.bearer()]
        answers = [Client().get("/", headers=each).content for each in attempts]
        assert answers == [b"no machine", b"no machine", b"mch_cron"]
        assert get_verifier().stats().refusals == {}
    with settings_for(signer, caller, []), pytest.raises(ConfigurationError, match="no machine_a"):
        Client().get("/")


def test_acting_as_stands_in_for_a_machine():
    request = RequestFactory().get("/")
    with acting_as("mch_test", permissions=["read"]):
        assert caller(request).content == b"mch_test"
        assert Jobs.as_view(permission_classes=[BY_METHOD])(request).content == b"mch_test"
        assert Jobs.as_view(permission_classes=[IsPerson])(request).status_code == 403


@pytest.mark.parametrize("make", [lambda: RequestFactory().get("/"), SimpleNamespace, Mock])
@pytest.mark.parametrize(("held", "answer"), [(["read"], True), ([], False), (None, False)])
def test_unit_test_needs_only_a_user_and_auth_on_its_request(signer, make, held, answer):
    request = make()
    request.user = None
    request.auth = (
        None if held is None else signer.verifier().verify(signer.token(permissions=held))
    )
    assert has_permissions("read")().has_permission(request, None) is answer
