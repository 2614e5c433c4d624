"""Tenants: many that call, many that are idle, made-up ones, and some whose key servers hang."""

import asyncio
import functools
import logging
import multiprocessing
import os
import random
import statistics
import threading
import time
from concurrent.futures import ProcessPoolExecutor

from machine_auth import MultiIssuerVerifier, RemoteKeys, Tenants, Verifier
from tests.bench.measuring import Rounds, usual_token
from tests.bench.per_call import ROUNDS, copies, timed
from tests.bench.soak import process_status
from tests.support.clocks import library_threads
from tests.support.http_server import Server, stall
from tests.support.tokens import Signer, aoutcome, outcome

ACTIVE, IDLE, MADE_UP, HANGING = 1000, 100_000, 100_000, 800


def issuer_of(number):
    return f"https://login.example.com/realms/customer-{number}"


def token_of(number, jti=0):
    return usual_token(jti, Signer(issuer=issuer_of(number)))


def listing(count):
    return {issuer_of(number): ("cron", "worker") for number in range(count)}


def build_at(jwks_url, issuer, _settings):
    return Verifier(issuer, keys=RemoteKeys(jwks_url, ttl=3600))


def verifier_for(count, jwks_url, **options):
    tenants = Tenants(lambda: listing(count), functools.partial(build_at, jwks_url), **options)
    return MultiIssuerVerifier(tenants=tenants), tenants


def many_active(jwks_url, figures):
    """The single issuer has as many tokens in its cache as all the tenants together."""
    verifier, _ = verifier_for(ACTIVE, jwks_url, ttl=3600)
    single = build_at(jwks_url, issuer_of(0), None)
    theirs = [token_of(number) for number in range(ACTIVE)]
    its_own = [token_of(0, jti) for jti in range(ACTIVE)]
    for each, tokens in [(verifier, theirs), (single, its_own)]:
        for token in tokens:
            each.verify(token)

    def in_turn(tokens):
        return [copies(token, 1)[0] for token in tokens * 5]

    cases = {
        "tenant": timed(verifier.verify, copies(theirs[-1], 5000)),
        "single": timed(single.verify, copies(its_own[-1], 5000)),
        "tenants in turn": timed(verifier.verify, in_turn(theirs)),
        "single in turn": timed(single.verify, in_turn(its_own)),
    }
    run = Rounds(cases, ROUNDS)
    name = f"cached token of one of {ACTIVE:,} active tenants / of a single issuer"
    figures.cost(name, run.ratio("tenant", "single"))
    print(f"  with all calling in turn: {run.ratio('tenants in turn', 'single in turn'):.2f}")


def measure_idle(jwks_url, token):
    """Return the growth in MB, and the longest request while the list is loaded five more times."""
    verifier_for(1, jwks_url)[0].verify(token)  # so that imports do not count
    before = process_status(os.getpid())[0]
    verifier, _ = verifier_for(IDLE, jwks_url, ttl=2)
    verifier.verify(token)
    longest, ended_at = 0, time.perf_counter()
    while verifier.stats().tenants.fetches < 6:
        verifier.verify(token)
        time.sleep(0.001)
        longest, ended_at = max(longest, time.perf_counter() - ended_at), time.perf_counter()
    return process_status(os.getpid())[0] - before, longest


def many_idle(jwks_url, figures):
    # A new process, so that its memory is the verifier's alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        growth, longest = process.submit(measure_idle, jwks_url, token_of(0)).result()
    figures.cost(f"{IDLE:,} idle tenants: growth in MB", growth)
    figures.cost("longest request while they are loaded again, in s", longest)


def made_up(figures):
    signer, cooldown, builds = Signer(alg="ES256"), 0.5, []
    with Server() as keys:

        def build(issuer, settings):
            builds.append(issuer)
            return build_at(keys.url, issuer, settings)

        verifier = MultiIssuerVerifier(
            tenants=Tenants(lambda: listing(10), build, cooldown=cooldown)
        )
        started, memory = time.monotonic(), []
        for number in range(MADE_UP):
            token = signer.token(iss=f"{keys.url}/{number}")
            assert outcome(verifier, token) == "wrong_issuer"
            if number % 1000 == 0:
                memory.append(process_status(os.getpid())[0])
        allowed = 1 + (time.monotonic() - started) // cooldown
    loads = verifier.stats().tenants.fetches
    print(f"{MADE_UP:,} made-up issuers caused {loads} loads, of {allowed:.0f} allowed.")
    figures.bounded("loads / those that the cooldown allows", loads / allowed, 1)
    figures.bounded("calls of build, and key fetches", len(builds) + len(keys.requests), 0)
    figures.report("growth in MB after the first tenth", max(memory) - memory[9])


async def while_others_hang(verifier):
    """Return a healthy tenant's delays before and during the hang, a new one's, and the threads."""
    healthy, threads = token_of(HANGING), [0]

    async def delays(seconds):
        found, ends_at = [], time.monotonic() + seconds
        while time.monotonic() < ends_at:
            started = time.perf_counter()
            await asyncio.sleep(0.001)
            await verifier.averify(healthy)
            found.append(time.perf_counter() - started - 0.001)
            if len(found) % 100 == 0:
                threads.append(len(library_threads()))
        return found

    async def keep_asking(token):
        await asyncio.sleep(random.random())
        while True:
            assert await aoutcome(verifier, token) == "keys_unavailable"
            await asyncio.sleep(random.uniform(0.5, 1.5))

    await verifier.averify(healthy)
    tokens = [token_of(number) for number in range(HANGING)]
    before = await delays(3)
    askers = [asyncio.create_task(keep_asking(token)) for token in tokens]
    during = await delays(30)
    newcomer, started = token_of(HANGING + 1), time.perf_counter()
    await verifier.averify(newcomer)
    first_request = time.perf_counter() - started
    assert not any(each.done() for each in askers)
    return before, during, first_request, max(threads)


def serve_nothing(port_queue):
    with Server() as server:
        server.behaviour = stall
        port_queue.put(server.url)
        threading.Event().wait(120)


def hanging_key_servers(jwks_url, figures):
    context = multiprocessing.get_context("spawn")
    urls = context.Queue()
    hanging = context.Process(target=serve_nothing, args=(urls,), daemon=True)
    hanging.start()
    logging.getLogger("machine_auth").addHandler(logging.NullHandler())  # hundreds of warnings
    try:
        hanging_url = urls.get(timeout=60)

        def build(issuer, settings):
            url = jwks_url if issuer in map(issuer_of, (HANGING, HANGING + 1)) else hanging_url
            return build_at(url, issuer, settings)

        verifier = MultiIssuerVerifier(tenants=Tenants(lambda: listing(HANGING + 2), build))
        before, during, first_request, threads = asyncio.run(while_others_hang(verifier))
    finally:
        hanging.terminate()
    for name, delays in [("before", before), (f"while {HANGING} key servers hang", during)]:
        median, p99 = statistics.median(delays), statistics.quantiles(delays, n=100)[-1]
        print(
            f"A healthy tenant's request, {name}: median {median * 1000:.1f} ms, "
            f"99th percentile {p99 * 1000:.1f} ms, longest {max(delays) * 1000:.0f} ms"
        )
    figures.report("a new tenant's first request meanwhile, in s", first_request)
    figures.report("most threads of ours", threads)


def tenants(jwks_url, figures):
    many_active(jwks_url, figures)
    many_idle(jwks_url, figures)
    made_up(figures)
