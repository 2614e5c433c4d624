"""Callers that never stop calling a service with two workers, and a record of their answers."""

import contextlib
import itertools
import os
import pkgutil
import threading
import time
from typing import NamedTuple

import httpx

from examples.demo import servers

WORKERS = 2
PATIENCE = 120  # seconds, only so that a test that hangs still ends
PAUSE = 0.01  # between one caller's calls, to leave the servers some CPU


def app_that_names_its_worker():
    app = pkgutil.resolve_name(os.environ["SERVED_APP"])

    async def named(scope, receive, send):
        async def send_with_name(message):
            if message["type"] == "http.response.start":
                worker = (b"x-worker", str(os.getpid()).encode())
                message = message | {"headers": [*message["headers"], worker]}
            await send(message)

        await app(scope, receive, send_with_name)

    return named


def two_workers(app, folder, env, log):
    """Serve an ASGI app, which may be in `folder`, with uvicorn."""
    return servers.web_server(
        "uvicorn",
        f"{__name__}:app_that_names_its_worker",
        "--factory",
        f"--app-dir={folder}",
        f"--workers={WORKERS}",
        f"--timeout-worker-healthcheck={PATIENCE}",  # or a worker that starts slowly is replaced
        env=env | {"SERVED_APP": app},
        stderr=log,
    )


class Answer(NamedTuple):
    outcome: str  # the status, and any error's code
    worker: str | None


class Traffic:
    """Sends each caller's request again and again, from a thread of its own.

    A test may change these two at any time:
    urls: the servers that take turns, as behind a load balancer.
    credentials: each caller's `auth`, for httpx.
    """

    def __init__(self, requests, urls, credentials):
        self.urls, self.credentials = urls, credentials
        self.failures = []
        self._requests = requests
        self._served = set()
        self._changed = threading.Condition()
        self._stopped = threading.Event()
        # Each call has a new connection, so that either worker may take it.
        self._client = httpx.Client(
            headers={"Connection": "close"}, timeout=PATIENCE, trust_env=False
        )

    @contextlib.contextmanager
    def running(self):
        threads = [
            threading.Thread(target=self._keep_calling, args=[each]) for each in self._requests
        ]
        with self._client:
            for thread in threads:
                thread.start()
            try:
                yield self
            finally:
                self._stopped.set()
                for thread in threads:
                    thread.join()

    def wait_until_all_are_served(self):
        """Return once every worker has answered every caller anew. Fail if any call has failed.

        Only calls with the current URLs and credentials count, so no earlier one is still open.
        """

        def is_served(caller, url):
            current = (caller, self.urls, url, self.credentials[caller])
            return len({worker for call, worker in self._served if call == current}) >= WORKERS

        def is_over():
            pairs = itertools.product(self._requests, self.urls)
            return self.failures or all(is_served(*pair) for pair in pairs)

        with self._changed:
            self._served.clear()
            assert self._changed.wait_for(is_over, PATIENCE), "a worker has not answered"
            assert self.failures == []

    def answers(self, url, request, auth):
        """Yield the answers to a request of the test's own, which is not a part of the record."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            yield self._send(url, request, auth)
        raise AssertionError(f"gave up on {request}")

    def outcomes_at_each_worker(self, url, request, auth):
        """Return all the outcomes that a request has, until each worker has answered it."""
        outcomes, workers = set(), set()
        for answer in self.answers(url, request, auth):
            outcomes.add(answer.outcome)
            workers.add(answer.worker)
            if len(workers) == WORKERS:
                return outcomes

    def wait_until_each_worker_answers(self, outcome, url, request, auth):
        workers = set()
        for answer in self.answers(url, request, auth):
            if answer.outcome == outcome:
                workers.add(answer.worker)
            if len(workers) == WORKERS:
                return
            self._stopped.wait(PAUSE)

    def _keep_calling(self, caller):
        for turn in itertools.count():
            urls, auth = self.urls, self.credentials[caller]
            url = urls[turn % len(urls)]
            try:
                answer = self._send(url, self._requests[caller], auth)
            except Exception as error:
                answer = Answer(repr(error), None)
            with self._changed:
                if answer.outcome == "200":
                    self._served.add(((caller, urls, url, auth), answer.worker))
                else:
                    self.failures.append((caller, answer))
                self._changed.notify_all()
            if self._stopped.wait(PAUSE):
                return

    def _send(self, url, request, auth):
        method, path = request.split()
        response = self._client.request(method, url + path, auth=auth)
        first = [*response.history, response][0]  # MachineTokenAuth's retry must not hide a 401
        code = first.json().get("code", "") if first.is_client_error else ""
        return Answer(f"{first.status_code} {code}".strip(), first.headers.get("X-Worker"))
