"""Issuers that come and go while the service runs.

The list of issuers is cached as a key set is. A token's unverified `iss` is only ever looked up in
that list, so it reaches neither the user's functions nor the network unless it is listed.
"""

import contextlib
import copy
import functools
import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from machine_auth._calls.callbacks import call_callback, checked_callback, wrong_result
from machine_auth._calls.load_pool import LoadPool
from machine_auth._common import options, urls
from machine_auth._common.concurrency import Deadline, ForkSafe
from machine_auth._common.copying import Rebuilt
from machine_auth._common.errors import LoadError, UnavailableError
from machine_auth._common.text import listed, quoted
from machine_auth._core import hints
from machine_auth._core.engine import Engine
from machine_auth._core.stats import TenantStats
from machine_auth._environment import SHARED_REGISTRY, has_registry_from_variable
from machine_auth._refresh.policy import Policy
from machine_auth._refresh.value import LoadResult, RefreshedValue
from machine_auth._refresh.waiting import Waiting, arun, run
from machine_auth._verifier import Verifier

logger = logging.getLogger("machine_auth")

# A host with no credentials, and then any path. Parsing each URL of a long list would take seconds.
_ISSUER_URL = re.compile(r"(https?)://[\w.:\[\]-]+(?:/[!-~]*)?", re.ASCII)
# A call of `build` that has timed out leaves its pool, but keeps its own thread until it returns.
_MAX_TENANTS_IN_BUILD = 40
# Settings that differ at this many loads in a row most likely never compare equal.
_SUSPICIOUS_CHANGES = 3


class Tenants:
    """The issuers of your customers, which may be added and removed while the service runs.

    Pass this to a `MultiIssuerVerifier` as `tenants`. Both functions run on a background thread,
    and neither may be async. Durations are in seconds.

    load: a function that returns a mapping from each trusted issuer's URL to its settings. The
        settings may be any value that can be compared with `==`.
    build: a function that takes an issuer and its settings, and returns that issuer's `Verifier`.
        It is called at the issuer's first token, and again if its settings have changed.
    ttl: how long the list is cached, and so how long a removed tenant may still be accepted.
    cooldown: the shortest time between loads that are caused by an unknown issuer.
    max_stale: how long after `ttl` the last good list is still used while `load` fails.
    timeout: the time limit for a call of `load` or `build`.
    allow_http: whether to accept issuers with plain http URLs, those on loopback included.

    An issuer that is not an https URL, or is one of the fixed issuers, is ignored with a warning. A
    tenant's token may have at most 32,768 characters. A tenant's failures never make
    `stats().ready` false. The log names only the type of an exception from your functions, since
    its message may hold a password.

    Calls of `build` take turns, eight at a time. While it hangs for eight tenants, a new one waits
    for up to `timeout`, and while it hangs for 40, no other is built. `load` runs twice at once
    only after a call has hung for three times the `timeout`. While three calls of `load` hang, each
    delays the next by five minutes.

    At most 96 fetches of tenants' keys run at once, and a third of those places are kept for
    tenants whose servers have not hung. If hundreds of servers begin to hang together, a tenant's
    first request in those seconds may wait for a place or get a 503.
    """

    def __init__(
        self,
        load: Callable[[], Mapping[str, Any]],
        build: Callable[[str, Any], Verifier],
        *,
        ttl: float = 60,
        cooldown: float = 5,
        max_stale: float = 3600,
        timeout: float = 10,
        allow_http: bool = False,
    ) -> None:
        self._machine_auth_directory = TenantDirectory(
            _Options(
                load=checked_callback("load", load),
                build=checked_callback("build", build),
                ttl=options.seconds("ttl", ttl),
                cooldown=options.seconds("cooldown", cooldown, allow_zero=True),
                max_stale=options.seconds("max_stale", max_stale, allow_zero=True),
                timeout=options.seconds("timeout", timeout),
                allow_http=options.flag("allow_http", allow_http),
            ),
            fixed_issuers=set(),
        )

    def refresh(self) -> None:
        """Load the list now, so that this process sees a change at its next request.

        A tenant whose `build` has failed is also tried again at its next request.

        Raises `UnavailableError` if `load` fails. What `load` raised is the error's `__cause__`.
        """
        run(self._machine_auth_directory.refresh())

    async def arefresh(self) -> None:
        """Do the same as `refresh`, without blocking the event loop."""
        await arun(self._machine_auth_directory.refresh())


@dataclass(frozen=True, kw_only=True)
class _Options:
    load: Callable[[], object]
    build: Callable[[str, Any], object]
    ttl: float
    cooldown: float
    max_stale: float
    timeout: float
    allow_http: bool


class _Pools(ForkSafe):
    """The threads that all tenants share. Each load that runs holds a second one for its I/O."""

    def __init__(self, timeout: float) -> None:
        super().__init__()
        self._unreturned_builds: Counter[str] = Counter()  # by issuer
        # These are few, since `build` may use a database that takes few connections.
        self.builds = LoadPool("calls of build", threads=8, reserved=4, max_queue_time=timeout)
        self.key_fetches = LoadPool(
            "fetches of tenants' keys", threads=96, reserved=32, max_queue_time=timeout
        )

    @contextlib.contextmanager
    def building(self, issuer: str) -> Iterator[None]:
        """Count a call of `build`, or raise LoadError if those of too many other tenants hang."""
        with self.lock:
            if len(self._unreturned_builds.keys() - {issuer}) >= _MAX_TENANTS_IN_BUILD:
                raise LoadError(f"build has not returned for {_MAX_TENANTS_IN_BUILD} other tenants")
            self._unreturned_builds[issuer] += 1
        try:
            yield
        finally:
            with self.lock:
                self._unreturned_builds -= Counter([issuer])

    def after_fork(self) -> None:
        """Forget the parent's calls, because its threads do not exist in the child."""
        super().after_fork()
        self._unreturned_builds = Counter()


class _Tenant:
    """A listed issuer whose first token has come. Its requests share one call of `build`."""

    def __init__(self, issuer: str, settings: object, given: _Options, pools: _Pools) -> None:
        self.verifier: Verifier | None = None
        self._issuer = issuer
        self._settings = settings
        self._options = given
        self._pools = pools
        self._deadline = Deadline(given.timeout)
        self.source = RefreshedValue(
            f"the verifier for the tenant {urls.shown(issuer)}",
            self._load,
            Policy(max_stale=0),
            _unavailable,
            time_limit=given.timeout,
            logs_repeated_failures=False,
        )
        self.source.executor = pools.builds.executor()

    def has_settings(self, settings: object) -> bool:
        """Tell whether these are the settings that the verifier is built from."""
        try:
            return bool(settings == self._settings)
        except Exception:  # One tenant's odd settings must not fail the whole list.
            return False

    def _load(self) -> LoadResult[Verifier]:
        verifier = self._deadline.run(self._build)
        keys = verifier._machine_auth_engine.trust.keys
        if isinstance(keys, RefreshedValue):
            keys.executor = self._pools.key_fetches.executor()
        self.verifier = verifier
        return LoadResult(verifier, math.inf)

    def _build(self) -> Verifier:
        settings = self._settings
        self._settings = _snapshot(settings)
        with self._pools.building(self._issuer):
            built = call_callback("build", lambda: self._options.build(self._issuer, settings))
        if not isinstance(built, Verifier) or not hasattr(built, "_machine_auth_engine"):
            raise wrong_result("build", built, "a Verifier")
        if (issuer := built._machine_auth_engine.issuer) != self._issuer:
            reason = f"build returned a verifier for {urls.shown(issuer)}"
            if hints.loose_spelling(issuer) == hints.loose_spelling(self._issuer):
                reason += f", which {hints.difference_between(issuer, self._issuer)}"
            raise LoadError(reason)
        if has_registry_from_variable(built._machine_auth_engine):
            raise LoadError(SHARED_REGISTRY)
        return built


@dataclass(frozen=True, eq=False)
class _Listing:
    """One result of `load`. A tenant is found only through the current one, so none outlives it."""

    settings: dict[str, object]
    active: dict[str, _Tenant]

    @functools.cached_property
    def by_loose_spelling(self) -> dict[str, str]:
        """An index, so that a token from a stranger costs no search of the whole list."""
        return {hints.loose_spelling(issuer): issuer for issuer in self.settings}


class TenantDirectory(Rebuilt, ForkSafe):
    """Keeps the list fresh, and finds each listed issuer's verifier.

    fixed_issuers: those of the verifiers that use this directory. Each verifier adds its own.
    """

    def __init__(self, given: _Options, *, fixed_issuers: set[str]) -> None:
        super().__init__()
        self.fixed_issuers = fixed_issuers
        self._options = given
        self._deadline = Deadline(given.timeout, is_exclusive=True)
        self._pools = _Pools(given.timeout)
        self._latest = _Listing({}, {})
        self._ignored: set[str] = set()  # the entries that we have warned of
        self._former_results: Counter[str] = Counter()  # of the verifiers that have been dropped
        self._changes_in_a_row: Counter[str] = Counter()  # of each tenant's settings
        self._has_warned_of_changes = False
        policy = Policy(max_stale=given.max_stale, cooldown=given.cooldown)
        self._source = RefreshedValue(
            "the list of tenants", self._load, policy, _unavailable, time_limit=given.timeout
        )

    def verifier_nowait(self, issuer: str) -> Verifier | None:
        """Return the issuer's verifier if it is listed and built. If unsure, return None."""
        listing = self._source.get_if_fresh()
        tenant = None if listing is None else listing.active.get(issuer)
        return None if tenant is None else tenant.verifier

    def verifier_for(self, issuer: str) -> Waiting[Verifier | None]:
        """Return the issuer's verifier, or None if it is not listed, or raise UnavailableError."""
        listing = self._source.get_nowait()
        if listing is None:
            listing = yield from self._source.get()
            if issuer not in listing.settings:
                self._source.begin_cooldown()  # This issuer has had its load.
        if issuer not in listing.settings:
            listing = yield from self._source.reload_if_allowed(listing)
        if issuer not in listing.settings:
            self._source.raise_if_failing()  # It may well have been added since the last load.
            return None
        tenant = listing.active.get(issuer) or listing.active.setdefault(
            issuer, _Tenant(issuer, listing.settings[issuer], self._options, self._pools)
        )
        return (yield from tenant.source.get())

    def engine_for(self, issuer: str) -> Engine | None:
        """Return the engine that has been built for an issuer, if any. This loads nothing."""
        tenant = self._latest.active.get(issuer)
        if tenant is None or tenant.verifier is None:
            return None
        return tenant.verifier._machine_auth_engine

    def similar_issuer(self, issuer: str) -> str | None:
        """Return a listed issuer that an unlisted one may have been meant as, for a hint."""
        similar = self._latest.by_loose_spelling.get(hints.loose_spelling(issuer))
        return None if similar == issuer else similar  # It may have been listed just now.

    def issuers(self) -> Waiting[Iterable[str]]:
        """Return the listed issuers, after loading the list unless it is cached."""
        return (yield from self._source.get()).settings.keys()

    def refresh(self) -> Waiting[None]:
        """Wait for a load that begins now, and raise if it fails. Let failed builds try again."""
        for tenant in self._latest.active.copy().values():
            if tenant.source.stats().last_error is not None:
                tenant.source.expire()
        yield from self._source.reload()

    def stats(self) -> TenantStats:
        """Report without loading anything."""
        with self.lock:
            active, former_results = self._latest.active.copy(), dict(self._former_results)
        built = {
            issuer: tenant.verifier.stats()
            for issuer, tenant in active.items()
            if tenant.verifier is not None
        }
        return TenantStats(self._source.stats(), built, former_results)

    def _load(self) -> LoadResult[_Listing]:
        entries = self._deadline.run(lambda: call_callback("load", self._copy_of_list))
        settings = self._usable_entries(entries)
        kept, dropped = {}, {}
        for issuer, tenant in self._latest.active.copy().items():
            if issuer in settings and tenant.has_settings(settings[issuer]):
                kept[issuer] = tenant
            elif tenant.verifier is not None:
                dropped[issuer] = tenant.verifier.stats().results
        listing = _Listing(settings, kept)
        with self.lock:
            self._latest = listing
            for results in dropped.values():  # so that the totals never go down
                self._former_results.update(results)
        self._count_changes(listing, dropped.keys())
        return LoadResult(listing, self._options.ttl)

    def _count_changes(self, listing: _Listing, dropped: Iterable[str]) -> None:
        """Warn once of settings that differ each time that they are compared."""
        changes = self._changes_in_a_row
        changes.update(dropped)
        for issuer, count in list(changes.items()):
            if issuer in listing.active or issuer not in listing.settings:
                del changes[issuer]
            elif count >= _SUSPICIOUS_CHANGES and not self._has_warned_of_changes:
                self._has_warned_of_changes = True
                logger.warning(
                    "the settings of the tenant %s have differed at %d loads in a row, and each "
                    "change drops its keys and cached tokens: have load return plain values that "
                    "compare equal with == while nothing has changed",
                    urls.shown(issuer),
                    count,
                )

    def _copy_of_list(self) -> dict[object, object]:
        entries = self._options.load()
        if not isinstance(entries, Mapping):
            raise wrong_result("load", entries, "a mapping")
        return dict(entries)

    def _usable_entries(self, entries: dict[Any, object]) -> dict[str, object]:
        """Take out each entry that cannot be a tenant, and warn of it once."""
        schemes = ("https", "http") if self._options.allow_http else ("https",)
        ignored = set()
        for issuer in list(entries):
            url = _ISSUER_URL.fullmatch(issuer) if isinstance(issuer, str) else None
            if url is None or url[1] not in schemes:
                del entries[issuer]
                ignored.add(urls.shown(issuer) if isinstance(issuer, str) else quoted(issuer))
        if new := sorted(ignored - self._ignored):
            logger.warning(
                "ignored %d of the tenants, whose issuers are not %s URLs (see allow_http): %s",
                len(new),
                " or ".join(schemes),
                ", ".join(new[:5]),
            )
        # These stay in the list. A verifier looks at its fixed issuers first, and so ignores them.
        shadowed = {issuer for issuer in tuple(self.fixed_issuers) if issuer in entries}
        if new := sorted(shadowed - self._ignored):
            logger.warning("ignored the tenants that are fixed issuers too: %s", listed(tuple(new)))
        self._ignored = ignored | shadowed
        return entries


def _snapshot(settings: object) -> object:
    """Copy the settings if a copy equals them, so that a later change in place is noticed too."""
    try:
        duplicate = copy.deepcopy(settings)
        return duplicate if duplicate == settings else settings
    except Exception:
        return settings


def _unavailable(hint: str, retry_after: int, _failure: LoadError) -> UnavailableError:
    return UnavailableError("issuers_unavailable", hint, retry_after=retry_after)
