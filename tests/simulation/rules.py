"""What must hold for every source. It is judged by the server's record, not by the library's state.

1. While the server is healthy, nothing withdrawn is accepted past its lifetime, unless a background
   load is still within its time limit. After an outage, that holds again once two retries have
   ended.
2. Nothing is ever accepted past `max_stale`.
3. In a known outage, at most one request with a usable value waits for each retry. It waits for a
   second at most, unless a load was late.
4. Calls to the server stay within the back-off and the rate limit.
5. Once the server is healthy again, requests succeed within one back-off.
"""

import itertools
import math

from tests.simulation.server import CREDENTIALS

SLACK = 0.01  # for rounding


class Rules:
    def __init__(self, process, source, server):
        self.process, self.source, self.server = process, source, server
        self.broken = []
        self.faulty_at = self.thawed_at = -math.inf
        self.waits_in_outage = {}  # by the call that made the outage known
        self.early_load_at = -math.inf
        self.allowance = (math.inf, 0)  # what is left of the rate limit, and since when

    def require(self, holds, rule, problem):
        if not holds:
            self.broken.append(f"rule {rule} is broken at {self.process.now:.2f} s: {problem}")

    def on_arrival(self, request, name):
        """Note what the library could know when the request came."""
        request.name, now = name, self.process.now
        request.outage = self.calls_that_show_outage()
        request.loads_before = self.loads()
        answer = self.latest_answer(name)
        usable_for = self.source.lifetime + self.source.max_stale
        request.has_usable_value = (
            answer is not None
            # An answer that comes after a freeze may or may not be taken.
            and all(name in each.valid for each in self.answers_since(answer, name))
            and now + 1 + SLACK < answer.load_started_at + usable_for
        )

    def on_answer(self, request):
        if request.result is not None:
            self.check_age(request, request.result)
        elif request.name == CREDENTIALS[0]:
            self.check_recovery(request)
        if request.outage and request.has_usable_value and self.process.now > request.arrived_at:
            self.check_wait(request)

    def on_call(self, call):
        self.check_backoff(call)
        self.check_cooldown(call)
        self.check_rate_limit(call)

    # Rules 1 and 2. Whatever is accepted could have been withdrawn just after the last answer.
    def check_age(self, request, name):
        arrived_at, calls = request.arrived_at, self.calls_about(name)
        answer = next(
            (call for call in reversed(calls) if call.is_answered and name in call.valid), None
        )
        age = arrived_at - answer.started_at - SLACK if answer else math.inf
        problem = f"{name} was accepted on an answer that was {age:.1f} s old"
        self.require(age <= self.source.lifetime + self.source.max_stale, 2, problem)
        if age <= self.source.lifetime:
            return
        # A load that the request has started itself, and then not waited for, is not an excuse.
        is_loading = any(
            call.requested_by is not request and arrived_at <= min(call.ended_at, call.deadline + 1)
            for call in calls
        )
        is_loading |= any(  # A load of tenants may first wait for one that has timed out.
            load.request is not request
            and arrived_at <= load.load_started_at + self.source.time_limit
            for load in self.process.running_loads
        )
        is_excused = not self.server.is_healthy or is_loading or self.is_recovering(name)
        self.require(is_excused, 1, problem)

    def is_recovering(self, name):
        """Tell whether a load has failed, with neither a success nor two retries since."""
        retries = 0
        for before, call in reversed(list(itertools.pairwise(self.server.calls))):
            is_ours = call.about in (None, name)
            if call.has_succeeded:
                if is_ours:
                    return False
            elif self.counts_as_failure(before, call):
                return retries < 2
            elif is_ours and call.is_late and call.thawed_at < self.process.now:
                retries += 1
        return False

    def counts_as_failure(self, before, call):
        """A late load does not count, unless a request waited for it in place of a late one."""
        if call.is_late:
            # Until it is given up, a call of the tenants' `load` that hangs fails the next load.
            limit = self.source.time_limit
            hangs = call.ended_at > call.thawed_at + 1
            blocks_next = hangs and call.thawed_at < call.started_at + 2 * limit
            if blocks_next and self.source.loads_never_overlap:
                return True
            return call.was_awaited and not before.has_succeeded
        return call.ended_at < math.inf or call.deadline < self.process.now

    # Rule 3.
    def check_wait(self, request):
        first = request.outage[0]
        if first not in self.calls_that_show_outage():
            return
        loads_before, waits = self.waits_in_outage.get(first, (request.loads_before, 0))
        self.waits_in_outage[first] = (loads_before, waits + 1)
        # One more is allowed for the retry that was under way, or is about to start.
        retries = self.loads() - loads_before + 1
        self.require(waits + 1 <= retries, 3, f"{waits + 1} requests waited for {retries} retries")
        waited = self.process.now - request.arrived_at
        calls = self.calls_about(request.name)[-2:]
        was_frozen = self.thawed_at > first.started_at or any(call.is_late for call in calls)
        self.require(waited <= 1 + SLACK or was_frozen, 3, f"a request waited {waited:.1f} s")

    # Rule 4.
    def check_backoff(self, call):
        failures = self.calls_that_show_outage()
        if not failures:
            return
        latest, source = failures[-1], self.source
        in_a_row = sum(b.started_at >= a.settled_at for a, b in itertools.pairwise(failures))
        # Jitter takes off up to half. A test call's back-off counts from the failure before it.
        delay = min(0.5 * 2**in_a_row, source.max_backoff) / 2
        failed_at = latest.started_at if latest.about == "test" else latest.settled_at
        retry_at = max(failed_at + delay, latest.settled_at + latest.retry_after)
        if not latest.retry_after and latest.about is None:
            expires_at = self.latest_answer(None).load_started_at + source.lifetime
            if latest.load_started_at < expires_at:
                retry_at = min(retry_at, expires_at - source.expiry_margin)
        early = retry_at - call.started_at
        self.require(early <= SLACK, 4, f"a call came {early:.2f} s before the back-off's end")

    def check_cooldown(self, call):
        previous = self.server.calls[-1] if self.server.calls else None
        if not (self.source.cooldown and previous and previous.has_succeeded):
            return
        due_at = previous.load_started_at + 0.8 * self.source.lifetime - SLACK
        if call.started_at < due_at:
            interval, self.early_load_at = call.started_at - self.early_load_at, call.started_at
            holds = interval >= self.source.cooldown - SLACK
            self.require(holds, 4, f"two early loads were {interval:.1f} s apart")

    def check_rate_limit(self, call):
        if call.about == "junk":
            (left, since), rate = self.allowance, self.source.unknown_per_second
            # The refund for a good token may add to a burst that began during its call.
            burst = 4 * rate + len(CREDENTIALS)
            left = min(left + (call.started_at - since) * rate, burst) - 1
            self.allowance = (left, call.started_at)
            self.require(left >= -SLACK, 4, "made-up tokens exceeded unknown_per_second")

    # Rule 5.
    def check_recovery(self, request):
        recovered_at = self.faulty_at
        for call in self.server.calls[-30:]:
            if not call.has_succeeded:
                # A list of tenants is not loaded again while the last call of `load` may return.
                ended_at = max(call.ended_at, call.thawed_at or 0)
                backoff = max(self.source.max_backoff, call.retry_after)
                recovered_at = max(recovered_at, ended_at + backoff)
        is_excused = request.arrived_at <= max(recovered_at, self.thawed_at - SLACK)
        self.require(is_excused, 5, "a good request failed, long after the server had recovered")

    def calls_about(self, name):
        return [call for call in self.server.calls if call.about in (None, name)]

    def latest_answer(self, name):
        return next((c for c in reversed(self.calls_about(name)) if c.has_succeeded), None)

    def answers_since(self, first, name):
        calls = self.calls_about(name)
        return [call for call in calls[calls.index(first) :] if call.is_answered]

    def loads(self):
        """In introspection, one thread makes many calls. A load of tenants may make none."""
        return len(self.server.calls) if self.source.unknown_per_second else self.process.loads

    def calls_that_show_outage(self):
        """Return the failures since the last answer that the library must take for an outage."""
        now, calls = self.process.now, self.server.calls[-60:]
        answered_at = max((c.ended_at for c in calls if c.is_answered), default=-math.inf)
        due_at = -math.inf
        if not self.source.unknown_per_second and (answer := self.latest_answer(None)):
            due_at = answer.started_at + 0.8 * self.source.lifetime
        return [
            call
            for call in calls
            if call.is_faulty
            and call.thawed_at is None
            and max(answered_at, due_at) < call.started_at
            and call.settled_at < now - SLACK
            and (call.about in (None, "test") or call.retry_after)
        ]
