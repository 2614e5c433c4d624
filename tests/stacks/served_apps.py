"""Apps for real servers, each made by a function so that only its own packages are loaded."""

import functools
import os

urlpatterns = []


def plain_flask():
    import flask

    from machine_auth import Verifier
    from machine_auth.flask import MachineAuth

    app = flask.Flask(__name__)
    MachineAuth(app, Verifier.from_env(), exclude="/health")
    app.add_url_rule("/<name>", "any", lambda name: name)
    return app


def service_account(machine):
    from django.contrib.auth.models import User

    return User.objects.get_or_create(username=machine.machine_id)[0]


def history():
    from django.conf import settings
    from django.core.asgi import get_asgi_application

    settings.configure(
        ALLOWED_HOSTS=["*"],
        ROOT_URLCONF=__name__,
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ["DB"]}},
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
        MIDDLEWARE=[
            "machine_auth.django.MachineAuthMiddleware",
            "simple_history.middleware.HistoryRequestMiddleware",
        ],
        MACHINE_AUTH={"USER": f"{__name__}.service_account"},
    )
    app = get_asgi_application()

    from concurrent.futures import ThreadPoolExecutor

    from django.core.management import call_command
    from django.db import connection, models
    from django.http import HttpResponse
    from django.urls import path
    from simple_history.models import HistoricalRecords

    class Job(models.Model):
        history = HistoricalRecords(app="auth")

        class Meta:
            app_label = "auth"

    def make_tables():
        call_command("migrate", verbosity=0)
        with connection.schema_editor() as editor:
            editor.create_model(Job)
            editor.create_model(Job.history.model)

    def create(request):
        return HttpResponse(Job.objects.create().history.get().history_user.username)

    async def acreate(request):
        job = await Job.objects.acreate()
        record = await job.history.select_related("history_user").aget()
        assert record.history_user == await request.auser()
        return HttpResponse(record.history_user.username)

    with ThreadPoolExecutor(1) as pool:  # uvicorn calls us on its event loop
        pool.submit(make_tables).result()
    urlpatterns.extend([path("sync", create), path("async", acreate)])
    return app


@functools.cache
def documented():
    from django.conf import settings

    from tests.support.docs import run_page

    settings.configure()
    return run_page("stacks")


def socket_io():
    return documented().app


def __getattr__(name):
    """The Channels app of the docs, for daphne, which calls no factory."""
    if name != "channels":
        raise AttributeError(name)
    return documented().application
