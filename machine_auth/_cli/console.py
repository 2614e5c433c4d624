"""What the subcommands share: exit codes, pasted tokens and readable times."""

import enum
import re
import sys

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.pasted import bare
from machine_auth._common.text import unwrapped
from machine_auth._common.times import to_datetime

_MAX_INPUT = 1024 * 1024
# The white space tells a header from an id such as urn:authorization:worker.
_TOKEN_IN_HEADER = re.compile(
    r"""\b(?:(?:bearer|dpop|authorization["']?:)\s+["']?)+([^\s"']+)""", re.IGNORECASE
)


class Exit(enum.IntEnum):
    """The exit codes."""

    OK = 0
    REFUSED = 1
    BAD_USAGE = 2
    UNAVAILABLE = 3


def read_input(words: list[str]) -> str:
    """Return the arguments joined by spaces. With none, or with `-`, read standard input."""
    pasted: str | bytes = " ".join(words)
    if words in ([], ["-"]):
        pasted = sys.stdin.buffer.read(_MAX_INPUT) if sys.stdin and not sys.stdin.isatty() else ""
    if not (text := unwrapped(pasted)):
        raise ConfigurationError("no token: give it as an argument or on standard input")
    return text


def extract_token(pasted: str) -> str:
    """Return the token, without the header name, quotes or line breaks that were copied too."""
    token = bare(pasted.rstrip(",}\\"))
    # A token holds no white space, so any that remains comes from a line that was wrapped.
    return "".join(token.split())


def tokens_in_headers(pasted: str) -> list[str]:
    """Return whatever follows the name or the scheme of an Authorization header, in any text."""
    return _TOKEN_IN_HEADER.findall(pasted)


def readable_time(unix_time: float, now: float) -> str:
    """Format a time in UTC, with its distance from now."""
    distance = round(unix_time - now)
    relative = f"in {distance} s" if distance > 0 else f"{-distance} s ago"
    return f"{to_datetime(unix_time):%Y-%m-%d %H:%M:%S} UTC, {relative}"
