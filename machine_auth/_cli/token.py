"""Print a token from the local issuer."""

import argparse
import contextlib
import json
import sys
from typing import Any

from machine_auth._cli import serve
from machine_auth._cli.console import Exit
from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.pasted import json_fault
from machine_auth._common.text import quoted
from machine_auth._common.variables import from_environment
from machine_auth.issuer._clerk.claims import DEFAULT_EXPIRY, build_claims, checked_machine_id

# The default issuer and key file are those of `serve`, so that its key set verifies these tokens.
_DEFAULT_ISSUER = serve.server_url(serve.DEFAULT_HOST, serve.DEFAULT_PORT)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("machine_id", metavar="MACHINE_ID", help="such as mch_cron")
    parser.add_argument(
        "--permission", action="append", default=[], metavar="NAME", help="may be repeated"
    )
    parser.add_argument(
        "--claim",
        action="append",
        default=[],
        metavar="NAME=TEXT",
        help="a custom claim; NAME:=JSON for a number, list or object; may be repeated",
    )
    parser.add_argument(
        "--expires-in",
        type=int,
        default=DEFAULT_EXPIRY,
        metavar="SECONDS",
        help="default: %(default)s",
    )
    parser.add_argument(
        "--issuer",
        metavar="URL",
        help=f"the token's iss (default: MACHINE_AUTH_ISSUER if on loopback, or {_DEFAULT_ISSUER})",
    )
    serve.add_key_file_option(parser)


def run(args: argparse.Namespace) -> Exit:
    """Print the token, and nothing else, on standard output."""
    machine_id = checked_machine_id(args.machine_id)
    lifetime = options.seconds("--expires-in", args.expires_in)
    claims: dict[str, Any] = {}
    if args.permission:
        claims["permissions"] = options.strings("--permission", args.permission)
    for name, value in map(_parse_claim, args.claim):
        if name in claims:
            raise ConfigurationError(f"the claim {quoted(name)} is given twice")
        claims[name] = value
    issuer = _default_issuer() if args.issuer is None else options.text("issuer", args.issuer)
    key = serve.open_signing_key(args.key_file)
    print(key.sign(build_claims(issuer, machine_id, claims, lifetime)))
    return Exit.OK


def _default_issuer() -> str:
    """Off loopback, MACHINE_AUTH_ISSUER names a real issuer, whose keys would refuse our token."""
    named = from_environment("MACHINE_AUTH_ISSUER")
    if named is None:
        return _DEFAULT_ISSUER
    with contextlib.suppress(ConfigurationError):
        if urls.is_loopback(urls.trusted_url("issuer", named).host):
            return named
    # If standard error is closed, print would put the note on standard output, with the token.
    if sys.stderr is not None:
        print(
            f"machine-auth: note: this token's issuer is {_DEFAULT_ISSUER}, not the one in "
            "MACHINE_AUTH_ISSUER, which is not on loopback; choose it with --issuer",
            file=sys.stderr,
        )
    return _DEFAULT_ISSUER


def _parse_claim(argument: str) -> tuple[str, object]:
    """Return the name and the value."""
    name, equals, text = argument.partition("=")
    if not equals or name in ("", ":"):
        raise ConfigurationError("--claim takes NAME=TEXT or NAME:=JSON")
    if not name.endswith(":"):
        return name, text
    try:
        return name[:-1], json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ConfigurationError(
            f"--claim {quoted(name[:-1])}: what follows := is not JSON ({json_fault(error)})"
        ) from None
