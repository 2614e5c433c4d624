"""The long form of the simulation, and the replay of one seed."""

import argparse
import sys

from tests.simulation.scenario import simulate
from tests.simulation.sources import SOURCES


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--source", action="append", choices=SOURCES)
    parser.add_argument("--seed", type=int, help="run this seed alone")
    parser.add_argument("--seeds", type=int, default=1000, help="how many to run for each source")
    args = parser.parse_args()
    seeds = range(args.seeds) if args.seed is None else [args.seed]
    failures = 0
    for source in args.source or SOURCES:
        calls = 0
        for seed in seeds:
            try:
                calls += simulate(source, seed)
            except AssertionError as broken:
                print(broken)
                failures += 1
        print(f"{source}: {len(seeds):,} seeds, {calls:,} calls to the server", flush=True)
    sys.exit(f"{failures} runs broke a rule" if failures else None)


if __name__ == "__main__":
    main()
