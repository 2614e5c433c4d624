"""Every source keeps the rules of rules.py, and the simulation notices when one is broken."""

import math

import pytest

from machine_auth._refresh import policy
from machine_auth._refresh.policy import Attempt, Policy, Step
from machine_auth.introspection._rate_limit import RateLimit
from tests.simulation.scenario import simulate
from tests.simulation.sources import SOURCES

SEEDS = range(15)


@pytest.mark.parametrize("source", SOURCES)
def test_source_keeps_the_rules_in_any_order_of_events(source):
    assert sum(simulate(source, seed) for seed in SEEDS) > 500


def test_seed_replays_the_same_events():
    assert simulate("introspection", 1) == simulate("introspection", 1)


def back_off_for_minutes(self, failed_at, *_):
    self.retry_at = failed_at + 120


# The rule that each breaks, the source in which to look, and what to replace.
FAULTS = {
    "no load is ever late": (1, "keys", policy, "LATE_AFTER", math.inf),
    "late failure starts an outage": (1, "tenants", Attempt, "is_late", lambda *_: False),
    "stale for ever": (
        2,
        "revocations",
        Policy,
        "usable",
        lambda self, _: self.loaded_at is not None,
    ),
    "all wait for a retry": (3, "keys", Policy, "_must_wait_for", lambda *_: True),
    "retry is waited for in full": (3, "introspection", Step.LOAD_AND_WAIT_BRIEFLY, "max_wait", 60),
    "no back-off": (4, "caller", policy, "FIRST_BACKOFF", 0.001),
    "Retry-After is ignored": (4, "keys", policy, "MAX_RETRY_AFTER", 0),
    "no rate limit": (4, "introspection", RateLimit, "charge", lambda _: None),
    "back-off is too long": (5, "caller", Policy, "back_off", back_off_for_minutes),
}


@pytest.mark.parametrize("name", FAULTS)
def test_simulation_finds_a_planted_fault_and_names_the_seed(monkeypatch, name):
    rule, source, *replacement = FAULTS[name]
    monkeypatch.setattr(*replacement)
    with pytest.raises(AssertionError, match=rf"rule {rule} is broken .* --seed \d+$"):
        sum(simulate(source, seed) for seed in range(100))
