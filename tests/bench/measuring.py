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

    def difference(self, name, less):
        pairs = zip(self.samples[name], self.samples[less], strict=True)
        return statistics.median(sample - offset for sample, offset in pairs)

    def ratio(self, name, unit, less=None):
        offsets = self.samples[less] if less else [0] * len(self.samples[name])
        triples = zip(self.samples[name], offsets, self.samples[unit], strict=True)
        return statistics.median((sample - offset) / base for sample, offset, base in triples)


class Figures:
    """Prints each figure. It keeps the costs, to compare them with another commit's."""

    def __init__(self):
        self.costs, self.wrong = {}, []

    def report(self, name, value):
        print(f"{name:<76}{value:9.3f}", flush=True)

    def cost(self, name, value):
        """Report a figure of which less is better."""
        self.report(name, value)
        self.costs[name] = value

    def duration(self, name, run, case, less=None):
        """Report a time in microseconds, and then as a multiple of the run's case "bare".

        Commits are compared by the multiple, which depends less on how busy the host is.
        """
        seconds = run.difference(case, less) if less else run.median(case)
        checks = self.costs[name] = run.ratio(case, "bare", less)
        print(f"{name:<76}{seconds * 1e6:9.2f} µs, {checks:.3f} signature checks", flush=True)

    def share_kept(self, name, value):
        """Report a figure of which more is better."""
        self.report(name, value)
        self.costs[name] = 1 / value

    def bounded(self, name, value, limit):
        """Report a count that is a wrong result if it is over the limit, on any host."""
        self.report(name, value)
        if value > limit:
            self.wrong.append(name)
