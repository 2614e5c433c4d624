"""What `machine-auth access` takes for a large app, and to replay a long log."""

import contextlib
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from machine_auth import MachineRegistry, Rule, Verifier
from tests.support.registries import write_list
from tests.support.tokens import ISSUER

ROUTES, MACHINES, CALLS = 2000, 200, 1_000_000
PERMISSIONS = [f"permission{number}" for number in range(100)]


def views(module, parameter):
    """Yield paths and views. Each needs a permission, and half are below an organisation."""
    for number in range(ROUTES):

        def view(request): ...

        prefix = f"/orgs/{parameter % 'org'}" if number % 2 else "/api"
        decorator = module.requires_permissions(PERMISSIONS[number % 100])
        yield f"{prefix}/item{number}/{parameter % 'id'}", decorator(view)


def options():
    registry = MachineRegistry(os.environ["REGISTRY"], claims="org_id")
    return {
        "verifier": Verifier(ISSUER, registry=registry),
        "rules": [Rule("/orgs/{org}/*", path_claims={"org": "org_id"})],
    }


def on_fastapi():
    import fastapi

    import machine_auth.fastapi

    app = fastapi.FastAPI(openapi_url=None)
    app.add_middleware(machine_auth.fastapi.MachineAuthMiddleware, **options())
    for url, view in views(machine_auth.fastapi, "{%s}"):
        app.add_api_route(url, view)
    return app


def on_django():
    import django.conf
    import django.urls

    django.conf.settings.configure()
    django.setup()
    import machine_auth.django
    from tests.support.route_tables import django_site

    patterns = [django.urls.path(url[1:], view) for url, view in views(machine_auth.django, "<%s>")]
    on_django.settings = contextlib.ExitStack()
    return django_site(on_django.settings, patterns, **options())


def write_log(path):
    """No two calls have the same path, and about half would now be refused."""
    chance = random.Random(0)
    with path.open("w") as log:
        for number in range(CALLS):
            machine = chance.randrange(MACHINES)
            route = (machine * 10 + chance.randrange(50)) % ROUTES
            prefix = f"/orgs/org{machine}" if route % 2 else "/api"
            call = {
                "time": "2027-01-01T00:00:00.000+00:00",
                "method": "GET",
                "path": f"{prefix}/item{route}/{number}",
                "machine": f"mch_{machine}",
                "name": f"worker-{machine}",
                "issuer": ISSUER,
                "credential": "token",
                "refused": False,
                "error": None,
            }
            log.write(f"INFO:machine_auth.decisions:{json.dumps(call)}\n")


def run_command(output, registry, *arguments):
    """Return the seconds and the peak megabytes of the whole command, the app's import included."""
    command = [sys.executable, "-m", "machine_auth", "access", "--factory", *arguments]
    started = time.perf_counter()
    with output.open("w") as file:
        process = subprocess.Popen(command, stdout=file, env=os.environ | {"REGISTRY": registry})
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode in (0, 1)
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def access(jwks_url, figures):
    chance = random.Random(0)
    machines = {
        f"mch_{number}": {
            "name": f"worker-{number}",
            "permissions": chance.sample(PERMISSIONS, 50),
            "claims": {"org_id": [f"org{number}", "shared"]},
        }
        for number in range(MACHINES)
    }
    with tempfile.TemporaryDirectory() as folder:
        output, log = Path(folder, "output"), Path(folder, "calls.log")
        registry = str(write_list(Path(folder, "machines.toml"), machines))
        write_log(log)
        for name, factory in {"FastAPI": "on_fastapi", "Django": "on_django"}.items():
            app = f"{__name__}:{factory}"
            seconds, _ = run_command(output, registry, app)
            figures.cost(f"{name}, {ROUTES} routes by {MACHINES} machines: seconds", seconds)
            lines = output.read_text().count("\n")
            figures.bounded(
                "  lines more or fewer than expected", abs(lines - ROUTES * MACHINES / 2), 0
            )
            seconds, megabytes = run_command(output, registry, app, "--json", "--calls", log)
            figures.cost(f"{name}, {CALLS:,} logged calls: seconds", seconds)
            figures.cost(f"{name}, {CALLS:,} logged calls: peak MB", megabytes)
            result = json.loads(output.read_text())
            figures.bounded("  calls not decided", CALLS - result["calls"] + result["undecided"], 0)
