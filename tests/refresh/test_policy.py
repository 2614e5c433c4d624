"""The refresh policy by itself: no threads, no sockets, no clock."""

import pytest

from machine_auth._refresh.policy import Policy, Step

TIME_LIMIT = 5


def request(policy, now):
    step = policy.next_step(now)
    policy.take_step(step, now, TIME_LIMIT)
    return step


def fail(policy, now, retry_after=0, jitter=0):
    """End the load under way, and return whether its waiters ask again."""
    attempt = policy.attempt
    policy.failed(attempt, now, retry_after, jitter)
    return attempt.should_retry


@pytest.fixture
def policy():
    """Loaded at 0, due at 80, expired at 100 and unusable from 1,100."""
    policy = Policy(max_stale=1000, cooldown=5)
    request(policy, 0)
    policy.succeeded(policy.attempt, 0, lifetime=100)
    return policy


@pytest.fixture
def in_outage(policy):
    request(policy, 100)
    fail(policy, 100)
    return policy


@pytest.mark.parametrize(
    ("now", "step"),
    [
        (79, Step.USE_CACHED),
        (80, Step.LOAD_IN_BACKGROUND),
        (99, Step.LOAD_IN_BACKGROUND),
        (100, Step.LOAD_AND_WAIT),
    ],
)
def test_life_of_a_value(policy, now, step):
    assert policy.next_step(now) is step


@pytest.mark.parametrize(
    ("begun_at", "now", "step"),
    [
        (100, 100, Step.WAIT),
        (80, 99, Step.USE_CACHED),
        (99, 105, Step.USE_CACHED),
        (99, 105.1, Step.WAIT),
        (99, 1100, Step.WAIT),
    ],
)
def test_one_load_at_a_time(policy, begun_at, now, step):
    request(policy, begun_at)
    assert policy.next_step(now) is step
    assert not policy.grant_demand(now)


@pytest.mark.parametrize(("jitter", "share"), [(0, 1), (1, 0.5)])
def test_backoff_doubles_from_half_a_second_to_thirty(policy, jitter, share):
    now, delays = 100, []
    for _ in range(2000):
        request(policy, now)
        fail(policy, now, jitter=jitter)
        delays.append((policy.retry_at - now) / share)
        now = policy.retry_at
    assert delays == [0.5, 1, 2, 4, 8, 16] + [30] * 1994


@pytest.mark.parametrize(("retry_after", "retry_at"), [(0, 100), (20, 119.75)])
def test_background_load_backs_off_no_further_than_expiry_unless_asked_to(
    policy, retry_after, retry_at
):
    request(policy, 99)
    assert not fail(policy, 99.75, retry_after)
    assert policy.retry_at == retry_at


def test_request_that_joined_a_background_load_asks_once_more(policy):
    request(policy, 99)
    assert fail(policy, 101)
    request(policy, 101)
    assert not fail(policy, 102)


def test_in_an_outage_only_the_request_that_starts_a_retry_waits_and_only_briefly(in_outage):
    steps = [request(in_outage, now) for now in (100.4, 900, 900, 906)]
    assert steps == [Step.USE_CACHED, Step.LOAD_AND_WAIT_BRIEFLY, Step.USE_CACHED, Step.USE_CACHED]


def test_late_failure_starts_no_outage(policy):
    request(policy, 80)
    assert fail(policy, 200)
    assert [request(policy, 200) for _ in range(2)] == [Step.LOAD_AND_WAIT, Step.WAIT]


def test_late_retry_is_repeated_by_one_request_which_waits_in_full(in_outage):
    request(in_outage, 200)
    assert [request(in_outage, 300) for _ in range(2)] == [Step.WAIT, Step.USE_CACHED]
    assert fail(in_outage, 300)
    assert [request(in_outage, 300) for _ in range(2)] == [Step.LOAD_AND_WAIT, Step.USE_CACHED]


def test_lateness_costs_one_more_load_and_not_a_loop(policy):
    request(policy, 100)
    assert fail(policy, 110)
    request(policy, 110)
    assert not fail(policy, 120)
    assert [request(policy, now) for now in (120, 130)] == [
        Step.USE_CACHED,
        Step.LOAD_AND_WAIT_BRIEFLY,
    ]


def test_demands_wait_for_the_cooldown_and_for_the_backoff(policy):
    assert [policy.grant_demand(now) for now in (0, 4.9)] == [True, False]
    policy.take_step(policy.step_on_demand(5), 5, TIME_LIMIT)
    fail(policy, 5, retry_after=60)
    assert [policy.grant_demand(now) for now in (64, 65)] == [False, True]


def test_load_that_began_before_a_required_reload_does_not_count_as_it(policy):
    request(policy, 80)
    attempt = policy.attempt
    policy.require_reload()
    policy.succeeded(attempt, 81, lifetime=100)
    assert (attempt.should_retry, policy.next_step(81)) == (True, Step.LOAD_AND_WAIT)


@pytest.mark.parametrize(
    ("now", "is_reload_required", "may_stop"),
    [(100, False, True), (100, True, False), (1100, False, False)],
)
def test_request_stops_waiting_only_with_a_value_that_it_may_use(
    policy, now, is_reload_required, may_stop
):
    if is_reload_required:
        policy.require_reload()
    request(policy, now)
    assert policy.may_stop_waiting(now) is may_stop
