"""Django REST framework, with and without our middleware."""

import contextlib

import pytest
from django.core.cache import cache
from django.test import Client, override_settings
from django.utils.functional import SimpleLazyObject
from rest_framework.authentication import BaseAuthentication, SessionAuthentication
from rest_framework.permissions import IsAdminUser, IsAuthenticated
from rest_framework.response import Response
from rest_framework.throttling import UserRateThrottle
from rest_framework.views import APIView

from machine_auth import ConfigurationError, ResourceMetadata, Rule
from machine_auth.django.drf import MachineAuthentication, has_permissions
from tests.support.apps import DJANGO_MIDDLEWARE, urlconf
from tests.support.django_users import AUTHENTICATION, BACKENDS, ROOT, SESSIONS, log_in
from tests.support.http_server import reply


class PeoplesTokens(BaseAuthentication):
    def authenticate(self, request):
        is_known = request.headers.get("Authorization") in ("Token root", "Bearer root")
        return (ROOT, None) if is_known else None


class TwoAMinute(UserRateThrottle):
    rate = "2/min"


class Who(APIView):
    authentication_classes = (MachineAuthentication, PeoplesTokens, SessionAuthentication)
    permission_classes = (IsAuthenticated,)

    def get(self, request):
        return Response(
            {"user": str(request.user), "auth": request.auth and request.auth.machine_id}
        )

    post = get


VIEWS = {
    "/who": Who.as_view(),
    "/.well-known/oauth-protected-resource": Who.as_view(),
    "/read": Who.as_view(permission_classes=[has_permissions("read")]),
    "/admin": Who.as_view(permission_classes=[IsAdminUser]),
    "/either": Who.as_view(
        permission_classes=[has_permissions("a") | has_permissions("b") | IsAdminUser]
    ),
    "/throttled": Who.as_view(throttle_classes=[TwoAMinute]),
    "/session-first": Who.as_view(
        authentication_classes=[SessionAuthentication, MachineAuthentication],
        permission_classes=[has_permissions("read")],
    ),
}


@pytest.fixture(params=[[], [DJANGO_MIDDLEWARE]], ids=["alone", "with-middleware"])
def start(request):
    def with_settings(verifier, **options):
        overrides = override_settings(
            ROOT_URLCONF=urlconf(VIEWS.items()),
            MIDDLEWARE=[SESSIONS, AUTHENTICATION, *request.param],
            AUTHENTICATION_BACKENDS=BACKENDS,
            MACHINE_AUTH={"VERIFIER": verifier, "EXCLUDE": "/*", **options},
        )
        stack.enter_context(overrides)
        return Client(enforce_csrf_checks=True)

    with contextlib.ExitStack() as stack:
        yield with_settings


def summary(response):
    return response.status_code, response.json().get("code"), response.get("WWW-Authenticate")


def test_request_auth_is_the_identity_and_is_verified_once(start, signer):
    verifier = signer.verifier()
    client = start(verifier)
    log_in(client)
    response = client.post("/read", headers=signer.bearer(permissions="read"))
    assert response.json() == {"user": "mch_cron", "auth": "mch_cron"}
    assert verifier.stats().results == {"ok": 1}


@pytest.mark.parametrize("path", ["/read", "/session-first"])
def test_refusals_are_the_usual_ones(start, signer, path):
    client = start(signer.verifier())
    forbidden = 'Bearer error="insufficient_scope", scope="read"'
    for headers, expected in [
        ({}, (401, "missing_token", "Bearer")),
        ({"Authorization": "Bearer"}, (400, "malformed_header", 'Bearer error="invalid_request"')),
        (signer.bearer(exp=1), (401, "expired", 'Bearer error="invalid_token"')),
        (signer.bearer(), (403, "insufficient_permissions", forbidden)),
    ]:
        response = client.get(path, headers=headers)
        assert summary(response) == expected
        assert (response.json().keys(), response["Cache-Control"]) == (
            {"code", "message"},
            "no-store",
        )


def test_key_outage_is_a_503(start, signer, server):
    server.behaviour = reply(status=503, Retry_After=7)
    response = start(signer.verifier(jwks_url=server.url)).get("/who", headers=signer.bearer())
    assert (*summary(response), response["Retry-After"]) == (503, "keys_unavailable", None, "7")


def test_other_schemes_go_on_to_the_next_class(start, signer):
    client = start(signer.verifier())
    assert client.get("/who", headers={"Authorization": "Token root"}).json()["user"] == "root"
    assert client.get("/read", headers={"Authorization": "Token root"}).status_code == 403


@pytest.mark.parametrize("options", [{"REQUIRED": False, "EXCLUDE": []}, {"EXCLUDE": "/who"}])
def test_peoples_bearer_tokens_go_on_only_where_no_token_is_required(start, signer, options):
    closed = start(signer.verifier(), EXCLUDE=[])
    assert closed.get("/who", headers={"Authorization": "Bearer root"}).status_code == 401
    client = start(signer.verifier(), **options)
    assert client.get("/who", headers={"Authorization": "Bearer root"}).json()["user"] == "root"
    assert (
        client.get("/who", headers={"Authorization": "Bearer junk"}).json()["code"]
        == "malformed_token"
    )
    log_in(client)
    assert client.get("/who", headers=signer.bearer(exp=1)).json()["code"] == "expired"
    assert client.post("/who", headers={"Authorization": "Bearer junk"}).status_code == 403  # CSRF


def test_permissions_combine_with_drfs_own(start, signer):
    client = start(signer.verifier())
    assert client.get("/either", headers=signer.bearer(permissions="b")).status_code == 200
    assert client.get("/either", headers={"Authorization": "Token root"}).status_code == 200
    assert client.get("/either", headers=signer.bearer()).status_code == 403
    assert client.get("/admin", headers=signer.bearer(permissions="admin")).status_code == 403


def test_machines_permissions_never_go_to_the_cookies_user(start, signer):
    client = start(signer.verifier())
    log_in(client)
    response = client.get("/session-first", headers=signer.bearer(permissions="read"))
    assert response.status_code == 403 or response.json()["user"] == "mch_cron"


def test_throttle_counts_each_machine_apart(start, signer):
    cache.clear()
    client = start(signer.verifier())
    statuses = [
        client.get("/throttled", headers=signer.bearer(sub=sub, jti=str(n))).status_code
        for n, sub in enumerate(["mch_a", "mch_a", "mch_a", "mch_b"])
    ]
    assert statuses == [200, 200, 429, 200]


@pytest.mark.parametrize("arguments", [(), ("",), (["read"],)])
def test_has_permissions_needs_permissions(arguments):
    with pytest.raises(ConfigurationError, match="has_permissions"):
        has_permissions(*arguments)


@pytest.mark.parametrize("middleware", [[], [DJANGO_MIDDLEWARE]])
def test_rules_and_token_header_hold_with_or_without_the_middleware(signer, middleware):
    verifier, rules = signer.verifier(), [Rule("/who", permissions="read")]
    config = {"VERIFIER": verifier, "REQUIRED": False, "RULES": rules, "TOKEN_HEADER": "X-Token"}
    urls = urlconf(VIEWS.items())
    with override_settings(ROOT_URLCONF=urls, MIDDLEWARE=middleware, MACHINE_AUTH=config):
        for path, headers, status in [
            ("/who", {"X-Token": signer.token(permissions="read")}, 200),
            ("/who", {"X-Token": signer.token()}, 403),
            ("/who", {"Authorization": "Token root"}, 401),
            ("/admin", {"Authorization": "Bearer root"}, 200),
        ]:
            response = Client().get(path, headers=headers)
            assert (response.status_code, "X-Token" in response["Vary"]) == (status, True)
    assert verifier.stats().refusals == {"insufficient_permissions": 1, "missing_token": 1}


def wrap_user(get_response):
    def middleware(request):
        user = request.user
        request.user = SimpleLazyObject(lambda: user)
        return get_response(request)

    return middleware


def replace_user(get_response):
    def middleware(request):
        request.user = ROOT
        return get_response(request)

    return middleware


@pytest.mark.parametrize(("middleware", "status"), [("wrap_user", 200), ("replace_user", 403)])
def test_later_middleware_may_wrap_the_machines_user_but_not_put_a_person_in_its_place(
    signer, middleware, status
):
    view = Who.as_view(
        authentication_classes=[SessionAuthentication], permission_classes=[has_permissions("read")]
    )
    with override_settings(
        ROOT_URLCONF=urlconf([("/", view)]),
        MIDDLEWARE=[DJANGO_MIDDLEWARE, f"{__name__}.{middleware}"],
        MACHINE_AUTH={"VERIFIER": signer.verifier()},
    ):
        assert Client().get("/", headers=signer.bearer(permissions="read")).status_code == status


def test_outage_is_not_reported_as_a_crash_for_each_request(start, signer, server, caplog):
    client = start(signer.verifier(jwks_url=server.url), EXCLUDE=[])
    assert client.get("/who", headers=signer.bearer()).status_code == 503
    assert {record.name for record in caplog.records} == {"machine_auth"}


def test_metadata_is_served_and_opens_no_view_at_its_path(start, signer):
    metadata = ResourceMetadata("https://jobs.example.com")
    client = start(signer.verifier(), METADATA=metadata, RULES=[Rule("/*", permissions="admin")])
    for headers in (signer.bearer(), {}, {}):
        document = client.get("/.well-known/oauth-protected-resource", headers=headers).json()
        assert document["resource"] == "https://jobs.example.com"
