"""Runs the benchmarks and prints their figures.

It exits with an error if a result is wrong, or if --against finds a clear slowdown.
"""

import argparse
import json
import pkgutil
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from tests.bench.measuring import SIGNER, Figures
from tests.support.http_server import Server
from tests.support.releases import running_commit

# Each is imported only when it runs, since an earlier commit may lack what it measures.
PARTS = {
    "peers": "per_call:against_peers",
    "import": "importing:import_time",
    "issuers": "per_call:many_issuers",
    "tenants": "tenants:tenants",
    "hanging-tenants": "tenants:hanging_key_servers",
    "outage": "outage:hanging_key_server",
    "rules": "per_call:many_rules",
    "registry": "registry:registry",
    "confinement": "confinement:confined_request",
    "providers": "providers:repeated_token",
    "routes": "routes:many_routes",
    "access": "access:access",
    "refusals": "per_call:refusals",
    "opaque": "opaque:opaque_tokens",
    "dpop": "dpop:bound_request",
    "revocation": "per_call:revocation",
    "propagation": "propagation:across_a_fleet",
    "large-list": "large_list:at_scale",
    "failover": "large_list:after_a_failover",
    "long-lived": "long_lived:connections",
    "growth": "growth:distinct_tokens",
    "throughput": "throughput:under_load",
}
CLEAR_SLOWDOWN = 1.3  # Figures vary by a tenth or so between runs.


def run_parts(names, chart_file):
    figures = Figures()
    with Server() as issuer:
        issuer.publish(SIGNER)
        for name in names:
            result = pkgutil.resolve_name(f"tests.bench.{PARTS[name]}")(issuer.url, figures)
            if name == "peers" and chart_file:
                pkgutil.resolve_name("tests.bench.chart:draw")(*result, chart_file)
    return figures


def costs_at(commit, names):
    """Run today's benchmarks on the commit's package, and return the costs that it could give."""
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        options, saved = running_commit(commit, folder), Path(folder, "costs.json")
        for name in names:
            command = [sys.executable, "-m", "tests.bench", "--only", name, "--save", saved]
            run = subprocess.run(command, check=False, stdout=subprocess.DEVNULL, **options)
            if run.returncode:
                print(f"The part {name} does not run at {commit}, so it is not compared.")
            else:
                costs |= json.loads(saved.read_text())
    return costs


def slowdowns(earlier, now):
    for name, cost in now.items():
        if earlier.get(name, 0) > 0:
            ratio = cost / earlier[name]
            print(f"{name:<76}{ratio:9.2f} times the cost")
            if ratio > CLEAR_SLOWDOWN:
                yield name


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("--chart", metavar="PNG", help="draw the comparison with the peers")
    parser.add_argument("--against", metavar="COMMIT", help="measure that commit too, and compare")
    parser.add_argument("--save", metavar="JSON", type=Path, help="write the costs to a file")
    args = parser.parse_args()
    names = args.only or list(PARTS)
    if "throughput" in names and not shutil.which("wrk"):
        sys.exit("the throughput part needs wrk: install it, or choose other parts with --only")
    print(f"Python {platform.python_version()}, cryptography {version('cryptography')}")
    figures = run_parts(names, args.chart)
    if args.save:
        args.save.write_text(json.dumps(figures.costs))
    problems = [f"Wrong: {name}" for name in figures.wrong]
    if args.against:
        earlier = costs_at(args.against, names)
        if not earlier:
            problems.append(f"Nothing could be compared with {args.against}")
        problems += [f"Slower: {name}" for name in slowdowns(earlier, figures.costs)]
    sys.exit("\n".join(problems) or None)


if __name__ == "__main__":
    main()
