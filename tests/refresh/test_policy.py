"""The refresh policy by itself: no threads, no sockets, no clock."""

import pytest

from machine_auth._refresh.policy import Policy, Step


def loaded(**options):
    policy = Policy(max_stale=1000, cooldown=5, **options)
    policy.succeeded(0, lifetime=100)
    return policy


@pytest.mark.parametrize(
    ("now", "step"),
    [
        (79, Step.GO_ON),
        (80, Step.LOAD_IN_BACKGROUND),
        (99, Step.LOAD_IN_BACKGROUND),
        (100, Step.LOAD_AND_WAIT),
    ],
)
def test_life_of_a_value(now, step):
    assert loaded().next_step(now) is step


@pytest.mark.parametrize(
    ("begun_by", "now", "step"),
    [
        (Step.LOAD_AND_WAIT, 100, Step.WAIT),
        (Step.LOAD_IN_BACKGROUND, 100, Step.GO_ON),
        (Step.LOAD_IN_BACKGROUND, 1100, Step.WAIT),
    ],
)
def test_one_load_at_a_time(begun_by, now, step):
    policy = loaded()
    policy.loading = begun_by
    assert policy.next_step(now) is step
    assert not policy.grant_demand(now)


@pytest.mark.parametrize(("jitter", "share"), [(0, 1), (1, 0.5)])
def test_backoff_doubles_from_half_a_second_to_thirty(jitter, share):
    policy, delays = loaded(), []
    for _ in range(2000):
        policy.failed(0, retry_after=0, jitter=jitter)
        delays.append(policy.retry_at / share)
    assert delays == [0.5, 1, 2, 4, 8, 16] + [30] * 1994


def test_known_outage_spares_requests_the_wait_for_as_long_as_it_is_remembered():
    policy = loaded(outage_memory=10)
    policy.failed(100, retry_after=20, jitter=0)
    steps = [policy.next_step(now) for now in (119, 120, 129, 130)]
    assert steps == [Step.GO_ON, *[Step.LOAD_IN_BACKGROUND] * 2, Step.LOAD_AND_WAIT]


def test_demands_wait_for_the_cooldown_and_for_the_backoff():
    policy = loaded()
    assert [policy.grant_demand(now) for now in (0, 4.9, 5)] == [True, False, True]
    policy.failed(5, retry_after=60, jitter=0)
    assert [policy.grant_demand(now) for now in (64, 65)] == [False, True]
