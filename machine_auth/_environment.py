"""A verifier's options, read from environment variables.

A variable that is set must take effect, stop the start, or be named in a warning. The exception is
one whose option is given in code. No message shows a value, which may be a secret, but for the path
of the registry.
"""

import json
import logging
import math
import os
import re
import weakref
from collections.abc import Callable, Collection, Mapping
from typing import Any

from machine_auth._common import options
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.pasted import json_fault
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
from machine_auth._registry.option import MachineRegistry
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
_REGISTRY = "MACHINE_AUTH_REGISTRY"
_REGISTRY_CLAIMS = "MACHINE_AUTH_REGISTRY_CLAIMS"
_SUBJECT_PREFIXES = "MACHINE_AUTH_SUBJECT_PREFIXES"
_PERMISSIONS_CLAIM = "MACHINE_AUTH_PERMISSIONS_CLAIM"
_SUBJECT_FALLBACK = "MACHINE_AUTH_SUBJECT_FALLBACK"
_LISTS = {"audience": _AUDIENCE, "subject_prefixes": _SUBJECT_PREFIXES}
_NAMES = {"permissions_claim": _PERMISSIONS_CLAIM, "subject_fallback": _SUBJECT_FALLBACK}
# Each of our own variables, and the options that take its place.
_OPTIONS_OF = {
    _ISSUER: ("issuer",),
    _JWKS_URL: ("jwks_url", "keys"),
    _INTROSPECTION: ("introspection",),
    _REDIS_URL: ("revocations",),
    _REDIS_PREFIX: ("revocations",),
    _MAX_LIFETIME: ("max_lifetime",),
    _GRANTS: ("grants",),
    _REGISTRY: ("registry",),
    _REGISTRY_CLAIMS: ("registry",),
    **{variable: (option,) for option, variable in (_LISTS | _NAMES).items()},
}
_NOT_READ = (
    "the verifier does not apply it: only Verifier.from_env reads it, which Django calls only if "
    "its setting has neither ISSUER nor VERIFIER"
)
_OTHER_PREFIX = (
    "the verifier's RedisRevocations has another prefix, so it does not see what `machine-auth "
    "revoke` stores under this one"
)
_OTHER_CLAIMS = (
    "the registry that is given in code does not own those claims, so a token can set them: pass "
    "them to MachineRegistry as claims="
)
SHARED_REGISTRY = (
    f"{_REGISTRY} is one issuer's list, and another could mint the ids in it: for each other "
    "issuer or tenant, give from_env a registry of its own, or registry=None"
)
# How to tell that a verifier has what a variable asks for, given the variable's value.
_IS_APPLIED: dict[str, Callable[[Engine, str], bool]] = {
    _AUDIENCE: lambda engine, _: bool(engine.rules.audience),
    _MAX_LIFETIME: lambda engine, _: math.isfinite(engine.rules.max_lifetime),
    _GRANTS: lambda engine, _: engine.rules.permissions.has_grants,
    _REGISTRY: lambda engine, _: engine.trust.registry is not None,
    _REGISTRY_CLAIMS: lambda engine, value: (
        engine.trust.registry is not None
        and engine.trust.registry.owned_claims.issuperset(_items_in(value))
    ),
    _REDIS_URL: lambda engine, _: engine.trust.revocations is not None,
    _REDIS_PREFIX: lambda engine, value: _may_have_prefix(_given_to(engine, "revocations"), value),
    _INTROSPECTION: lambda engine, _: engine.trust.introspector is not None,
    _JWKS_URL: lambda engine, _: any(_given_to(engine, name) for name in _OPTIONS_OF[_JWKS_URL]),
    _SUBJECT_PREFIXES: lambda engine, value: all(
        prefix.startswith(tuple(_items_in(value))) for prefix in engine.rules.subject_prefixes
    ),
    _PERMISSIONS_CLAIM: lambda engine, value: (
        engine.rules.permissions.path == (value,)
        or (_means_none(value) and not engine.rules.permissions.reads_token)
    ),
    _SUBJECT_FALLBACK: lambda engine, value: engine.rules.subject_fallback == value,
}
# The variables, by normalised name, that this process has applied, replaced in code or warned of.
# A second verifier may well do without them.
_accounted_for: set[str] = set()
_registries_from_variable: weakref.WeakSet[MachineRegistry] = weakref.WeakSet()


def complete(given: dict[str, Any]) -> dict[str, Any]:
    """Fill in from the environment whatever `given` leaves out."""
    warn_of_unknown_variables()
    note_options_in_code(given)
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
            found[option] = _items_in(value)
    for option, variable in _NAMES.items():
        if option not in given and (value := from_environment(variable)):
            found[option] = value
    if _means_none(found.get("permissions_claim", "")):
        found["permissions_claim"] = None
    if "registry" not in given and (registry := _registry()):
        if "issuer" in given and _named_issuer() not in (None, given["issuer"]):
            raise ConfigurationError(SHARED_REGISTRY)
        found["registry"] = registry
        _registries_from_variable.add(registry)
    if "max_lifetime" not in given and (value := from_environment(_MAX_LIFETIME)):
        found["max_lifetime"] = _max_lifetime(value)
    if "grants" not in given and (value := from_environment(_GRANTS)):
        found["grants"] = _grants(value)
    _accounted_for.update(normalised_name(each) for each in _OPTIONS_OF if _spellings_of(each))
    return found | given


def revocation_store(url: str | None = None, prefix: str | None = None) -> RedisRevocations | None:
    """Return the store that the arguments or the environment name, if they name one."""
    url = from_environment(_REDIS_URL) if url is None else url
    if url is not None:
        return RedisRevocations(url, prefix=_redis_prefix() if prefix is None else prefix)
    if prefix is None and from_environment(_REDIS_PREFIX):
        logger.warning("%s is set, but has no effect without %s", _REDIS_PREFIX, _REDIS_URL)
    return None


def warn_of_unknown_variables(but_for: Collection[str] = ()) -> None:
    """Name each variable that looks like ours and is not. It may be a misspelt limit."""
    # Reading one of our variables reports its other spellings.
    known = {*map(normalised_name, _OPTIONS_OF), *but_for}
    for name in names_with_a_value():
        if _OUR_PREFIX.match(unwrapped(name)) and normalised_name(name) not in known:
            # A line such as `NAME: value` may have put part of its value into the name.
            shown = re.sub(r"(?<=\w)[:\s]+\S.*", "...", name, flags=re.DOTALL)
            logger.warning("%s is set, but machine_auth reads no such variable", quoted(shown))
            _accounted_for.add(normalised_name(name))


def note_options_in_code(given: Mapping[str, Any]) -> None:
    """Record that these options take the place of their variables, which need no warning then."""
    for variable, names in _OPTIONS_OF.items():
        if any(name in given for name in names):
            for name, value in _spellings_of(variable):
                if conflict := _conflict_with_code(variable, value, given):
                    logger.warning("%s is set, but %s", quoted(name), conflict)
                _accounted_for.add(normalised_name(name))


def warn_of_idle_variables(engines: Collection[Engine]) -> None:
    """Name each variable that neither these engines nor an earlier verifier has put to use."""
    warn_of_unknown_variables(but_for=_accounted_for)
    if not engines:  # Tenants' verifiers are built later, and a stand-in tells us nothing.
        return
    has_store = any(engine.trust.revocations is not None for engine in engines)
    for variable, is_applied in _IS_APPLIED.items():
        if normalised_name(variable) in _accounted_for:
            continue
        reason = _OTHER_PREFIX if variable == _REDIS_PREFIX and has_store else _NOT_READ
        for name, value in _spellings_of(variable):
            if not any(is_applied(engine, value) for engine in engines):
                logger.warning("%s is set, but %s", quoted(name), reason)
            _accounted_for.add(normalised_name(name))


def has_registry_from_variable(engine: Engine) -> bool:
    """Tell whether `from_env` made the registry, as it would for any issuer that it was given."""
    return _given_to(engine, "registry") in _registries_from_variable


def _conflict_with_code(variable: str, value: str, given: Mapping[str, Any]) -> str | None:
    """Two variables only qualify an option, so the code may lack what they ask for by mistake."""
    store, registry = given.get("revocations"), given.get("registry")
    if variable == _REDIS_PREFIX and store is not None and not _may_have_prefix(store, value):
        return _OTHER_PREFIX
    # Beside the variable for a path, the claims are those of that file, for another verifier.
    if variable == _REGISTRY_CLAIMS and not _spellings_of(_REGISTRY):
        owned: Collection[str] = ()
        if isinstance(registry, MachineRegistry):
            owned = registry._machine_auth_source.options.claims
        return None if set(_items_in(value)).issubset(owned) else _OTHER_CLAIMS
    return None


def _spellings_of(variable: str) -> list[tuple[str, str]]:
    """Return each name under which a variable is set, with its value."""
    return [
        (name, unwrapped(os.environ[name]))
        for name in names_with_a_value()
        if normalised_name(name) == normalised_name(variable)
    ]


def _given_to(engine: Engine, option: str) -> object:
    """A verifier's engine remembers its options, for the sake of copies."""
    return engine._arguments[1].get(option) if isinstance(engine, Rebuilt) else None  # noqa: SLF001


def _may_have_prefix(store: object, prefix: str) -> bool:
    """Only our Redis store tells its prefix. A store of the user's own may use the variable."""
    return store is not None and getattr(store, "_machine_auth_prefix", prefix) == prefix


def _items_in(text: str) -> list[str]:
    return list(filter(None, map(unwrapped, text.split(","))))


def _means_none(text: str) -> bool:
    return text.lower() == "none"


def _registry() -> MachineRegistry | None:
    path, claims = from_environment(_REGISTRY), from_environment(_REGISTRY_CLAIMS)
    if path is None:
        if claims is not None:  # Callers could write the very claims that were meant to be safe.
            raise ConfigurationError(f"{_REGISTRY_CLAIMS} is set, but {_REGISTRY} is not")
        return None
    names = _items_in(claims or "")
    if any(re.search(r"""[\s;\[\]"']""", name) for name in names):
        raise ConfigurationError(f"{_REGISTRY_CLAIMS} must be names with commas between them")
    try:
        return MachineRegistry(path, claims=names)
    except ConfigurationError as error:
        raise ConfigurationError(f"{_REGISTRY}: {error}") from None


def _redis_prefix() -> str:
    """Any text would do for a prefix, and with the wrong one no revocation is seen."""
    prefix = unwrapped(as_written(_REDIS_PREFIX))
    # We cannot drop a comment as elsewhere, since revocations may have been stored under it.
    if re.search(r"\s#|^#.*\s", prefix):
        raise ConfigurationError(
            f"{_REDIS_PREFIX} has a # comment in its value: move the comment to a line of its own, "
            "and revoke again whatever was revoked with this value"
        )
    # These may be meant, and earlier versions have taken them, but more likely they are mistakes.
    if re.search(r"^#|[\s$]", prefix):
        logger.warning("%s has a space, # or $ in its value, which is used as it is", _REDIS_PREFIX)
    return prefix or DEFAULT_PREFIX


def _max_lifetime(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        raise ConfigurationError(f"{_MAX_LIFETIME} must be a number of seconds") from None
    return options.seconds(_MAX_LIFETIME, seconds)


def _grants(text: str) -> dict[str, Any]:
    wanted = f'{_GRANTS} must be a JSON object, such as {{"mch_cron": ["jobs:read"]}}'
    try:
        grants = json.loads(text, object_pairs_hook=_warn_of_repeats)
    except (ValueError, RecursionError) as error:
        raise ConfigurationError(f"{wanted} ({json_fault(error)})") from None
    if not isinstance(grants, dict):
        raise ConfigurationError(wanted)
    for machine_id, permissions in grants.items():
        options.strings(f"{_GRANTS}[{quoted(machine_id)}]", permissions, allow_empty=True)
    return grants


def _warn_of_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    grants = dict(pairs)
    if len(grants) < len(pairs):
        logger.warning("%s lists a machine twice, and only its last entry counts", _GRANTS)
    return grants


def _named_issuer() -> str | None:
    return from_environment(_ISSUER) or clerk.issuer_from_environment()


def _issuer() -> str:
    if issuer := _named_issuer():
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
