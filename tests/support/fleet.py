"""Two gunicorn workers and a uvicorn process, all on one revocation store."""

import contextlib

import httpx

from examples.demo import servers
from tests.support.tokens import ISSUER, Signer


@contextlib.contextmanager
def fleet(redis_url, log=None):
    """Yield a function that sends mch_cron's token round, and says if all three gave a status."""
    signer, latest = Signer(), {}
    env = {
        "MACHINE_AUTH_ISSUER": ISSUER,
        "CLERK_JWT_KEY": signer.pem(),
        "MACHINE_AUTH_REDIS_URL": redis_url,
    }
    headers = signer.bearer(exp=4e9) | {"Connection": "close"}
    with (
        servers.web_server(
            "gunicorn", "tests.support.fleet_apps:wsgi", "--preload", "-w", "2", env=env, stderr=log
        ) as first,
        servers.web_server(
            "uvicorn", "tests.support.fleet_apps:asgi", env=env, stderr=log
        ) as second,
        httpx.Client(headers=headers, timeout=60) as client,
    ):

        def every_process_answers(status):
            for url in (first.url, second.url) * 4:
                response = client.get(url)
                latest[response.headers["X-Process"]] = response.status_code
            return list(latest.values()) == [status] * 3

        yield every_process_answers
