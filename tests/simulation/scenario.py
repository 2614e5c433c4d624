"""Makes up traffic, faults and freezes from a seed, and checks the rules after each step."""

import random

from tests.simulation.process import Process
from tests.simulation.rules import Rules
from tests.simulation.server import CREDENTIALS, Server
from tests.simulation.sources import SOURCES

PHASES, STEPS_IN_A_PHASE = 8, 20


class Scenario:
    def __init__(self, process, kind):
        self.process, self.random = process, process.random
        self.server = Server(process, kind.time_limit, kind.longest_hang)
        self.source = kind(self.server, kind.max_stale * self.random.choice([1, 10]))
        self.rules = Rules(process, self.source, self.server)
        self.server.on_call, process.on_answer = self.rules.on_call, self.rules.on_answer

    def steps(self):
        self.request(CREDENTIALS[0])
        self.finish_requests()
        for _ in range(PHASES):
            self.server.mode = self.random.choice(["healthy", "slow", "failing", "hung"])
            self.server.retry_after = self.random.choice(self.source.retry_afters)
            traffic = self.random.choice([self.busy, self.busy, self.quiet, self.serverless])
            for _ in range(self.random.randint(1, STEPS_IN_A_PHASE)):
                self.rare_events()
                traffic()
                if not self.server.is_healthy:
                    self.rules.faulty_at = self.process.now
                yield
        self.finish_requests()
        yield

    def rare_events(self):
        if self.random.random() < 0.25:
            self.server.withdraw_or_restore(self.random.choice(CREDENTIALS[1:]))
        chance = self.random.random()
        if chance < 0.03:
            self.freeze(self.pause())
        elif chance < 0.06:  # A sleep, or a clock that is set forward.
            self.freeze(self.pause(), timers_stand_still=True)
        elif chance < 0.08:
            self.process.set_back += self.pause()
            self.request(CREDENTIALS[0])  # Unless it is noticed, this could hide a later sleep.
            self.process.run(0)
        elif chance < 0.11:
            for _ in range(12):
                self.request("junk")

    def busy(self):
        for _ in range(4):
            self.burst()
            self.process.run(self.random.random() ** 2 * self.source.lifetime / 6)

    def quiet(self):
        self.burst()
        self.process.run(self.pause())

    def serverless(self):
        """The process runs only while it has a request."""
        self.burst()
        self.finish_requests()
        self.process.run(self.random.random() / 20)
        self.freeze(self.random.choice([self.pause(), self.source.time_limit + 1]))

    def pause(self):
        source = self.source
        scales = [source.time_limit, source.lifetime / 3, source.lifetime, source.lifetime * 2]
        return 0.5 + self.random.uniform(0, 2) * self.random.choice(scales)

    def burst(self):
        for _ in range(self.random.choice([1, 1, 2, 3])):
            self.request(self.random.choice([*CREDENTIALS, *CREDENTIALS, "junk"]))

    def request(self, name):
        self.rules.on_arrival(self.process.send(self.source.request(name)), name)

    def finish_requests(self):
        self.process.run(until=lambda: not self.process.requests)

    def freeze(self, seconds, *, timers_stand_still=False):
        self.process.run(0)
        frozen_at = self.process.now
        self.process.freeze(seconds, timers_stand_still=timers_stand_still)
        self.server.interrupt_calls(frozen_at, drops_connections=self.random.random() < 0.5)
        self.rules.thawed_at = self.process.now


def simulate(source_name, seed):
    """Raise AssertionError, with the seed, if a rule is broken. Return the number of calls."""
    with Process(random.Random(seed)).installed() as process:
        scenario = Scenario(process, SOURCES[source_name])
        for _ in scenario.steps():
            if scenario.rules.broken:
                raise AssertionError(
                    f"{scenario.rules.broken[0]}. Replay it with: "
                    f"python -m tests.simulation --source {source_name} --seed {seed}"
                )
    return len(scenario.server.calls)
