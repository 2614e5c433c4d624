"""Environment variables, read in spite of what editors and .env loaders leave in them.

A value may be a secret, so no message here shows one.
"""

import logging
import os
import re

from machine_auth._common.text import quoted, unwrapped

logger = logging.getLogger("machine_auth")

# A quoted stretch is matched first, so that a # within it is passed over. A single word such as
# a#b or #a has no comment.
_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|(?P<comment>(?:[ \t]#|^#(?!\S+\Z)).*\Z)""")
_KEYWORD = re.compile(r"^(?:export|set)\s+|^\$env:", re.IGNORECASE)


def from_environment(name: str) -> str | None:
    """Read a variable without its quotes, white space and comment. An empty one counts as unset."""
    text = as_written(name)
    for match in _QUOTED_OR_COMMENT.finditer(text):
        if match["comment"]:
            logger.warning("%s has a # comment in its value: the comment is ignored", name)
            text = text[: match.start()]
    return unwrapped(text) or None


def as_written(name: str) -> str:
    """Return a variable's text, or an empty string. Warn of any other spelling that is set.

    A byte order mark or a space around the name cannot be seen, so that is still the variable. A
    name in another case may be the app's own, so it is not.
    """
    letters = normalised_name(name)
    spellings = [each for each in names_with_a_value() if normalised_name(each) == letters]
    usable = [each for each in spellings if unwrapped(each) == name]
    chosen = name if name in usable else next(iter(usable), None)
    for each in spellings:
        if each != chosen:
            logger.warning("%s is set, but machine_auth reads only %s", quoted(each), name)
    return "" if chosen is None else os.environ[chosen].strip()


def names_with_a_value() -> list[str]:
    """Return the name of each variable that is not empty, in order."""
    return sorted(name for name, value in os.environ.items() if unwrapped(value))


def normalised_name(name: str) -> str:
    """Reduce a name to what all of its spellings have in common."""
    return re.sub(r"[^A-Z0-9]", "", _KEYWORD.sub("", unwrapped(name)).upper())
