"""The result of a replay, for people and as JSON."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from machine_auth._access.machines import MachineKey
from machine_auth._access.replay import Refusal, Replay, Undecided
from machine_auth._access.stored import machine_shown, word

_ADVICE = {
    "insufficient_permissions": "Give the machine the permission that the route asks for.",
    "claims_not_allowed": "Give the machine the claim that the route asks for.",
    "machine_not_allowed": "List the machine in the registry, and wherever the route names them.",
    "unknown_api_key": "Keep the API key until its callers send tokens.",
    "missing_token": "Have those callers send a token, or keep the path open.",
    "wrong_issuer": "If the log is another environment's, run this with that one's issuer.",
}


class Summary:
    """Words one replay's totals.

    names_issuers: whether the app has several issuers, so that an id alone might mislead.
    """

    def __init__(self, replay: Replay, *, names_issuers: bool) -> None:
        self._replay = replay
        self._names_issuers = names_issuers
        self._refused = sorted(replay.refused.items(), key=lambda each: (-each[1], str(each[0])))
        self._times_listed = Counter(key.machine_id for key in replay.listed)

    def as_json(self) -> dict[str, Any]:
        """Return what --json prints."""
        replay = self._replay
        return {
            "calls": replay.calls,
            "first": replay.first,
            "last": replay.last,
            "refused": [self._refusal_as_json(*each) for each in self._refused],
            "unused_permissions": {
                self._id_of(key): names for key, names in replay.unused_permissions().items()
            },
            "unseen_machines": [self._id_of(key) for key in replay.unseen_machines()],
            "api_keys": {
                self._id_of(key): {"calls": use.calls, "last": use.last}
                for key, use in sorted(replay.api_keys.items())
            },
            "undecided": replay.undecided.total(),
        }

    def as_text(self) -> Iterator[str]:
        """Yield the lines for people. The last ones say what to do."""
        replay, unseen = self._replay, self._replay.unseen_machines()
        period = f", from {word(replay.first)} to {word(str(replay.last))}" if replay.first else ""
        yield f"Read {_calls(replay.calls)}{period}."
        if replay.refused_at_the_time:
            yield f"Skipped {_calls(replay.refused_at_the_time)} that the service refused then."
        unused = replay.unused_permissions()
        sections = {
            "Would now be refused": [self._refusal_as_text(*each) for each in self._refused],
            "Could not be decided": [
                _undecided_as_text(*each) for each in replay.undecided.most_common()
            ],
            "Sent an API key": [
                f"{self._shown(key)}  {_calls(use.calls)}"
                + (f", the last at {word(use.last)}" if use.last else "")
                for key, use in sorted(replay.api_keys.items())
            ],
            "Permissions that no call needed": [
                f"{self._shown(key)}  {', '.join(map(word, unused[key]))}"
                for key in sorted(unused.keys() - set(unseen))
            ],
            "Made no call": [self._shown(key) for key in unseen],
        }
        for heading, lines in sections.items():
            if lines:
                yield from ("", f"{heading}:", *(f"  {line}" for line in lines))
        yield ""
        yield from self._advice(has_unused=bool(unused or unseen))

    def _advice(self, *, has_unused: bool) -> Iterator[str]:
        replay = self._replay
        if replay.refused:
            yield f"{_calls(replay.refused.total())} would now be refused. Unless you mean that:"
            errors = dict.fromkeys(refusal.error for refusal, _ in self._refused)
            for error in errors:
                yield f"  {error}: {_ADVICE.get(error, 'Undo the change, or change the caller.')}"
            return
        if not replay.calls:
            yield (
                "No call could be decided. Give the middleware on_decision=log_decision, and pass "
                "the uncompressed log of this app's machine_auth.decisions logger, at level INFO."
            )
            return
        if any(each.route for each in replay.undecided):
            yield "Check the undecided routes yourself: your own code decides, or routes overlap."
        if not replay.decided:
            yield "No call could be decided. Is this the log of this app, and of calls that passed?"
            return
        yield "No call that could be decided would now be refused."
        if replay.api_keys:
            yield "Keep each API key until its callers send tokens."
        if has_unused:
            yield "Before you remove what no call needed, think of jobs that seldom run."
        if replay.unseen_machines():
            yield "The entry of a machine that made no call has not been tried."

    def _refusal_as_json(self, refusal: Refusal, calls: int) -> dict[str, Any]:
        return {
            "machine": None if refusal.key is None else self._id_of(refusal.key),
            "method": refusal.method,
            "path": refusal.path,
            "error": refusal.error,
            "calls": calls,
        }

    def _refusal_as_text(self, refusal: Refusal, calls: int) -> str:
        if refusal.method is None or refusal.path is None:
            return f"others, too many to list  {refusal.error}  {_calls(calls)}"
        who = "callers without a token" if refusal.key is None else self._shown(refusal.key)
        route = f"{word(refusal.method)} {word(refusal.path)}"
        return f"{who}  {route}  {refusal.error}  {_calls(calls)}"

    def _id_of(self, key: MachineKey) -> str:
        is_ambiguous = self._times_listed[key.machine_id] > 1
        return f"{key.machine_id}@{key.issuer}" if is_ambiguous else key.machine_id

    def _shown(self, key: MachineKey) -> str:
        listed = self._replay.listed.get(key)
        name = self._replay.logged_names.get(key) if listed is None else listed.identity.name
        shown = machine_shown(key.machine_id, None if name == key.machine_id else name)
        return f"{shown} from {word(key.issuer)}" if self._names_issuers else shown


def _undecided_as_text(undecided: Undecided, calls: int) -> str:
    route = " ".join(map(word, undecided.route)) if undecided.route else "no known route"
    return f"{route}  {_calls(calls)}"


def _calls(count: int) -> str:
    return "1 call" if count == 1 else f"{count:,} calls"
