"""What the subcommands share: exit codes, pasted tokens and readable times."""

import enum
import re
import sys

from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import unwrapped
from machine_auth._common.times import to_datetime

_MAX_INPUT = 1024 * 1024
# Whatever stands before the token in a header line, as curl, a browser or JSON shows one.
_LEAD_IN = re.compile(r"^.{0,40}?\bbearer\s|^.{0,20}?\bauthorization:", re.IGNORECASE)


class Exit(enum.IntEnum):
    """The exit codes."""

    OK = 0
    REFUSED = 1
    BAD_USAGE = 2
    UNAVAILABLE = 3


def pasted_text(words: list[str]) -> str:
    """Return the arguments as one text, or else standard input."""
    pasted: str | bytes = " ".join(words)
    if words in ([], ["-"]):
        pasted = sys.stdin.buffer.read(_MAX_INPUT) if sys.stdin and not sys.stdin.isatty() else ""
    if not (text := unwrapped(pasted)):
        raise ConfigurationError("no token: give it as an argument or on standard input")
    return text


def token_in(pasted: str) -> str:
    """Return the token, without what was copied along with it."""
    token = unwrapped(_LEAD_IN.sub("", pasted).rstrip(",}\\"))
    # A token holds no white space, so what is left of it comes from a wrapped line.
    return "".join(token.split())


def readable_time(unix_time: float, now: float) -> str:
    """Show a time in UTC, and how far off it is."""
    distance = round(unix_time - now)
    relative = f"in {distance} s" if distance > 0 else f"{-distance} s ago"
    return f"{to_datetime(unix_time):%Y-%m-%d %H:%M:%S} UTC, {relative}"
