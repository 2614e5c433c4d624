"""The report and the replay agree with the answers that real requests get, in random apps."""

import itertools
import logging
import random
from collections import Counter

import pytest

from machine_auth import Rule, log_decision
from tests.support import random_apps
from tests.support.access import access_entries, replayed
from tests.support.registries import KEY, Table, keys

KINDS = [
    random_apps.OnStarlette,
    random_apps.OnFastAPI,
    random_apps.OnFlask,
    random_apps.OnDjango,
    random_apps.OnDRF,
]
SEEDS = range(15)
PERMISSIONS = ["view", "other", "everywhere", *(f"rule{number}" for number in range(40))]
ALMIGHTY = {"permissions": PERMISSIONS, "claims": {"tier": 1}}


def random_machines(chance):
    def entry():
        return {
            "permissions": [name for name in PERMISSIONS if chance.random() < 0.6],
            "claims": {"tier": chance.choice([1, 2]), "org": chance.sample(random_apps.WORDS, 2)},
        }

    return {"mch_a": entry(), "mch_b": entry(), "legacy": entry() | {"api_keys": keys(KEY)}}


def site_of(kind, seed, signer, machines, *, is_tightened=False):
    """The routes depend on the seed alone. A tightened app has more rules, and fewer open paths."""
    extra = random.Random(seed)

    class Site(kind):
        def options(self):
            options = super().options() | {"on_decision": log_decision}
            template = extra.choice(["/{org}/*", "/a/{org}/*", "/b/{org}", "/7/{org}/*"])
            if extra.random() < 0.5 and is_tightened:
                confined = Rule(
                    template, path_claims={"org": "org"}, exempt_permission="everywhere"
                )
                options["rules"].append(confined)
            if extra.random() < 0.3 and is_tightened:
                options |= {"required": True, "exclude": options["exclude"][1:]}
            return options

    registry = Table({"mch_permitted": ALMIGHTY} | machines).registry(claims=["tier", "org"])
    site = Site(seed, signer.verifier(registry=registry, permissions_claim=None))
    site.build()
    return site


@pytest.fixture
def callers(signer):
    """Each token claims what its machine may lack."""
    tokens = {name: signer.bearer(sub=name, tier=1, org="a") for name in ("mch_a", "mch_b")}
    return tokens | {"legacy": {"Authorization": f"Bearer {KEY}"}, None: {}}


def requests_of(site):
    return itertools.product(sorted(site.paths), ["GET", "POST"])


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_report_shows_all_access_and_more_only_where_it_says_so(kind, signer, callers):
    seen, almighty = Counter(), signer.bearer(sub="mch_permitted")
    for seed in SEEDS:
        site = site_of(kind, seed, signer, random_machines(random.Random(seed)), is_tightened=True)
        with site.stack:
            rows, report = site.table()["routes"], access_entries(site.app)
            for url, method in requests_of(site):
                if (view := site.request(method, url, almighty)) is None:
                    continue
                row = site.row_of(rows, view, method)
                route = (row["method"], row["path"])
                lines = [each for each in report if (each["method"], each["path"]) == route]
                is_alone = sum((each["method"], each["path"]) == route for each in rows) == 1
                for machine, headers in callers.items():
                    gets_in = site.request(method, url, headers) == view
                    claim = claim_about(machine, url, lines)
                    where = f"seed {seed}: {machine} {method} {url}: {lines}"
                    assert claim != ("no" if gets_in else "yes") or not (gets_in or is_alone), where
                    seen[claim] += 1
                    seen["confined"] += any(each["only"] for each in lines)
    # A report that was in doubt throughout would be true, and of no use.
    assert min(seen["yes"], seen["no"]) > seen["maybe"] / 2, seen
    assert seen["confined"] > 10, seen


def claim_about(machine, url, lines):
    """Return whether the lines say that this request gets in: yes, no or maybe."""
    segments = {segment.removesuffix(".json") for segment in url.split("/")} | {*url.split("/")}
    claims = set()
    for line in lines:
        if line["who"] in ("nobody", "people") or line["machine"] not in (None, machine):
            continue
        if any(segments.isdisjoint(values) for values in line["only"].values()):
            continue
        # The line does not say which segment is the confined one.
        is_own = all(segments - {""} <= {*values} for values in line["only"].values())
        is_sure = line["who"] != "unknown" and not line.get("partial") and is_own
        claims.add("yes" if is_sure else "maybe")
    return max(claims, default="no")


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_replay_of_a_real_log_agrees_with_the_changed_app(kind, signer, callers, caplog):
    caplog.set_level(logging.INFO, "machine_auth.decisions")
    seen = Counter()
    for seed in SEEDS:
        chance, logged = random.Random(seed), []
        lenient = {name: entry | ALMIGHTY for name, entry in random_machines(chance).items()}
        before = site_of(kind, seed, signer, lenient)
        with before.stack:
            for (url, method), headers in itertools.product(requests_of(before), callers.values()):
                caplog.clear()
                if before.request(method, url, headers) is not None:
                    lines = [it.message for it in caplog.records if it.name.endswith("decisions")]
                    logged.append((method, url, headers, lines))
        machines = random_machines(chance)
        if chance.random() < 0.3:
            del machines["mch_b"]
        after = site_of(kind, seed, signer, machines, is_tightened=True)
        with after.stack:
            passing, refused, errors = [], [], set()
            for method, url, headers, lines in logged:
                answer = after.call(after.app, method, url, list(headers.items()), "")
                (passing if answer.status == 200 else refused).extend(lines)
                errors.add(answer.status != 200 and answer.json.get("code", "forbidden"))
            _, of_passing = replayed(after.app, passing)
            _, of_refused = replayed(after.app, refused)
        found = sum(each["calls"] for each in of_refused["refused"])
        assert of_passing["refused"] == [], f"seed {seed}"
        assert found + of_refused["undecided"] == len(refused), f"seed {seed}"
        assert {each["error"] for each in of_refused["refused"]} <= errors, f"seed {seed}"
        undecided = of_passing["undecided"] + of_refused["undecided"]
        seen.update(refused=found, undecided=undecided, calls=len(passing) + len(refused))
    assert seen["refused"] > 10 * len(SEEDS), seen
    assert seen["undecided"] < seen["calls"] / 3, seen
