"""How long cached tokens wait while the key server hangs, on asyncio, threads and gevent.

Every option has its default. The server's `max-age` shortens the life of the keys to keep the run
short, and leaves the refresh the time that it has at the default `ttl` to fail before they expire.
"""

import sys

if sys.argv[1:2] == ["gevent"]:
    from gevent import monkey

    monkey.patch_all()

import asyncio
import json
import logging
import statistics
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from machine_auth import Verifier
from tests.bench.measuring import SIGNER, usual_token
from tests.support.http_server import Server, stall

LIFETIME, HEALTHY_FOR, ENDS_AFTER = 30, 20, 70  # in seconds, from the first fetch
CALLERS, INTERVAL = 8, 0.01


def on_threads(verifier, token, ends_at):
    def call(_):
        timings = []
        while (started := time.perf_counter()) < ends_at:
            verifier.verify(token)
            timings.append((started, time.perf_counter() - started))
            time.sleep(INTERVAL)
        return timings

    with ThreadPoolExecutor(CALLERS) as pool:
        return list(pool.map(call, range(CALLERS)))


def on_asyncio(verifier, token, ends_at):
    async def call():
        timings = []
        while (started := time.perf_counter()) < ends_at:
            await verifier.averify(token)
            timings.append((started, time.perf_counter() - started))
            await asyncio.sleep(INTERVAL)
        return timings

    async def main():
        return await asyncio.gather(*(call() for _ in range(CALLERS)))

    return asyncio.run(main())


RUNNERS = {"asyncio": on_asyncio, "threads": on_threads, "gevent": on_threads}


def measure(kind, jwks_url, token):
    """Print the waits before the outage and through it, as JSON."""
    logging.getLogger("machine_auth").addHandler(logging.NullHandler())
    verifier, began = Verifier(SIGNER.issuer, jwks_url=jwks_url), time.perf_counter()
    verifier.verify(token)
    before, during = [], []
    for timings in RUNNERS[kind](verifier, token, began + ENDS_AFTER):
        for started, wait in timings:
            (before if started < began + HEALTHY_FOR else during).append(wait)
    print(json.dumps([before, during, verifier.stats().keys.failures]))


def hanging_key_server(_jwks_url, figures):
    for kind in RUNNERS:
        with Server() as server:
            server.publish(SIGNER, Cache_Control=f"max-age={LIFETIME}")
            hang = threading.Timer(HEALTHY_FOR, setattr, (server, "behaviour", stall))
            hang.start()
            command = [sys.executable, "-m", __name__, kind, server.url, usual_token()]
            before, during, failures = json.loads(subprocess.check_output(command))
        p99 = [statistics.quantiles(waits, n=100)[-1] * 1e6 for waits in (before, during)]
        waited = sum(wait > 0.1 for wait in during)
        print(f"{kind}: {waited} of {len(during):,} requests waited, through {failures} timeouts.")
        figures.report(f"{kind}: 99th percentile before the outage, in µs", p99[0])
        figures.report(f"{kind}: 99th percentile through it, in µs", p99[1])
        figures.cost(f"{kind}: longest wait of a cached token, in s", max(during))


if __name__ == "__main__":
    measure(*sys.argv[1:])
