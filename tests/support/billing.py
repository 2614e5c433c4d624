"""A small billing service."""

from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from machine_auth import Rule
from machine_auth.starlette import MachineAuthMiddleware, requires_permissions

CONFINED = Rule("/orgs/{org}/*", path_claims={"org": "org"}, exempt_permission="orgs:all")


def route(request_line, *decorators):
    def view(request):
        return PlainTextResponse("")

    for decorator in decorators:
        view = decorator(view)
    method, path = request_line.split(" ", 1)
    return Route(path, view, methods=[method])


def app_with(verifier, *routes, **options):
    app = Starlette(routes=list(routes))
    app.add_middleware(MachineAuthMiddleware, verifier=verifier, **options)
    return app


def billing(verifier, *more, **options):
    return app_with(
        verifier,
        route("POST /admin/purge", requires_permissions("admin")),
        route("GET /health"),
        route("GET /orgs/{org}/invoices", requires_permissions("read")),
        route("POST /invoices", requires_permissions("write")),
        route("POST /payouts", requires_permissions("pay")),
        *more,
        **{"exclude": "/health", "rules": [CONFINED]} | options,
    )
