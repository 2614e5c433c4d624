"""A verifier's options, read from environment variables.

A variable that is set must take effect, stop the start, or be named in a warning. The exception is
one whose option is given in code. No message shows a value, since it may be a secret.
"""

import json
import logging
import math
import re
from collections.abc import Callable, Collection
from typing import Any

from machine_auth._common import options
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted, unwrapped
from machine_auth._common.variables import (
    as_written,
    from_environment,
    names_with_a_value,
    normalised_name,
)
from machine_auth._core import clerk
from machine_auth._core.engine import Engine
from machine_auth._keys.static import StaticKeys
from machine_auth.revocation._redis import DEFAULT_PREFIX, RedisRevocations

logger = logging.getLogger("machine_auth")

_OUR_PREFIX = re.compile(r"machine[\W_]*auth[\W_]", re.IGNORECASE)
_ISSUER = "MACHINE_AUTH_ISSUER"
_JWKS_URL = "MACHINE_AUTH_JWKS_URL"
_INTROSPECTION = "MACHINE_AUTH_INTROSPECTION"
_REDIS_URL = "MACHINE_AUTH_REDIS_URL"
_REDIS_PREFIX = "MACHINE_AUTH_REDIS_PREFIX"
_AUDIENCE = "MACHINE_AUTH_AUDIENCE"
_MAX_LIFETIME = "MACHINE_AUTH_MAX_LIFETIME"
_GRANTS = "MACHINE_AUTH_GRANTS"
_LISTS = {"audience": _AUDIENCE, "subject_prefixes": "MACHINE_AUTH_SUBJECT_PREFIXES"}
_NAMES = {
    "permissions_claim": "MACHINE_AUTH_PERMISSIONS_CLAIM",
    "subject_fallback": "MACHINE_AUTH_SUBJECT_FALLBACK",
}
# Each of our own variables, and the options that take its place.
_OPTIONS_OF = {
    _ISSUER: ("issuer",),
    _JWKS_URL: ("jwks_url", "keys"),
    _INTROSPECTION: ("introspection",),
    _REDIS_URL: ("revocations",),
    _REDIS_PREFIX: ("revocations",),
    _MAX_LIFETIME: ("max_lifetime",),
    _GRANTS: ("grants",),
    **{variable: (option,) for option, variable in (_LISTS | _NAMES).items()},
}
# The variables that switch a limit on, and how to tell that a verifier has that limit.
_HAS_LIMIT: dict[str, Callable[[Engine], bool]] = {
    _AUDIENCE: lambda engine: bool(engine.rules.audience),
    _MAX_LIFETIME: lambda engine: math.isfinite(engine.rules.max_lifetime),
    _GRANTS: lambda engine: engine.rules.permissions.has_grants,
    _REDIS_URL: lambda engine: engine.trust.revocations is not None,
}


def complete(given: dict[str, Any]) -> dict[str, Any]:
    """Fill in from the environment whatever `given` leaves out."""
    warn_of_unknown_variables()
    found: dict[str, Any] = {}
    if "issuer" not in given:
        found["issuer"] = _issuer()
    if "keys" not in given and "jwks_url" not in given:
        found |= _key_options()
    if "revocations" not in given:
        found["revocations"] = revocation_store()
    if "introspection" not in given and (kind := from_environment(_INTROSPECTION)):
        from machine_auth.introspection._clerk import named_by_environment

        found["introspection"] = named_by_environment(kind)
    for option, variable in _LISTS.items():
        if option not in given and (value := from_environment(variable)):
            found[option] = list(filter(None, map(unwrapped, value.split(","))))
    for option, variable in _NAMES.items():
        if option not in given and (value := from_environment(variable)):
            found[option] = value
    if "max_lifetime" not in given and (value := from_environment(_MAX_LIFETIME)):
        found["max_lifetime"] = _max_lifetime(value)
    if "grants" not in given and (value := from_environment(_GRANTS)):
        found["grants"] = _grants(value)
    return found | given


def revocation_store(url: str | None = None, prefix: str | None = None) -> RedisRevocations | None:
    """Return the store that the arguments or the environment name, if they name one."""
    url = from_environment(_REDIS_URL) if url is None else url
    if url is not None:
        return RedisRevocations(url, prefix=_redis_prefix() if prefix is None else prefix)
    if prefix is None and from_environment(_REDIS_PREFIX):
        logger.warning("%s is set, but has no effect without %s", _REDIS_PREFIX, _REDIS_URL)
    return None


def warn_of_unknown_variables() -> None:
    """Name each variable that looks like ours and is not. It may be a misspelt limit."""
    known = set(
        map(normalised_name, _OPTIONS_OF)
    )  # reading one of these reports its other spellings
    for name in names_with_a_value():
        if _OUR_PREFIX.match(unwrapped(name)) and normalised_name(name) not in known:
            # A line such as `NAME: value` may have put part of its value into the name.
            shown = re.sub(r"(?<=\w)[:\s]+\S.*", "...", name, flags=re.DOTALL)
            logger.warning("%s is set, but machine_auth reads no such variable", quoted(shown))


def warn_of_missing_limits(engines: Collection[Engine]) -> None:
    """Name each variable for a limit that none of these has, however they were made."""
    for variable, has_limit in _HAS_LIMIT.items():
        if engines and not any(map(has_limit, engines)):
            _warn_if_set(
                variable,
                "the verifier has no such limit: only Verifier.from_env reads it, which Django "
                "calls only if its setting has neither ISSUER nor VERIFIER",
            )


def warn_of_unread_variables(given: Collection[str], reason: str) -> None:
    """Name each variable that `complete` would have added to these options, had it been called."""
    warn_of_unknown_variables()
    for variable, names in _OPTIONS_OF.items():
        # The middleware reports the limits, through `warn_of_missing_limits`.
        if variable not in _HAS_LIMIT and not any(name in given for name in names):
            _warn_if_set(variable, reason)


def _warn_if_set(variable: str, reason: str) -> None:
    for name in names_with_a_value():
        if normalised_name(name) == normalised_name(variable):
            logger.warning("%s is set, but %s", quoted(name), reason)


def _redis_prefix() -> str:
    """Any text would do for a prefix, and with the wrong one no revocation is seen."""
    prefix = unwrapped(as_written(_REDIS_PREFIX))
    # We cannot drop a comment as elsewhere, since revocations may have been stored under it.
    if re.search(r"(?:^|\s)#", prefix):
        raise ConfigurationError(
            f"{_REDIS_PREFIX} has a # comment in its value: move the comment to a line of its own, "
            "and revoke again whatever was revoked with this value"
        )
    if re.search(r"[\s$]", prefix):
        logger.warning("%s has a space or a $ in its value, which is used as it is", _REDIS_PREFIX)
    return prefix or DEFAULT_PREFIX


def _max_lifetime(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        raise ConfigurationError(f"{_MAX_LIFETIME} must be a number of seconds") from None
    return options.seconds(_MAX_LIFETIME, seconds)


def _grants(text: str) -> dict[str, Any]:
    try:
        grants = json.loads(text, object_pairs_hook=_warn_of_repeats)
    except (ValueError, RecursionError):
        grants = None
    if not isinstance(grants, dict):
        raise ConfigurationError(
            f'{_GRANTS} must be a JSON object, such as {{"mch_cron": ["jobs:read"]}}'
        )
    for machine_id, permissions in grants.items():
        options.strings(f"{_GRANTS}[{quoted(machine_id)}]", permissions, allow_empty=True)
    return grants


def _warn_of_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    grants = dict(pairs)
    if len(grants) < len(pairs):
        logger.warning("%s lists a machine twice, and only its last entry counts", _GRANTS)
    return grants


def _issuer() -> str:
    if issuer := from_environment(_ISSUER) or clerk.issuer_from_environment():
        return issuer
    raise ConfigurationError("no issuer is set: set MACHINE_AUTH_ISSUER or CLERK_PUBLISHABLE_KEY")


def _key_options() -> dict[str, Any]:
    variable = clerk.PEM_VARIABLE
    url, pem = from_environment(_JWKS_URL), from_environment(variable)
    if pem is None:
        return {"jwks_url": url}
    if url is not None:
        raise ConfigurationError(f"MACHINE_AUTH_JWKS_URL and {variable} are both set: unset one")
    try:
        return {"keys": StaticKeys(pem)}
    except ConfigurationError as error:
        raise ConfigurationError(f"{variable}: {error}") from None
