"""Tokens, secrets, names and JSON, as they arrive from files, variables and the clipboard.

What cannot be part of a value is taken off. A secret may hold any character, so it is sent as it
is, and `suspicion` says what to look at if the issuer refuses it. No message shows a value.
"""

import base64
import json
import re

from machine_auth._common import options
from machine_auth._common.text import decoded, unwrapped

COMPACT_JWT = re.compile(r"[\w-]+(\.[\w-]*){2,}", re.ASCII)
VISIBLE_ASCII = re.compile(r"[!-~]+")

# What is left of a byte order mark, or of UTF-16, in a file that was read in another encoding.
_MISREAD_ENCODING = re.compile("^(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)|\0")
# The text before the token in a header line that was copied from curl, a browser or JSON.
_HEADER_PREFIX = re.compile(r"^.*?\b(?:bearer|dpop)\s|^.{0,20}?\bauthorization:", re.IGNORECASE)
_ESCAPED_LINE_END = re.compile(r"(?:\\{1,2}[rn]){1,4}\Z")
_BASE64_TEXT = re.compile(r"[!-~]{8,}\s*")
_INVISIBLE = " \t\r\n\ufeff\u00a0\u200b"
_CLOSING_QUOTES = {'"': '"', "'": "'", "`": "`", "\u2018": "\u2019", "\u201c": "\u201d"}


def bare(pasted: str) -> str:
    """Return a token without the quotes, header name and escaped line break that came with it."""
    text = unwrapped(_MISREAD_ENCODING.sub("", pasted))
    text = unwrapped(_HEADER_PREFIX.sub("", text))
    return unwrapped(_ESCAPED_LINE_END.sub("", text))


def token_in(pasted: str, form: re.Pattern[str]) -> str | None:
    """Return the token, or None if the text holds none of this form.

    The reading that changes least comes first. An opaque token may itself be base64, so text that
    would have the form if its lines were joined is not decoded.
    """
    stripped = bare(pasted)
    readings = [unwrapped(pasted), stripped]
    if not form.fullmatch("".join(stripped.split())):
        readings.append(bare(_text_in_base64(stripped)))
    return next((each for each in readings if form.fullmatch(each)), None)


def unquoted(option: str, value: object) -> str:
    """Require a name or a URL, and drop the quotes and invisible characters around it."""
    if isinstance(value, str):
        value = _without_quotes(_MISREAD_ENCODING.sub("", value))
    return options.text(option, value)


def suspicion(option: str, secret: str) -> str:
    """Return a sentence to add to an issuer's refusal, or nothing if the secret looks ordinary."""
    if secret.startswith("\ufeff") or _MISREAD_ENCODING.search(secret):
        finding = "has a byte order mark or is UTF-16, so save its file as plain UTF-8"
    elif not secret.isprintable():
        finding = "has a line break or another invisible character in it"
    elif secret != unwrapped(secret):
        finding = "starts or ends with a quote, which `docker run --env-file` does not remove"
    elif _HEADER_PREFIX.match(secret):
        finding = "has Bearer or a header's name in front of it"
    elif _ESCAPED_LINE_END.search(secret):
        finding = "ends with an escaped line break, that is, a backslash and a letter"
    elif _BASE64_TEXT.fullmatch(_text_in_base64(secret)):
        finding = "is other text in base64, as Kubernetes shows a secret, so it may need decoding"
    else:
        return ""
    return f". Check {option}, which was sent as it is: it {finding}"


def has_surrogates(secret: str) -> bool:
    """Python reads bytes that are not UTF-8 into these. Encoding one raises with the whole text."""
    return any("\ud800" <= char <= "\udfff" for char in secret)


def json_fault(error: ValueError | RecursionError) -> str:
    """Say why `json.loads` failed, and where."""
    if not isinstance(error, json.JSONDecodeError):
        return "it has bad UTF-8, too long a number or too deep a nesting"
    fault = f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
    if error.doc.startswith(("{", "[")) and '"' not in error.doc:
        return f"{fault}; it has no double quotes, which a shell may have removed"
    return fault


def _without_quotes(text: str) -> str:
    """Only a pair around the whole text goes. Others are part of it, as in `owner='ann'`."""
    text = text.strip(_INVISIBLE)
    closing, inner = _CLOSING_QUOTES.get(text[:1]), text[1:-1]
    if closing and text[1:].endswith(closing) and closing not in inner:
        return _without_quotes(inner)
    return text


def _text_in_base64(encoded: str) -> str:
    """Return an empty string if this is not base64. The `base64` command wraps its lines."""
    try:
        return decoded(base64.b64decode("".join(encoded.split()), validate=True))
    except ValueError:
        return ""
