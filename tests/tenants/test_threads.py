"""Many tenants at once share a bounded number of threads, and cannot keep each other out."""

import asyncio
import threading
from collections import Counter

import anyio
import httpx
import pytest

from machine_auth import RemoteKeys
from tests.support.clocks import eventually, library_threads, settle
from tests.support.forks import in_child
from tests.support.tenants import Customers, issuer_of
from tests.support.tokens import aoutcome, outcome, refusal

NAMES = [f"customer{number}" for number in range(150)]


class KeyServers:
    """Those of NAMES hang until `release` is set, and then fail. The others answer."""

    def __init__(self, customers):
        self.customers, self.release, self.asked = customers, threading.Event(), []
        client = httpx.Client(transport=httpx.MockTransport(self.answer))
        for name in [*NAMES, "healthy"]:
            customers.rows[issuer_of(name)] = {"keys": RemoteKeys(issuer_of(name), client=client)}

    def answer(self, request):
        name = request.url.host.partition(".")[0]
        self.asked.append(name)
        if name not in NAMES:
            return httpx.Response(200, json={"keys": [self.customers.signer(name).jwk()]})
        self.release.wait(60)
        return httpx.Response(504)


@pytest.fixture
def customers(clock):
    return Customers(clock, *NAMES)


@pytest.fixture
def servers(customers):
    servers = KeyServers(customers)
    yield servers
    servers.release.set()
    settle("machine-auth")


async def start(verifier, customers, names, has_settled):
    """Send a request for each tenant, and return their tasks once the condition holds."""
    tasks = [asyncio.create_task(aoutcome(verifier, customers.token(name))) for name in names]
    await asyncio.to_thread(eventually, has_settled)
    await anyio.wait_all_tasks_blocked()
    return tasks


def test_only_a_few_builds_run_at_once_and_the_others_wait_their_turn(customers):
    verifier, release = customers.verifier(), threading.Event()
    customers.before_build = lambda _: release.wait(60)

    async def main():
        tasks = await start(verifier, customers, NAMES, lambda: len(customers.builds) >= 8)
        at_once = len(customers.builds)
        release.set()
        return at_once, Counter(await asyncio.gather(*tasks))

    assert asyncio.run(main()) == (8, {"ok": len(NAMES)})


def test_build_that_has_waited_for_longer_than_the_timeout_is_a_503(customers, clock):
    verifier, release = customers.verifier(), threading.Semaphore(0)
    customers.before_build = lambda _: release.acquire(timeout=60)

    async def main():
        tasks = await start(verifier, customers, NAMES[:10], lambda: len(customers.builds) == 8)
        clock.advance(10.5)
        release.release()
        refused = await tasks[8]
        release.release(10)
        return refused, Counter(await asyncio.gather(*tasks))

    refused, results = asyncio.run(main())
    assert (refused, results) == ("issuers_unavailable", {"ok": 9, "issuers_unavailable": 1})


def test_hanging_key_servers_hold_a_bounded_number_of_threads(customers, servers):
    verifier = customers.verifier()

    def has_settled():
        return len(verifier.stats().issuers) == len(NAMES) and len(servers.asked) >= 96

    async def main():
        tasks = await start(verifier, customers, NAMES, has_settled)
        await asyncio.to_thread(eventually, lambda: len(library_threads()) == 2 * 96)
        at_once = len(servers.asked)
        servers.release.set()
        return at_once, Counter(await asyncio.gather(*tasks))

    assert asyncio.run(main()) == (96, {"keys_unavailable": len(NAMES)})


def test_tenants_that_have_hung_leave_room_for_a_new_one(customers, servers, clock):
    verifier = customers.verifier()

    async def hang_once(names):
        servers.asked.clear()
        tasks = await start(verifier, customers, names, lambda: len(servers.asked) == len(names))
        clock.advance(2)
        servers.release.set()
        await asyncio.gather(*tasks)
        await asyncio.to_thread(settle)
        servers.release.clear()

    async def main():
        await hang_once(NAMES[:75])
        await hang_once(NAMES[75:])
        servers.asked.clear()
        clock.advance(2)
        retries = await start(verifier, customers, NAMES, lambda: len(servers.asked) >= 64)
        at_once = len(servers.asked)
        result = await aoutcome(verifier, customers.token("healthy"))
        servers.release.set()
        await asyncio.gather(*retries)
        return at_once, result, len(servers.asked) - 1

    # Those that found no room have waited their turn, since their servers may have recovered.
    assert asyncio.run(main()) == (64, "ok", len(NAMES))


def test_builds_that_never_return_hold_a_bounded_number_of_threads(customers, clock, time_limits):
    verifier, release = customers.verifier(timeout=0.05), threading.Event()
    verifier.prefetch()
    customers.before_build = lambda _: release.wait(60)
    try:
        for number, name in enumerate(NAMES[:40], start=1):
            with time_limits.enforced():
                assert outcome(verifier, customers.token(name)) == "issuers_unavailable"
            eventually(lambda number=number: len(customers.builds) == number)
        assert "40 other tenants" in refusal(verifier, customers.token(NAMES[40])).hint
    finally:
        release.set()
    settle("machine-auth")
    clock.advance(1)
    assert outcome(verifier, customers.token(NAMES[40])) == "ok"


def test_forked_child_has_all_the_threads_to_itself(customers):
    verifier, release = customers.verifier(), threading.Event()
    customers.before_build = lambda _: release.wait(60)

    async def main():
        tasks = await start(verifier, customers, NAMES[:9], lambda: len(customers.builds) == 8)
        customers.before_build = lambda _: None
        in_fork = in_child(lambda: outcome(verifier, customers.token(NAMES[8])))
        release.set()
        await asyncio.gather(*tasks)
        return in_fork

    assert asyncio.run(main()) == "ok"
