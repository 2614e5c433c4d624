"""Revoke a token or a machine across a fleet, restore a machine, or list what is revoked."""

import argparse
import json
import re
import sys
import time
from datetime import datetime
from typing import Any

from machine_auth._cli.console import (
    Exit,
    extract_token,
    read_input,
    readable_time,
    tokens_in_headers,
)
from machine_auth._common import options
from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._common.text import one_line, quoted, unwrapped
from machine_auth._core import clerk
from machine_auth._core.parsing import unverified_claims
from machine_auth._environment import revocation_store, warn_of_unknown_variables
from machine_auth.revocation._base import Revocations, lapse_time

_JWT = re.compile(r"\beyJ[\w\s-]*\.")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the four actions. The store's options may come before the action or after it."""
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    token = actions.add_parser("token", help="refuse one token")
    token.add_argument(
        "token",
        nargs="*",
        metavar="TOKEN",
        help="a JWT, or any token's jti (default: standard input)",
    )
    token.add_argument(
        "--expires-at", metavar="TIME", help="needed with a jti: its exp, as Unix time or ISO 8601"
    )
    machine = actions.add_parser("machine", help="refuse all of a machine's tokens")
    machine.add_argument("machine_id", metavar="MACHINE_ID")
    restore = actions.add_parser("restore", help="accept a revoked machine again")
    restore.add_argument("machine_id", metavar="MACHINE_ID")
    listing = actions.add_parser("list", help="show what is revoked")
    listing.add_argument("--json", action="store_true", help="print one JSON object")
    for each in (parser, token, machine, restore, listing):
        # Without SUPPRESS, an action's default would overwrite a value given before the action.
        default = None if each is parser else argparse.SUPPRESS
        each.add_argument(
            "--redis-url", default=default, metavar="URL", help="default: MACHINE_AUTH_REDIS_URL"
        )
        each.add_argument(
            "--prefix", default=default, help="default: MACHINE_AUTH_REDIS_PREFIX, or machine_auth"
        )


def run(args: argparse.Namespace) -> Exit:
    """Carry the action out."""
    warn_of_unknown_variables()
    store = revocation_store(args.redis_url, args.prefix)
    if store is None:
        raise ConfigurationError("no store is set: give --redis-url or set MACHINE_AUTH_REDIS_URL")
    if args.action == "list":
        _list(store, args.json)
    elif args.action == "token":
        _revoke_token(store, args.token, args.expires_at)
    elif args.action == "machine":
        _revoke_machine(store, _checked_id(args.machine_id))
    else:
        return _restore(store, _checked_id(args.machine_id))
    return Exit.OK


def _checked_id(argument: str) -> str:
    """Remove quotes and spaces. An id that is slightly off would be stored, and revoke nothing."""
    identifier = options.text("the id", unwrapped(argument))
    # Whatever header a token was pasted with, it is one of these.
    candidates = (extract_token(identifier), *re.split(r"""[\s"']+""", identifier))
    is_token = tokens_in_headers(identifier) or _JWT.search(identifier)
    if is_token or any(map(clerk.is_secret, candidates)):
        raise ConfigurationError("that is a token or a secret, not an id: see `revoke --help`")
    return identifier


def _revoke_machine(store: Revocations, machine_id: str) -> None:
    if clerk.rejection_reason(machine_id):
        raise ConfigurationError(f"no machine can have the id {quoted(machine_id)}: give one id")
    store.revoke_machine(machine_id)
    print(f"revoked the machine {quoted(machine_id)}")


def _restore(store: Revocations, machine_id: str) -> Exit:
    if not store.restore_machine(machine_id):
        print(f"machine-auth: {quoted(machine_id)} was not revoked", file=sys.stderr)
        return Exit.REFUSED
    print(f"restored the machine {quoted(machine_id)}")
    return Exit.OK


def _revoke_token(store: Revocations, words: list[str], expires_at: str | None) -> None:
    pasted = read_input(words)
    claims: dict[str, Any]
    if expires_at is not None and not _JWT.search(pasted):
        claims = {"jti": _checked_id(pasted), "exp": _parse_expiry(expires_at)}
    else:
        try:
            claims = unverified_claims(extract_token(pasted))
        except AuthError:
            raise ConfigurationError(
                "give a whole JWT, or a jti with --expires-at. An opaque token is not its own jti: "
                "`machine-auth verify` shows that"
            ) from None
        if "jti" not in claims or "exp" not in claims:
            raise ConfigurationError("the token lacks jti or exp: revoke its machine instead")
    store.revoke_token(claims["jti"], expires_at=claims["exp"])
    print(f"revoked the token {quoted(claims['jti'])}")


def _parse_expiry(text: str) -> datetime | float:
    try:
        moment = float(text) if text.isdecimal() else datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise ConfigurationError("--expires-at takes a Unix time or an ISO 8601 time") from None
    # Such a revocation would be dropped at once. Most likely the user gave a duration, and would
    # believe that a token is revoked while it still works.
    if lapse_time(moment) < time.time():
        raise ConfigurationError("--expires-at is long past: give the token's exp, not a duration")
    return moment


def _list(store: Revocations, as_json: bool) -> None:
    revoked, now = store.read(), time.time()
    machines = sorted(revoked.machines)
    tokens = {token_id: until for token_id, until in revoked.tokens.items() if until > now}
    if as_json:
        print(json.dumps({"machines": machines, "tokens": tokens}, indent=2))
        return
    lines = [f"machine {one_line(machine_id)}" for machine_id in machines]
    lines += [
        f"token {one_line(token_id)} (listed until {readable_time(until, now)})"
        for token_id, until in tokens.items()
    ]
    print("\n".join(lines) or "nothing is revoked")
