"""The list of tenants: when it is loaded, and what happens if it or one of its rows is bad."""

import asyncio
import functools
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from machine_auth import (
    ConfigurationError,
    MultiIssuerVerifier,
    RemoteKeys,
    Tenants,
    UnavailableError,
    Verifier,
)
from tests.support.clocks import settle
from tests.support.forks import in_child
from tests.support.opaque import OpaqueIssuer
from tests.support.tenants import issuer_of
from tests.support.time_limits import SUSPENDED
from tests.support.tokens import ABSENT, Signer, aoutcome, outcome, refusal

ACME, BOLT, NEW = map(issuer_of, ("acme", "bolt", "new"))
DOWN = "issuers_unavailable"


def fail(*_):
    raise OSError("could not connect as admin:hunter2")


def test_tenant_is_built_once_at_its_first_token(customers, verifier):
    assert (customers.loads, customers.builds) == (0, [])
    identities = [verifier.verify(customers.token("acme", jti=str(n))) for n in (1, 2, 2)]
    assert [each.issuer for each in identities] == [ACME] * 3
    assert (customers.loads, customers.builds) == (1, [ACME])


def test_one_tenant_cannot_sign_for_another_or_for_a_fixed_issuer(customers, verifier, signer):
    for victim in (BOLT, signer.issuer):
        assert outcome(verifier, customers.token("acme", iss=victim)) == "unknown_key"


def test_new_tenant_works_as_soon_as_the_cooldown_allows(customers, verifier, clock):
    token = customers.token("new")
    assert outcome(verifier, token) == "wrong_issuer"
    customers.rows[NEW] = {}
    clock.advance(4.9)
    assert outcome(verifier, token) == "wrong_issuer"
    clock.advance(0.1)
    assert (outcome(verifier, token), customers.loads) == ("ok", 2)


def test_cooldown_and_max_stale_can_be_turned_off(customers, clock):
    verifier, token = customers.verifier(cooldown=0, max_stale=0), customers.token("new")
    assert outcome(verifier, token) == "wrong_issuer"
    customers.rows[NEW] = {}
    assert outcome(verifier, token) == "ok"
    customers.before_load = fail
    clock.advance(60)
    assert outcome(verifier, token) == DOWN


def test_made_up_issuers_cause_one_load_in_each_cooldown_and_no_build(customers, verifier, clock):
    for number in range(200):
        error = refusal(verifier, customers.token("acme", iss=f"https://{number}.test\r\n\x1b"))
        clock.advance(0.125)
    assert (customers.loads, customers.builds) == (5, [])
    assert (error.code, verifier.stats().results["wrong_issuer"]) == ("wrong_issuer", 200)
    assert error.hint.isprintable()
    assert "acme" not in error.hint


@pytest.mark.parametrize("iss", [ABSENT, 1, [ACME]])
def test_token_that_names_no_issuer_loads_nothing(customers, verifier, iss):
    assert outcome(verifier, customers.token("acme", iss=iss)) == "wrong_issuer"
    assert outcome(verifier, "junk") == "malformed_token"
    assert customers.loads == 0


@pytest.mark.parametrize("how", ["idle", "busy", "refresh", "arefresh"])
def test_removed_tenant_is_refused_even_with_a_cached_token(customers, verifier, clock, how):
    token, other = customers.token("acme"), customers.token("bolt")
    assert [outcome(verifier, each) for each in (token, token, other)] == ["ok"] * 3
    del customers.rows[ACME]
    if how == "refresh":
        customers.tenants.refresh()
    elif how == "arefresh":
        asyncio.run(customers.tenants.arefresh())
    elif how == "idle":
        clock.advance(60)
    else:
        clock.advance(48)
        assert outcome(verifier, other) == "ok"
        settle()
    assert [outcome(verifier, each) for each in (token, other)] == ["wrong_issuer", "ok"]
    stats = verifier.stats()
    assert (customers.builds, ACME in stats.issuers, stats.cached_tokens) == (
        [ACME, BOLT],
        False,
        1,
    )
    assert stats.results["ok"] == (5 if how == "busy" else 4)


def test_tenant_whose_settings_change_is_built_anew(customers, verifier):
    customers.rows[ACME] = {"grants": {"mch_cron": ["read"]}}
    token = customers.token("acme", permissions=["read"])
    assert verifier.verify(token).permissions == {"read"}
    customers.rows[ACME] = {"grants": {"mch_cron": ["read"]}}
    customers.tenants.refresh()
    assert (verifier.verify(token).permissions, customers.builds) == ({"read"}, [ACME])
    customers.rows[ACME] = {"grants": {"mch_cron": []}}
    customers.tenants.refresh()
    assert (verifier.verify(token).permissions, customers.builds) == (set(), [ACME] * 2)
    customers.rows[ACME]["grants"]["mch_cron"].append("read")  # in place, this time
    customers.tenants.refresh()
    assert (verifier.verify(token).permissions, customers.builds) == ({"read"}, [ACME] * 3)


class Incomparable:
    def __eq__(self, other):
        raise ValueError


@pytest.mark.parametrize(
    ("settings", "builds"), [(object(), 1), (threading.Lock(), 1), (Incomparable(), 2)]
)
def test_settings_may_be_anything(signer, settings, builds):
    built = []

    def build(issuer, given):
        built.append(given is settings)
        return signer.verifier()

    tenants = Tenants(lambda: {signer.issuer: settings}, build)
    verifier = MultiIssuerVerifier(tenants=tenants)
    for _ in range(2):
        tenants.refresh()
        assert outcome(verifier, signer.token()) == "ok"
    assert built == [True] * builds


async def returns_later():
    return {}


@pytest.mark.parametrize(
    ("bad_load", "cause"),
    [
        (fail, "load raised OSError"),
        (lambda: None, "load returned None"),
        (lambda: [ACME], "load returned a list"),
        (lambda: returns_later(), "load returned a coroutine"),
    ],
)
def test_last_good_list_serves_for_max_stale_while_load_fails(
    customers, signer, clock, caplog, bad_load, cause
):
    loads = iter([customers.load])
    tenants = Tenants(lambda: next(loads, bad_load)(), customers.build)
    verifier, token = (
        MultiIssuerVerifier(signer.verifier(), tenants=tenants),
        customers.token("acme"),
    )
    verifier.prefetch()
    clock.advance(3659)
    assert outcome(verifier, token) == "ok"
    error, stats = refusal(verifier, customers.token("new")), verifier.stats()
    assert (error.status, error.code, stats.ready, stats.tenants.failures) == (503, DOWN, True, 1)
    assert all(cause in text for text in (error.hint, stats.tenants.last_error, caplog.text))
    assert "hunter2" not in error.hint + caplog.text
    clock.advance(1)
    assert (outcome(verifier, token), verifier.stats().ready) == (DOWN, False)
    assert outcome(verifier, signer.token()) == "ok"


def test_only_refresh_raises_with_the_users_own_exception(customers, verifier):
    customers.before_load = fail
    request = functools.partial(verifier.verify, customers.token("acme"))
    for load in (verifier.prefetch, request, customers.tenants.refresh):
        with pytest.raises(UnavailableError, match="load raised OSError") as caught:
            load()
        shown = "".join(traceback.format_exception(caught.value))
        assert ("hunter2" in shown) is (load == customers.tenants.refresh)
    customers.before_load = lambda: None
    customers.tenants.refresh()
    assert (verifier.stats().ready, customers.builds) == (True, [])


@pytest.fixture
def hung_load(customers, clock, time_limits):
    """Yield a verifier whose second call of `load` has timed out, and the event that ends it."""
    verifier, release = customers.verifier(timeout=0.2), threading.Event()
    verifier.prefetch()
    hangs = iter([lambda: release.wait(60)])
    customers.before_load = lambda: next(hangs, lambda: None)()
    clock.advance(60)
    with time_limits.enforced():
        verifier.prefetch()
    assert "timed out" in verifier.stats().tenants.last_error
    yield verifier, release
    release.set()
    settle("machine-auth")


def test_load_that_hangs_is_not_run_twice_at_once(customers, hung_load, time_limits):
    with time_limits.enforced(), pytest.raises(UnavailableError, match="has not returned yet"):
        customers.tenants.refresh()
    assert customers.loads == 2


def test_next_load_waits_for_one_that_has_timed_out(customers, hung_load):
    verifier, release = hung_load

    async def main():
        refreshing = asyncio.create_task(customers.tenants.arefresh())
        await anyio.wait_all_tasks_blocked()
        assert customers.loads == 2
        release.set()
        await refreshing

    asyncio.run(main())
    assert (customers.loads, verifier.stats().tenants.last_error) == (3, None)


def test_load_that_has_hung_for_three_time_limits_is_given_up(customers, hung_load, clock):
    verifier, release = hung_load
    clock.advance(3 * SUSPENDED)
    listed, customers.rows = customers.rows, {BOLT: {}}
    customers.tenants.refresh()
    customers.rows = listed  # This is what the call that has hung returns in the end.
    release.set()
    settle("machine-auth")
    customers.rows = {BOLT: {}}
    assert outcome(verifier, customers.token("acme")) == "wrong_issuer"


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize("slow", ["before_load", "before_build"])
def test_requests_share_each_call_and_block_neither_the_loop_nor_a_fixed_issuer(
    customers, verifier, signer, backend, slow
):
    release, results = threading.Event(), []
    setattr(customers, slow, lambda *_: release.wait(60))

    async def request():
        results.append(await aoutcome(verifier, customers.token("acme")))

    async def main():
        async with anyio.create_task_group() as group:
            for _ in range(20):
                group.start_soon(request)
            await anyio.wait_all_tasks_blocked()
            meanwhile = (list(results), await aoutcome(verifier, signer.token()))
            release.set()
        return meanwhile

    assert anyio.run(main, backend=backend) == ([], "ok")
    assert (results, customers.loads, customers.builds) == (["ok"] * 20, 1, [ACME])


@pytest.mark.parametrize(
    ("bad_build", "cause"),
    [
        (fail, "build raised OSError"),
        (lambda *_: None, "build returned None"),
        (lambda issuer, _: Verifier(issuer, leeway=-1), "leeway"),
        (lambda *_: Verifier(BOLT), f"a verifier for '{BOLT}'"),
        (lambda issuer, _: MultiIssuerVerifier(Verifier(issuer)), "not a Verifier"),
    ],
)
def test_tenant_that_cannot_be_built_harms_only_itself(customers, clock, caplog, bad_build, cause):
    calls = []

    def build(issuer, settings):
        if issuer == ACME and not settings:
            calls.append(issuer)
            return bad_build(issuer, settings)
        return customers.build(issuer, settings)

    tenants = Tenants(customers.load, build)
    verifier = MultiIssuerVerifier(tenants=tenants)
    for _ in range(100):
        error = refusal(verifier, customers.token("acme"))
        assert (error.code, outcome(verifier, customers.token("bolt"))) == (DOWN, "ok")
        settle()
        clock.advance(1)
    assert 8 <= len(calls) <= 13  # the back-off, with the most and the least jitter
    assert (len(caplog.records), verifier.stats().ready) == (1, True)
    assert (cause in error.hint, cause in caplog.text, "hunter2" in caplog.text) == (
        True,
        True,
        False,
    )
    customers.rows[ACME] = {"leeway": 1}
    tenants.refresh()
    assert outcome(verifier, customers.token("acme")) == "ok"


@pytest.mark.parametrize("how", ["back-off", "refresh"])
def test_failed_build_is_tried_again_soon(customers, verifier, clock, how):
    customers.before_build = fail
    assert refusal(verifier, customers.token("acme")).retry_after == 1
    customers.before_build = lambda _: None
    assert outcome(verifier, customers.token("acme")) == DOWN
    if how == "refresh":
        customers.tenants.refresh()
    else:
        clock.advance(0.5)
    assert outcome(verifier, customers.token("acme")) == "ok"


@pytest.mark.parametrize("is_steady_now_and_then", [False, True])
def test_settings_that_never_compare_equal_draw_one_warning(signer, caplog, is_steady_now_and_then):
    rows = {}
    tenants = Tenants(lambda: rows, lambda *_: signer.verifier())
    verifier = MultiIssuerVerifier(tenants=tenants)
    for number in range(10):
        if not (is_steady_now_and_then and number % 3 == 2):
            rows[signer.issuer] = object()
        tenants.refresh()
        verifier.verify(signer.token())
    expected = [] if is_steady_now_and_then else [True]
    assert [signer.issuer in each and "==" in each for each in caplog.messages] == expected


def test_tenants_key_server_that_hangs_or_fails_harms_no_one_else(customers, verifier, server):
    customers.rows[ACME] = {"keys": RemoteKeys(server.url)}
    with ThreadPoolExecutor(1) as pool, server.holding() as wait_for_request:
        waiting = pool.submit(outcome, verifier, customers.token("acme"))
        wait_for_request()
        assert outcome(verifier, customers.token("bolt")) == "ok"
        customers.tenants.refresh()
    assert waiting.result() == "keys_unavailable"
    stats = verifier.stats()
    assert (stats.ready, stats.keys.ready, stats.issuers[ACME].ready) == (True, True, False)
    verifier.prefetch()


BAD_ISSUERS = [
    None,
    7,
    "",
    "acme.example.com",
    "ftp://acme.example.com",
    "https://",
    "https://me:hunter2@acme.example.com",
    "https://acme.example.com/\n\x1b[31m",
]


@pytest.mark.parametrize("allow_http", [False, True])
@pytest.mark.parametrize("bad", BAD_ISSUERS)
def test_bad_entry_is_skipped_with_one_warning(customers, caplog, bad, allow_http):
    verifier = customers.verifier(allow_http=allow_http)
    customers.rows[bad] = {}
    customers.tenants.refresh()
    assert outcome(verifier, customers.token("acme", iss=bad)) == "wrong_issuer"
    assert outcome(verifier, customers.token("acme")) == "ok"
    customers.tenants.refresh()
    (message,) = caplog.messages
    assert (message.isprintable(), "hunter2" in message) == (True, False)


@pytest.mark.parametrize("issuer", ["http://acme.example.com", "http://127.0.0.1:1"])
def test_plain_http_needs_allow_http_even_on_loopback(clock, issuer):
    signer = Signer(issuer=issuer, clock=clock)
    for options, expected in [({}, "wrong_issuer"), ({"allow_http": True}, "ok")]:
        tenants = Tenants(lambda: {issuer: 1}, lambda *_: signer.verifier(), **options)
        assert outcome(MultiIssuerVerifier(tenants=tenants), signer.token()) == expected


def test_listed_issuer_that_equals_a_fixed_one_is_ignored(customers, clock, caplog):
    ours = Signer("ours", issuer=ACME, clock=clock)
    verifier = customers.verifier(ours.verifier())
    for _ in range(2):
        customers.tenants.refresh()
    assert outcome(verifier, ours.token()) == "ok"
    assert outcome(verifier, customers.token("acme")) == "unknown_key"
    assert (customers.builds, [ACME in each for each in caplog.messages]) == ([], [True])


def test_opaque_token_goes_only_to_a_fixed_issuer(customers, clock):
    with OpaqueIssuer("oauth", clock) as ours, OpaqueIssuer("oauth", clock) as theirs:
        customers.rows[ACME] = {"introspection": theirs.introspection()}
        for fixed, expected in [([], "opaque_token"), ([ours.verifier()], "ok")]:
            verifier = customers.verifier(*fixed)
            assert outcome(verifier, customers.token("acme")) == "ok"
            assert outcome(verifier, ours.mint()) == expected
        assert theirs.asked == []


def test_tenants_own_subclass_sees_every_token(signer):
    class Counting(Verifier):
        def verify(self, token):
            seen.append("sync")
            return super().verify(token)

        async def averify(self, token):
            seen.append("async")
            return await super().averify(token)

    seen = []
    tenants = Tenants(lambda: {signer.issuer: 1}, lambda issuer, _: Counting(issuer, leeway=0))
    verifier = MultiIssuerVerifier(tenants=tenants)
    token = signer.token(header={"alg": "none"})
    assert outcome(verifier, token) == asyncio.run(aoutcome(verifier, token))
    assert seen == ["sync", "async"]


def test_forked_child_loads_for_itself(customers, verifier):
    entered, release = threading.Event(), threading.Event()
    customers.before_load = lambda: (entered.set(), release.wait(60))
    with ThreadPoolExecutor(1) as pool:
        under_way = pool.submit(outcome, verifier, customers.token("acme"))
        assert entered.wait(20)
        customers.before_load = lambda: None
        assert in_child(lambda: outcome(verifier, customers.token("acme"))) == "ok"
        release.set()
    assert under_way.result() == "ok"


def test_outer_verifier_takes_over_the_tenants_of_an_inner_one(customers, signer):
    inner = customers.verifier()
    assert outcome(MultiIssuerVerifier(signer.verifier(), inner), customers.token("acme")) == "ok"
    with pytest.raises(ConfigurationError, match="only one Tenants"):
        MultiIssuerVerifier(inner, tenants=Tenants(customers.load, customers.build))
    with pytest.raises(ConfigurationError, match="tenants must be"):
        MultiIssuerVerifier(tenants={ACME: {}})


class AsyncCallable:
    async def __call__(self, *arguments):
        pass


@pytest.mark.parametrize("name", ["load", "build"])
@pytest.mark.parametrize(
    "given", [returns_later, functools.partial(returns_later), AsyncCallable()]
)
def test_async_function_is_refused_with_advice(name, given):
    with pytest.raises(ConfigurationError, match=rf"{name} must be a plain function.*asyncio\.run"):
        Tenants(**{"load": dict, "build": Verifier, name: given})


@pytest.mark.parametrize(
    "option",
    [
        {"load": {}},
        {"build": None},
        {"ttl": 0},
        {"cooldown": -1},
        {"max_stale": None},
        {"timeout": "1"},
        {"allow_http": 1},
    ],
)
def test_unusable_option_is_named(option):
    with pytest.raises(ConfigurationError, match=next(iter(option))):
        Tenants(**{"load": dict, "build": Verifier} | option)
