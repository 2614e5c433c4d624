"""What is particular to Clerk."""

import base64
import re

from machine_auth._common.errors import ConfigurationError

MACHINE_PREFIX = "mch_"
MACHINE_ID = re.compile(r"mch_[A-Za-z0-9_]{1,92}")
# One key signs every kind of Clerk token. The `cat` header tells them apart.
MACHINE_CATEGORY = "cl_B7d4PD333AAA"
MAX_SKEW = 300  # the most seconds that Clerk lets a token allow for clocks that disagree
OPAQUE_PREFIXES = ("mt_", "m2m_", "oat_", "ak_")

_PUBLISHABLE_KEY = re.compile(r"pk_(?:test|live)_([A-Za-z0-9+/]+)=*")
_HOST = re.compile(rb"([A-Za-z0-9.-]+(?::[0-9]+)?)\$")


def issuer_of(publishable_key: object) -> str:
    """Return the issuer that a publishable key names. Never show it: it may be a secret key."""
    key = _PUBLISHABLE_KEY.fullmatch(str(publishable_key).strip())
    if key and len(key[1]) % 4 != 1 and (host := _HOST.fullmatch(base64.b64decode(key[1] + "=="))):
        return f"https://{host[1].decode()}"
    raise ConfigurationError(
        "the Clerk publishable key is not valid: copy the whole key that starts with pk_test_ "
        "or pk_live_ (not a secret key) from Clerk's dashboard"
    )
