"""The public `MachineRegistry`. It checks its options, and the other modules do the work."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from machine_auth._calls.callbacks import checked_callback
from machine_auth._common import options as checked
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted
from machine_auth._core.claims import ClaimRules
from machine_auth._core.identity import REGISTERED_CLAIMS
from machine_auth._core.registry import Registry, RegistryOption
from machine_auth._refresh.waiting import arun, run
from machine_auth._registry.lookup import RegistryLookup
from machine_auth._registry.sources import Options, RegistrySource

_SOURCE = "_machine_auth_source"


class MachineRegistry(RegistryOption):
    """The service's own list of the machines that may call it, and of what each may do.

    Pass this to one verifier as `registry`. The verifier then refuses any machine that is not
    listed, limits each machine to its entry's permissions, and accepts the listed API keys. A
    change to the list takes effect without a restart. Durations are in seconds.

    source: the path of a TOML file, or a plain function that returns the same data, as in
        `{"machines": {"mch_cron": {"permissions": ["jobs:read"]}}}`.
    claims: the names of the claims that the service owns. They are removed from every token, and
        taken from the machine's entry.
    ttl: how long the list is cached, and so how long a change may take to have an effect.
    max_stale: how long after `ttl` the last good list is still used while loads fail.
    timeout: the time limit for reading the file or calling the function.

    A file is read at once, and a bad one raises `ConfigurationError`. It may be up to 256 MiB, in
    UTF-8 or in UTF-16 with a byte order mark. Replace it by renaming another over it, because half
    a file may be valid TOML. A function is first called when the list is needed, on a background
    thread, where it does not see a transaction that is still open. In its result, None counts as a
    missing key, and `until` may be a string in ISO 8601.

    A preset's test for a machine and a `permissions_claim` function see the token's own claims.
    `check` sees the entry's. It is also asked about a machine that is not listed, which then has no
    permissions and none of the owned claims. If it raises for that machine, the machine is refused.

    With several issuers, an API key that has the form of a JWT does not cause a load unless it
    comes in `api_key_header`, so it is looked up in the lists as they were last loaded.

    A pickled or deep copy has the same options, with the file's absolute path, and no entries.
    """

    # Pickles hold this name, so the file that defines the class can still be moved.
    __module__ = "machine_auth"
    __issuer: str | None = None

    def __init__(
        self,
        source: str | os.PathLike[str] | Callable[[], Mapping[str, Any]],
        *,
        claims: str | Iterable[str] = (),
        ttl: float = 5,
        max_stale: float = 3600,
        timeout: float = 10,
    ) -> None:
        owned = checked.strings("claims", claims, allow_empty=True)
        _refuse_to_own(owned, [*sorted(REGISTERED_CLAIMS), "cnf"], "which verification reads")
        self._machine_auth_source = RegistrySource(
            Options(
                source=_checked_source(source),
                claims=owned,
                ttl=checked.seconds("ttl", ttl),
                max_stale=checked.seconds("max_stale", max_stale, allow_zero=True),
                timeout=checked.seconds("timeout", timeout),
            )
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {_SOURCE: vars(self._machine_auth_source.options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._machine_auth_source = RegistrySource(Options(**state[_SOURCE]))

    def refresh(self) -> None:
        """Load the list now, so that this process sees a change at its next request.

        If the list is bad or cannot be loaded, this raises `UnavailableError`, and the last good
        one stays in use. What a function raised is the error's `__cause__`.
        """
        run(self._machine_auth_source.value.reload())

    async def arefresh(self) -> None:
        """Do the same as `refresh`, without blocking the event loop."""
        await arun(self._machine_auth_source.value.reload())

    def _machine_auth_reserve(self, issuer: str, rules: ClaimRules) -> None:
        if rules.permissions.has_grants:
            raise ConfigurationError(
                "grants and registry are both set: move the grants into the registry's entries"
            )
        owned = self._machine_auth_source.options.claims
        _refuse_to_own(owned, (rules.permissions.path or ())[:1], "the permissions_claim")
        _refuse_to_own(owned, filter(None, [rules.subject_fallback]), "the subject_fallback")
        # Two issuers can mint the same id, so one's machine would get the other's entry.
        if self.__issuer not in (None, issuer):
            raise ConfigurationError(
                f"the registry belongs to the issuer {quoted(self.__issuer)}, "
                f"not to {quoted(issuer)}: give each issuer its own"
            )
        self.__issuer = issuer

    def _machine_auth_registry(self, issuer: str, rules: ClaimRules) -> Registry:
        return RegistryLookup(lambda: self._machine_auth_source, issuer, rules)


def _checked_source(source: object) -> Path | Callable[[], object]:
    if isinstance(source, str | os.PathLike):
        # A server may change its directory later. Symbolic links stay, since one may be swapped.
        return Path(source).absolute()
    if not callable(source):
        raise ConfigurationError(
            "a registry's source must be the path of a TOML file, or a function that returns "
            '{"machines": {...}}'
        )
    return checked_callback("a registry's source", source)


def _refuse_to_own(owned: tuple[str, ...], names: Iterable[str], role: str) -> None:
    for name in names:
        if name in owned:
            raise ConfigurationError(
                f"the registry's claims name {quoted(name)}, {role}: it cannot own that claim"
            )
