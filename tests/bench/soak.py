"""Real servers under mixed traffic, while the issuer rotates its key, goes down and comes back.

Meanwhile the file of machines is rewritten all the time, and is broken during the outage.

python -m tests.bench.soak
"""

import collections
import contextlib
import dataclasses
import http.client
import itertools
import select
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from examples.demo import servers
from tests.support.http_server import Server, reply
from tests.support.registries import KEY, OTHER_KEY, keys, write_list
from tests.support.tokens import Signer

TTL, COOLDOWN = 1.0, 0.5
CLIENTS = 6
STREAMS = 100  # that are held open with tokens of each key, on the ASGI server
MAX_PHASE_SECONDS = 180
MAX_GROWTH_MB = 5
# A load of the keys or of the registry has two, and may overlap with the end of the one before.
MAX_EXTRA_THREADS = 2 * 4
GUNICORN = ("gunicorn", "tests.support.fleet_apps:wsgi", "--preload", "--workers", "2")
# The number of processes, and the command.
SERVERS = {
    "gunicorn": (2, *GUNICORN, "--threads", "4"),
    "gevent": (2, *GUNICORN, "--worker-class", "gevent"),
    "uvicorn": (1, "uvicorn", "tests.support.fleet_apps:asgi"),
}


@dataclasses.dataclass
class Report:
    requests: int
    seconds: float
    valid_refused: int
    invalid_admitted: int
    junk_statuses: dict  # for each phase, what unknown kids were answered with
    fetches: int
    fetches_allowed: int
    growth_mb: float
    extra_threads: int
    streams: int
    streams_wrongly_ended: int
    streams_wrongly_open: int

    def failures(self):
        checks = {
            "a valid request was refused": self.valid_refused == 0,
            "an invalid request was admitted": self.invalid_admitted == 0,
            "a valid stream was ended": self.streams_wrongly_ended == 0,
            "a stream outlived its key": self.streams_wrongly_open == 0,
            "too many fetches": self.fetches <= self.fetches_allowed,
            "memory grew": self.growth_mb < MAX_GROWTH_MB,
            "threads piled up": self.extra_threads <= MAX_EXTRA_THREADS,
            "the outage went unnoticed": 503 in self.junk_statuses["outage"],
            "no recovery": self.junk_statuses["recovered"] == {401},
        }
        return [problem for problem, holds in checks.items() if not holds]


def process_status(pid):
    """Return a process's resident megabytes and its threads."""
    fields = dict(
        line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    return int(fields["VmRSS"].split()[0]) / 1024, int(fields["Threads"])


def tokens_of(signer, count=50, **changes):
    return [signer.token(**{"jti": str(n), "exp": 4e9} | changes) for n in range(count)]


class Traffic:
    def __init__(self, url):
        self.address = url.removeprefix("http://")
        self.answers = collections.Counter()  # by phase, kind of token and status
        self.last_junk_status = {}  # by process
        self.most_threads = 0

    def send(self, phase, tokens, *, requests, seconds, until=lambda: True):
        """Send for at least so many requests and seconds, and until the condition holds."""
        started, numbers = time.monotonic(), itertools.count()

        def client(_):
            answers = collections.Counter()
            while (elapsed := time.monotonic() - started) < MAX_PHASE_SECONDS:
                # A new connection now and then, so that every worker gets its share.
                connection = http.client.HTTPConnection(self.address, timeout=60)
                for number in itertools.islice(numbers, 25):
                    kind, token = tokens[number * 7919 % len(tokens)]
                    connection.request("GET", "/", headers={"Authorization": f"Bearer {token}"})
                    response = connection.getresponse()
                    response.read()
                    answers[phase, kind, response.status] += 1
                    pid = response.headers["X-Process"]
                    if kind == "junk":
                        self.last_junk_status[pid] = response.status
                connection.close()
                self.most_threads = max(self.most_threads, process_status(pid)[1])
                if number >= requests and elapsed >= seconds and until():
                    return answers
            raise TimeoutError(f"the phase {phase!r} did not end")

        with ThreadPoolExecutor(CLIENTS) as pool:
            self.answers = sum(pool.map(client, range(CLIENTS)), self.answers)

    def count(self, matches):
        return sum(n for (_, kind, status), n in self.answers.items() if matches(kind, status))

    def processes(self):
        return [process_status(pid) for pid in self.last_junk_status]


class Streams:
    """Event streams that stay open, and silent, until the server ends them."""

    def __init__(self, url, tokens, stack):
        self.sockets = []
        for _, token in tokens:
            connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=60)
            stack.callback(connection.close)
            connection.request("GET", "/events", headers={"Authorization": f"Bearer {token}"})
            assert connection.getresponse().status == 200
            self.sockets.append(connection.sock)

    def ended(self):
        """Count those on which anything has come since the headers, which can only be the end."""
        readable, _, _ = select.select(self.sockets, [], [], 0)
        return len(readable)


class ChangingRegistry:
    """A file that is replaced five times in each `ttl`, and never has the same content twice."""

    def __init__(self, stack):
        self.path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "machines.toml")
        self.machines = {"mch_cron": {}, "mch_leaving": {}, "legacy": {"api_keys": keys(KEY)}}
        self.is_broken, self._lock, self._versions = False, threading.Lock(), itertools.count()
        self.change()
        stop = threading.Event()

        def keep_changing():
            while not stop.wait(TTL / 5):
                self.change()

        writer = threading.Thread(target=keep_changing)
        writer.start()
        stack.callback(writer.join)
        stack.callback(stop.set)

    def change(self, *, is_broken=None, **entries):
        """An entry of None takes a machine off the list."""
        with self._lock:
            self.is_broken = self.is_broken if is_broken is None else is_broken
            self.machines = {k: v for k, v in (self.machines | entries).items() if v is not None}
            filler = {"typo" if self.is_broken else "name": f"version {next(self._versions)}"}
            write_list(self.path, self.machines | {"mch_filler": filler})


def soak(server_name, requests):
    processes, *command = SERVERS[server_name]
    old, new = Signer("old"), Signer("new")
    bad = [("junk", Signer("stranger", kid=f"junk-{n}").token(exp=4e9)) for n in range(20)]
    invalid = tokens_of(Signer("stranger", kid="new"), 4) + tokens_of(old, 4, sub="user_1")
    bad += [("invalid", token) for token in invalid + tokens_of(new, 4, exp=1)]
    by_old, by_new = ([("valid", token) for token in tokens_of(key, 100)] for key in (old, new))
    withdrawn = [("invalid", token) for _, token in by_old[:20]]  # cached until now
    leaving = [KEY, *tokens_of(new, 4, sub="mch_leaving")]
    by_old.append(("valid", KEY))
    joined = [("valid", each) for each in (OTHER_KEY, *tokens_of(new, 4, sub="mch_joining"))]
    withdrawn += [("invalid", each) for each in leaving]

    with (
        Server() as issuer,
        contextlib.ExitStack() as files,
        contextlib.ExitStack() as connections,
    ):
        issuer.publish(old)
        registry = ChangingRegistry(files)
        env = {"KEYS_URL": issuer.url, "KEYS_TTL": str(TTL), "KEYS_COOLDOWN": str(COOLDOWN)}
        env["REGISTRY"] = str(registry.path)
        with (
            servers.web_server(*command, env=env, stderr=subprocess.DEVNULL) as server,
            connections,
        ):
            traffic, started = Traffic(server.url), time.monotonic()

            def phase(name, tokens, seconds=TTL * 2, **options):
                traffic.send(name, tokens + bad, requests=requests / 8, seconds=seconds, **options)

            phase("warm-up", by_old, until=lambda: len(traffic.last_junk_status) == processes)
            streams = STREAMS if server_name == "uvicorn" else 0
            old_streams = Streams(server.url, by_old[:streams], connections)
            before, threads_before = traffic.processes(), max(n for _, n in traffic.processes())
            issuer.publish(old, new)
            phase("published", by_old)
            registry.change(mch_joining={}, legacy={"api_keys": keys(KEY, OTHER_KEY)})
            phase("switched", by_old + by_new + [("valid", each) for each in leaving])
            new_streams = Streams(server.url, by_new[:streams], connections)
            ended_early = old_streams.ended()
            issuer.publish(new)
            registry.change(mch_leaving=None, legacy={"api_keys": keys(OTHER_KEY)})
            by_new += joined
            phase("withdrawing", by_new)
            phase("withdrawn", by_new + withdrawn)
            left_open = streams - old_streams.ended()
            issuer.behaviour = reply(status=503)
            registry.change(is_broken=True)
            phase("outage", by_new + withdrawn, seconds=TTL * 3)
            registry.change(is_broken=False)
            issuer.publish(new)
            phase(
                "back",
                by_new + withdrawn,
                until=lambda: 503 not in traffic.last_junk_status.values(),
            )
            phase("recovered", by_new + withdrawn)
            seconds, after = time.monotonic() - started, traffic.processes()
            ended_early += new_streams.ended()

    junk_statuses = collections.defaultdict(set)
    for name, kind, status in traffic.answers:
        if kind == "junk":
            junk_statuses[name].add(status)
    # Scheduled refreshes, demanded ones, the first load, and the first few quick retries.
    allowed = processes * (seconds / (0.8 * TTL) + seconds / COOLDOWN + 1 + 3)
    return Report(
        requests=traffic.answers.total(),
        seconds=round(seconds),
        valid_refused=traffic.count(lambda kind, status: kind == "valid" and status != 200),
        invalid_admitted=traffic.count(
            lambda kind, status: kind != "valid" and status not in (401, 403, 503)
        ),
        junk_statuses=dict(junk_statuses),
        fetches=len(issuer.requests),
        fetches_allowed=int(allowed),
        growth_mb=round(
            max(late - early for (early, _), (late, _) in zip(before, after, strict=True)), 2
        ),
        extra_threads=traffic.most_threads - threads_before,
        streams=2 * streams,
        streams_wrongly_ended=ended_early,
        streams_wrongly_open=left_open,
    )


def main():
    failures = []
    for server_name in SERVERS:
        report = soak(server_name, requests=100_000)
        print(server_name, report, flush=True)
        failures += [f"{server_name}: {problem}" for problem in report.failures()]
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
