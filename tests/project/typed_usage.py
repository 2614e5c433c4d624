"""A user's code, for strict mypy. An ignore that is not needed fails, so each marks a catch."""

from datetime import datetime
from typing import Annotated, assert_type

import flask
import httpx
from django.http import HttpRequest, HttpResponse
from django.views import View
from fastapi import FastAPI, Security
from rest_framework.views import APIView
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response

import machine_auth.asgi as for_asgi
import machine_auth.django as for_django
import machine_auth.fastapi as for_fastapi
import machine_auth.flask as for_flask
import machine_auth.mcp as for_mcp
import machine_auth.starlette as for_starlette
import machine_auth.wsgi as for_wsgi
from machine_auth import MachineIdentity, MultiIssuerVerifier, Rule, Verifier
from machine_auth.client import ClerkTokens, ClientCredentials, MachineTokenAuth
from machine_auth.django.drf import MachineAuthentication, has_permissions
from machine_auth.introspection import ClerkIntrospection
from machine_auth.testing import fake_issuer

verifier = MultiIssuerVerifier(Verifier("https://issuer.test", grants={"mch_a": ["a"]}))
Starlette().add_middleware(for_starlette.MachineAuthMiddleware, verifier=verifier, exclude=["/a"])
api, site = FastAPI(), flask.Flask(__name__)
api.add_middleware(for_fastapi.MachineAuthMiddleware, verifier=verifier)
for_flask.MachineAuth(site, verifier, on_error=lambda request, error: (error.code, error.status))
for_wsgi.MachineAuthMiddleware(site, verifier, rules=[Rule("/api/*")], token_header="X-Token")
Verifier("https://issuer.test", permissions_claim=lambda claims: claims.get("roles", {}).keys())
Verifier("https://issuer.test", introspection=ClerkIntrospection(ttl=10))
MachineTokenAuth(ClientCredentials("a", "b", issuer="https://a.test", client=httpx.Client()))
ClerkTokens(client=httpx.AsyncClient())  # type: ignore[arg-type]
httpx.Client(auth=MachineTokenAuth(ClerkTokens()))


@for_starlette.requires_permissions("a")
@for_starlette.requires_machine(issuer="https://issuer.test")
@for_starlette.requires_claims({"region": "eu"})
async def starlette_view(request: Request) -> Response:
    assert_type(for_starlette.get_identity(request).expires_at, datetime)
    assert_type(for_starlette.get_identity(request, optional=True), MachineIdentity | None)
    assert_type(for_fastapi.get_identity(request), MachineIdentity)
    assert_type(for_fastapi.get_identity(request, optional=True), MachineIdentity | None)
    return Response()


@api.get("/")
@for_fastapi.requires_any_permission("a", "b")
def fastapi_view(
    machine: Annotated[MachineIdentity, Security(for_fastapi.machine_identity)],
) -> str:
    return machine.machine_id


@site.get("/<int:job>")
@for_flask.requires_permissions("a")
def flask_view(job: int) -> str:
    return for_flask.get_identity().machine_id


@for_django.requires_machine("mch_a")
class DjangoView(View):
    @for_django.requires_permissions("a")
    def get(self, request: HttpRequest) -> HttpResponse:
        assert_type(for_django.get_identity(request), MachineIdentity)
        assert_type(for_django.get_identity(request, optional=True), MachineIdentity | None)
        return HttpResponse()


class DrfView(APIView):
    authentication_classes = (MachineAuthentication,)
    permission_classes = (has_permissions("a") | has_permissions("b"),)


async def call_them(
    request: Request, django_request: HttpRequest, machine: MachineIdentity
) -> None:
    assert_type(await starlette_view(request), Response)
    assert_type(fastapi_view(machine), str)
    assert_type(DjangoView().get(django_request), HttpResponse)
    flask_view("one")  # type: ignore[arg-type]
    for_flask.requires_permissions(["a"])  # type: ignore[arg-type]
    machine.machine_id = "mch_b"  # type: ignore[misc]
    with fake_issuer(verifier) as issuer:
        assert_type(issuer.headers(permissions=["a"]), dict[str, str])


def optional_identities(request: Request, environ: dict[str, object], flag: bool) -> None:
    assert_type(for_asgi.get_identity(request.scope), MachineIdentity)
    assert_type(for_asgi.get_identity(request, optional=False), MachineIdentity)
    assert_type(for_asgi.get_identity(request, optional=True), MachineIdentity | None)
    assert_type(for_starlette.get_identity(request, optional=flag), MachineIdentity | None)
    assert_type(for_fastapi.get_identity(request, optional=True), MachineIdentity | None)
    assert_type(for_wsgi.get_identity(environ), MachineIdentity)
    assert_type(for_wsgi.get_identity(flask.request, optional=True), MachineIdentity | None)
    assert_type(for_flask.get_identity(), MachineIdentity)
    assert_type(for_flask.get_identity(optional=True), MachineIdentity | None)
    assert_type(for_mcp.get_identity(), MachineIdentity)
    assert_type(for_mcp.get_identity(optional=True), MachineIdentity | None)
    for_flask.get_identity(True)  # type: ignore[call-overload]
