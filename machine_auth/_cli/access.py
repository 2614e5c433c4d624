"""List who may call each route, compare that with a saved list, or replay logged calls."""

import argparse
import contextlib
import io
import json
import logging
import shlex
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import cast

from machine_auth._access import stored
from machine_auth._access.log import calls_in
from machine_auth._access.machines import Machines
from machine_auth._access.replay import Replay
from machine_auth._access.report import Access, access_to
from machine_auth._access.summary import Summary
from machine_auth._cli.console import Exit
from machine_auth._cli.routes import add_app_arguments, load_table
from machine_auth._common.errors import ConfigurationError, UnavailableError
from machine_auth._common.text import decoded, one_line, quoted

logger = logging.getLogger("machine_auth")

_CALLS_PER_PROGRESS_LINE = 20_000


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_app_arguments(parser)
    tasks = parser.add_mutually_exclusive_group()
    tasks.add_argument("--check", metavar="FILE", help="compare with a list that this has printed")
    tasks.add_argument(
        "--calls",
        metavar="LOG",
        nargs="+",
        action="extend",
        help="replay the calls that log_decision wrote there; - is standard input",
    )
    parser.epilog = (
        "Exit codes: 0 all is well, 1 access has changed or a call would be refused, 2 bad usage "
        "or no call could be decided, 3 a registry is unavailable."
    )


def run(args: argparse.Namespace) -> Exit:
    """Do one of the three."""
    table = load_table(args)
    if not table.rows:
        raise ConfigurationError(
            f"access: {args.app} has no routes. Any that it adds when it starts cannot be seen"
        )
    logger.addHandler(logging.NullHandler())  # A failed load is reported below.
    try:
        with contextlib.redirect_stdout(sys.stderr):  # A registry's function may print.
            machines = {each: Machines(each) for each in table.authenticators}
    except UnavailableError as error:
        _warn(error.hint)
        return Exit.UNAVAILABLE
    for problem in table.problems():
        _warn(f"warning: {problem}")
    issuers = {issuer for each in machines.values() for issuer in each.issuers.fixed}
    names_issuers = len(issuers) > 1 or any(each.issuers.tenants for each in machines.values())

    if args.calls:
        if any(each.is_overridden for each in machines.values()):
            _warn("note: your own verify is not run here, and may decide a call differently")
        return _replay(args, Replay(table, machines), names_issuers)
    report = (access for row in table.rows for access in access_to(row, machines))
    lines = stored.as_lines(report, names_issuers=names_issuers)
    if args.check is not None:
        return _check(args, lines)
    if any(engine.check for each in machines.values() for engine in each.issuers.fixed.values()):
        _warn("note: the verifier's check is not run here, and may refuse a machine that is shown")
    if args.json:
        _print_json(lines.values())
    else:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # as --check reads it
        sys.stdout.writelines(f"{line}\n" for line in lines)
    return Exit.OK


def _warn(message: str) -> None:
    print(f"machine-auth: {one_line(message, 2000)}", file=sys.stderr)


def _print_json(report: Iterable[Access]) -> None:
    entries = []
    for access in report:
        row, key = access.row, access.key
        entry = {
            "method": row.method,
            "host": row.host or None,
            "path": row.path,
            "who": access.who,
            "machine": None if key is None else key.machine_id or None,
            "issuer": None if key is None else key.issuer,
            "only": access.only,
        }
        entries.append(json.dumps(entry | {"partial": True} if access.is_partial else entry))
    print('{"access": [\n  ' + ",\n  ".join(entries) + "\n]}")


def _check(args: argparse.Namespace, lines: Iterable[str]) -> Exit:
    command = ["machine-auth", "access", args.app, *(["--factory"] if args.factory else [])]
    update = one_line(f"{shlex.join(command)} > {shlex.quote(args.check)}")
    try:
        text = decoded(Path(args.check).read_bytes()).removeprefix("\ufeff")
        changes = stored.changes_since(text, lines)
    except (OSError, ConfigurationError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise ConfigurationError(
            f"--check: {quoted(args.check)}: {cause}. To write the file, run: {update}"
        ) from None
    if args.json:
        print(json.dumps(changes._asdict(), indent=2))
    elif changes.gained or changes.lost:
        for heading, sign, changed in (
            ("Gained", "+", changes.gained),
            ("Lost", "-", changes.lost),
        ):
            if changed:
                print(f"{heading}:", *(f"{sign} {line}" for line in changed), "", sep="\n")
        print("If you do not mean this, undo the change to the routes, the rules or the registry.")
        print(f"If you do, commit the result of: {update}")
    else:
        print(f"No one has gained or lost access since {one_line(args.check)} was written.")
    return Exit.REFUSED if changes.gained or changes.lost else Exit.OK


def _replay(args: argparse.Namespace, replay: Replay, names_issuers: bool) -> Exit:
    shows_progress = sys.stderr.isatty()
    without_calls = []
    for name in args.calls:
        calls_before = replay.calls
        with _opened(name) as file:
            for call in calls_in(file):
                replay.add(call)
                if shows_progress and replay.calls % _CALLS_PER_PROGRESS_LINE == 0:
                    print(f"\rRead {replay.calls:,} calls...", end="", file=sys.stderr, flush=True)
        if replay.calls == calls_before:
            without_calls.append(name)
    if shows_progress and replay.calls >= _CALLS_PER_PROGRESS_LINE:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)  # This erases that line.
    for name in without_calls:
        _warn(f"warning: {quoted(name)} holds no call. If it is compressed, unpack it first")
    summary = Summary(replay, names_issuers=names_issuers)
    print(json.dumps(summary.as_json(), indent=2) if args.json else "\n".join(summary.as_text()))
    if replay.refused:
        return Exit.REFUSED
    return Exit.OK if replay.decided else Exit.BAD_USAGE


@contextlib.contextmanager
def _opened(name: str) -> Iterator[io.BufferedReader]:
    try:
        if name == "-":
            yield io.BufferedReader(cast(io.RawIOBase, sys.stdin.buffer))
        else:
            with Path(name).open("rb") as file:
                yield file
    except OSError as error:
        raise ConfigurationError(f"--calls: {quoted(name)}: {error.strerror}") from None
