"""What is particular to Clerk when verifying: its ids, headers, opaque tokens and variables."""

import base64
import re
from collections.abc import Mapping

from machine_auth._common.errors import ConfigurationError, InvalidTokenError
from machine_auth._common.text import quoted
from machine_auth._common.variables import from_environment

MACHINE_PREFIX = "mch_"
# One key signs every kind of Clerk token. The `cat` header tells them apart.
MACHINE_CATEGORY = "cl_B7d4PD333AAA"
PEM_VARIABLE = "CLERK_JWT_KEY"

_MACHINE_ID = re.compile(r"mch_[A-Za-z0-9_]{1,92}")
_OPAQUE_PREFIXES = (b"mt_", b"m2m_", b"oat_", b"ak_")
_OPAQUE_TOKEN = re.compile(r"(?:mt|m2m|oat)_(?![0-9a-f]{32}$)\w{32,}")
_PUBLISHABLE_KEY = re.compile(r"pk_(?:test|live)_([A-Za-z0-9+/]+)=*")
_HOST = re.compile(rb"([A-Za-z0-9.-]+(?::[0-9]+)?)\$")


def refuse_if_opaque(token: bytes) -> None:
    """Give a better reason than "malformed" for what Clerk mints by default."""
    if token.startswith(_OPAQUE_PREFIXES):
        raise InvalidTokenError(
            "opaque_token",
            "this is an opaque Clerk token or a secret key. For machines' tokens (mt_), give the "
            "verifier introspection=ClerkIntrospection(). MACHINE_AUTH_INTROSPECTION=clerk does "
            "that only in Verifier.from_env. Or mint a JWT through POST /v1/m2m_tokens with "
            'token_format "jwt"',
        )


def is_secret(typed: str) -> bool:
    """Tell a key or an opaque token from the token's id, which is its prefix and 32 hex digits."""
    return typed.startswith(("sk_", "ak_")) or bool(_OPAQUE_TOKEN.fullmatch(typed))


def other_category(header: Mapping[str, object]) -> str | None:
    """Return the `cat` header, fit to show, if it marks some other kind of token."""
    category = header.get("cat", MACHINE_CATEGORY)
    return None if category == MACHINE_CATEGORY else quoted(category)


def rejection_reason(subject: str, other_category: str | None = None) -> str | None:
    """Say why a subject with Clerk's prefix is not a machine. Other subjects are not Clerk's."""
    if not subject.startswith(MACHINE_PREFIX):
        return None
    if not _MACHINE_ID.fullmatch(subject):
        return f"sub is {quoted(subject)}, not {_MACHINE_ID.pattern}"
    if other_category is not None:
        return f"the cat header is {other_category}, not a machine token's"
    return None


def issuer_from_environment() -> str | None:
    """Return the issuer that a publishable key in the environment names."""
    for variable in ("CLERK_PUBLISHABLE_KEY", "NEXT_PUBLIC_CLERK_PUBLISHABLE_KEY"):
        if publishable_key := from_environment(variable):
            try:
                return issuer_of(publishable_key)
            except ConfigurationError as error:
                raise ConfigurationError(f"{variable}: {error}") from None
    return None


def issuer_of(publishable_key: object) -> str:
    """Return the issuer that a publishable key names. Never show it: it may be a secret key."""
    key = _PUBLISHABLE_KEY.fullmatch(str(publishable_key).strip())
    if key and len(key[1]) % 4 != 1 and (host := _HOST.fullmatch(base64.b64decode(key[1] + "=="))):
        return f"https://{host[1].decode()}"
    raise ConfigurationError(
        "the Clerk publishable key is not valid: copy the whole key that starts with pk_test_ "
        "or pk_live_ (not a secret key) from Clerk's dashboard"
    )
