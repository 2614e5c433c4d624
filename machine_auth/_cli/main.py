"""Parses the command line, and turns errors into one line and an exit code."""

import argparse
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from machine_auth._cli import access, hash_key, revoke, routes, serve, token, verify
from machine_auth._cli.console import Exit, tokens_in_headers
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import one_line
from machine_auth._common.version import VERSION
from machine_auth.revocation import RevocationStoreError

_COMMANDS = {
    "serve": serve,
    "token": token,
    "verify": verify,
    "revoke": revoke,
    "routes": routes,
    "access": access,
    "hash-key": hash_key,
}
_BROKEN_PIPE = 141  # what a shell reports for a process that SIGPIPE ended
# argparse repeats an argument that it does not understand, and that may be a secret or a token.
_SECRETS = re.compile(r"\b(?:sk_|ak_|mt_|m2m_|oat_|eyJ)[^\s']+|(?<=://)[^\s']+")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Adding a flag could make an abbreviation in someone's script ambiguous.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ConfigurationError(f"{_SECRETS.sub('***', message)} (see {self.prog} --help)")


def _parse(parser: _Parser, arguments: Sequence[str]) -> argparse.Namespace:
    """A token in a pasted header need have no known form, so it is hidden by its place."""
    try:
        return parser.parse_args(arguments)
    except ConfigurationError as error:
        message = str(error)
    if "hash-key" in arguments:  # An API key has no known form.
        message = "hash-key takes no arguments: give it the key on standard input"
    for secret in tokens_in_headers(" ".join(arguments)):
        message = message.replace(secret, "***")
    raise ConfigurationError(message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    parser = _Parser(
        prog="machine-auth", description="Work with machine tokens, and see who may call what."
    )
    parser.add_argument("--version", action="version", version=f"machine-auth {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        summary = command.__doc__
        command.configure(commands.add_parser(name, help=summary, description=summary))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A claim may hold characters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = _parse(parser, sys.argv[1:] if arguments is None else arguments)
        code = int(_COMMANDS[args.command].run(args))
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes standard output again when it exits,
        # which would print a second error unless the output now goes nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (ConfigurationError, ModuleNotFoundError, RevocationStoreError) as error:
        print(f"machine-auth: {one_line(str(error))}", file=sys.stderr)
        return Exit.UNAVAILABLE if isinstance(error, RevocationStoreError) else Exit.BAD_USAGE
