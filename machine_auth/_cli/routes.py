"""List an app's routes, with what protects each."""

import argparse
import contextlib
import json
import sys
from typing import Any

from machine_auth._cli.console import Exit
from machine_auth._cli.importing import import_object
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import one_line
from machine_auth._http.requirements import Requirement
from machine_auth._route_listing.apps import is_app
from machine_auth._route_listing.callers import Caller, CallerKind
from machine_auth._route_listing.confinement import RouteConfinement
from machine_auth._route_listing.routes import Condition
from machine_auth._route_listing.table import RouteTable, Row

_HEADINGS = ["METHOD", "PATH", "ACCESS", "REQUIRES"]
_LONGEST_TEXT = 2000


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_app_arguments(parser)
    parser.epilog = (
        "Exit codes: 0 no problems, 1 problems, 2 bad usage or the app cannot be loaded."
    )


def add_app_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `machine-auth access` has too."""
    parser.add_argument(
        "app", metavar="MODULE:NAME", help="an ASGI or WSGI app, such as mysite.wsgi:application"
    )
    parser.add_argument("--factory", action="store_true", help="call it first, to get the app")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def load_table(args: argparse.Namespace) -> RouteTable:
    """Import the app that the arguments name, and return its routes."""
    with contextlib.redirect_stdout(sys.stderr):  # what the app prints would corrupt --json
        table = RouteTable.of(_import_app(args.command, args.app, is_factory=args.factory))
    if table.errors:
        raise ConfigurationError(f"{args.command}: {args.app} cannot start: {table.errors[0]}")
    return table


def run(args: argparse.Namespace) -> Exit:
    """Print the table, then the problems."""
    table = load_table(args)
    problems = table.problems()
    if args.json:
        rows = [_as_json(row) for row in table.rows]
        print(json.dumps({"routes": rows, "problems": problems}, indent=2))
    else:
        _print_text(table.rows, problems)
    return Exit.REFUSED if problems else Exit.OK


def _import_app(command: str, name: str, *, is_factory: bool) -> Any:
    example = "myapp.main:app, or myapp.main:create_app --factory"
    try:
        app = import_object(
            name, argument=command, example=example, is_factory=lambda _: is_factory
        )
    except SystemExit:
        raise ConfigurationError(f"{command}: loading {name} raised SystemExit") from None
    if not is_app(app):
        what = f"{name} {'returned' if is_factory else 'is'} a {type(app).__name__}"
        advice = ": if it makes the app, add --factory" if callable(app) and not is_factory else ""
        raise ConfigurationError(f"{command}: {what}, not an ASGI or WSGI app{advice}")
    return app


def _as_json(row: Row) -> dict[str, object]:
    host = {"host": row.host} if row.host else {}
    confined = (
        {"confined_by": [*map(_confinement_as_json, row.confined_by)]} if row.confined_by else {}
    )
    unconfined = {"unconfined": row.unconfined} if row.unconfined else {}
    return {
        "method": row.method,
        **host,
        "path": row.path,
        "view": row.view,
        "access": row.access,
        "requires": row.requires,
        "requirements": [_condition_as_json(each) for each in row.conditions],
        **confined,
        **unconfined,
    }


def _condition_as_json(condition: Condition) -> dict[str, object]:
    """Describe one item of `requires`. Only DRF's permission classes need `any_of`."""
    described: dict[str, object] = {"source": condition.source, "partial": condition.is_partial}
    first = condition.requirements[:1]
    if condition.callers == (Caller(CallerKind.MACHINE, first),):
        return described | _requirement_as_json(first[0] if first else Requirement())
    described["any_of"] = [
        {
            "who": caller.kind.name.lower(),
            "certain": caller.is_certain,
            "all_of": [_requirement_as_json(each) for each in caller.requirements],
        }
        for caller in condition.callers
    ]
    return described


def _requirement_as_json(requirement: Requirement) -> dict[str, object]:
    return {
        "permissions": () if requirement.one_is_enough else requirement.permissions,
        "any_permission": requirement.permissions if requirement.one_is_enough else (),
        "machines": requirement.machines,
        "issuer": requirement.issuer,
        "claims": json.loads(str(requirement.claims or "{}")),
    }


def _confinement_as_json(confined: RouteConfinement) -> dict[str, object]:
    confinement = confined.confinement
    return {
        "parameter": confinement.parameter,
        "claim": confinement.source if isinstance(confinement.source, str) else None,
        "exempt_permission": confinement.exempt_permission,
        "rule": str(confined.match.rule),
        "partial": not confined.match.covers_all,
        "literal": confined.literal,
    }


def _print_text(rows: list[Row], problems: list[str]) -> None:
    has_confinement = any(row.confined_by or row.unconfined for row in rows)
    lines = [[*_HEADINGS, "CONFINED BY" if has_confinement else ""]]
    for row in rows:
        confinement = [
            *map(str, row.confined_by),
            *(f"{name} is not confined" for name in row.unconfined),
        ]
        cells = [
            row.method,
            row.full_path,
            row.access,
            "; ".join(row.requires),
            "; ".join(confinement),
        ]
        lines.append([one_line(cell, _LONGEST_TEXT) for cell in cells])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        padded = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        print("  ".join(padded).rstrip())
    if problems:
        print()
    for problem in problems:
        print(f"Problem: {one_line(problem, _LONGEST_TEXT)}")
