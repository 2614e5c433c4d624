"""A jobs API in one file. Set MACHINE_AUTH_ISSUER, then: gunicorn examples.django_app:app"""

import secrets

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path
from django.views import View
from django.views.decorators.http import require_POST

from machine_auth.django import get_identity, requires_machine, requires_permissions

settings.configure(
    SECRET_KEY=secrets.token_hex(),
    ALLOWED_HOSTS=["localhost", "127.0.0.1"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=[
        "django.middleware.csrf.CsrfViewMiddleware",
        "machine_auth.django.MachineAuthMiddleware",
    ],
    # The issuer comes from the environment.
    MACHINE_AUTH={"EXCLUDE": ["/health"], "USER_ON_OPEN_PATHS": False},
)


def health(request):
    return JsonResponse({"status": "ok"})


def whoami(request):
    machine = get_identity(request)
    return JsonResponse({"machine_id": machine.machine_id, "claims": machine.claims})


class Jobs(View):
    @requires_permissions("jobs:read")
    def get(self, request):
        return JsonResponse({"jobs": ["nightly-report"]})

    @requires_permissions("jobs:write")
    def post(self, request):
        return JsonResponse({"created_by": get_identity(request).machine_id}, status=201)


@require_POST
@requires_machine("mch_cron")
def tick(request):
    return JsonResponse({"ticked": True})


urlpatterns = [
    path("health", health),
    path("whoami", whoami),
    path("jobs", Jobs.as_view()),
    path("cron/tick", tick),
]
app = get_wsgi_application()
