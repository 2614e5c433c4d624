"""Interleaved rounds, medians of ratios, and the token that every benchmark uses."""

import statistics
import time

from tests.support.tokens import Signer

SIGNER = Signer()


def usual_token(number=0, signer=SIGNER, **claims):
    usual = {
        "exp": int(time.time()) + 7200,
        "permissions": ["jobs:read", "jobs:write"],
        "region": "eu",
    }
    return signer.token(jti=f"{number:020x}", **usual | claims)


def seconds_per_call(function, arguments):
    started = time.perf_counter()
    for argument in arguments:
        function(argument)
    return (time.perf_counter() - started) / len(arguments)


class Rounds:
    """Runs every case once a round, so that a slow spell on the machine hits them all."""

    def __init__(self, cases, rounds):
        self.samples = {name: [] for name in cases}
        names = list(cases)
        for number in range(rounds + 1):
            for name in names if number % 2 else reversed(names):
                sample = cases[name]()
                if number:  # the first round only warms up
                    self.samples[name].append(sample)

    def median(self, name):
        return statistics.median(self.samples[name])

    def ratio(self, name, unit, less=None):
        offsets = self.samples[less] if less else [0] * len(self.samples[name])
        triples = zip(self.samples[name], offsets, self.samples[unit], strict=True)
        return statistics.median((sample - offset) / base for sample, offset, base in triples)


class Targets:
    """Prints each figure beside its target, and remembers the misses."""

    def __init__(self):
        self.missed = []

    def at_most(self, name, value, limit):
        self._record(name, value, f"at most {limit}", value <= limit)

    def at_least(self, name, value, limit):
        self._record(name, value, f"at least {limit}", value >= limit)

    def _record(self, name, value, target, is_met):
        print(f"{name:<68}{value:8.3f}   {target}{'' if is_met else '   MISSED'}", flush=True)
        if not is_met:
            self.missed.append(name)
