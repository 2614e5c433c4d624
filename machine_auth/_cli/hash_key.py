"""Read an API key from standard input, and print the line that lists it in the registry."""

import argparse
import getpass
import hashlib
import re
import sys

from machine_auth._cli.console import Exit
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import decoded, unwrapped
from machine_auth._core.parsing import DEFAULT_MAX_TOKEN_SIZE

# Twenty hex digits are 80 bits. Whoever reads the registry can test guesses at a shorter key.
_MIN_SAFE_LENGTH = 20
_MAX_INPUT = 4 * DEFAULT_MAX_TOKEN_SIZE


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the help's text. The key is never an argument, which a shell's history would keep."""
    parser.epilog = "Example: printenv OLD_API_KEY | machine-auth hash-key"


def run(args: argparse.Namespace) -> Exit:
    """Print the key's digest, as TOML."""
    key = _read_key()
    if len(key) < _MIN_SAFE_LENGTH:
        _warn(f"the key is under {_MIN_SAFE_LENGTH} characters, so it could be guessed: replace it")
    if unwrapped(key) != key:
        _warn("the key begins or ends with a quote, which counts as a part of it")
    print(f'api_keys = [{{ sha256 = "{hashlib.sha256(key.encode()).hexdigest()}" }}]')
    return Exit.OK


def _read_key() -> str:
    if sys.stdin and sys.stdin.isatty():
        text = getpass.getpass("API key: ")
    else:
        text = decoded(sys.stdin.buffer.read(_MAX_INPUT)) if sys.stdin else ""
    key = text.removeprefix("\ufeff").removesuffix("\n").removesuffix("\r")
    if not key:
        raise ConfigurationError("no key: give it on standard input")
    if len(key) > DEFAULT_MAX_TOKEN_SIZE:
        raise ConfigurationError(f"the key is longer than {DEFAULT_MAX_TOKEN_SIZE} characters")
    if re.search(r"\s", key):
        raise ConfigurationError(
            "the key holds a space or a line break: give the key alone, with no word such as "
            "Bearer in front"
        )
    if not re.fullmatch(r"[!-~]+", key):
        raise ConfigurationError("the key holds a character that is not printable ASCII")
    return key


def _warn(message: str) -> None:
    print(f"machine-auth: warning: {message}", file=sys.stderr)
