"""A snapshot of a verifier's counters and health."""

import sys
from collections import Counter
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field

from machine_auth._common.concurrency import ForkSafe
from machine_auth._common.copying import restore_fields
from machine_auth._refresh.value import SourceStats

# Set while an open connection's token is verified again, which is not a request. It cannot be
# an argument, because users override `averify(token)`.
is_uncounted = ContextVar("machine_auth.is_uncounted", default=False)

# Free-threaded Python may turn the GIL on later, but never off.
_HAS_GIL: bool = getattr(sys, "_is_gil_enabled", lambda: True)()
_counting = ForkSafe()


@dataclass(frozen=True, slots=True, kw_only=True)
class VerifierStats:
    """A snapshot of one verifier's counters and health in this process, as `stats()` returns it.

    ready: whether the keys, and any revocation list, registry or list of tenants, are loaded and
        usable. A tenant's own keys do not count, here or under `keys`.
    results: how many verifications ended in "ok", and how many in each error code.
    refusals: how many requests were refused with each error code.
    cached_tokens: how many verified tokens are in the cache.
    keys: the health of the issuer's keys.
    revocations: the health of the revocation list, or None if the verifier has no store.
    introspection: the health of the calls about opaque tokens, or None if the verifier makes none.
    issuers: for a `MultiIssuerVerifier`, each issuer's own snapshot. A tenant has one once its
        verifier has been built.
    tenants: the health of the list of tenants, or None if the verifier has none.
    registry: the health of the list of machines, or None if the verifier has none.

    A bad token counts in `results` even on an excluded path. For a `MultiIssuerVerifier`, the
    fields hold the sums and the worst health. Neither `ready` nor `prefetch()` covers
    introspection.
    """

    ready: bool
    results: Mapping[str, int]
    refusals: Mapping[str, int] = field(default_factory=dict)
    cached_tokens: int
    keys: SourceStats
    revocations: SourceStats | None
    introspection: SourceStats | None = None
    issuers: Mapping[str, "VerifierStats"] = field(default_factory=dict)
    tenants: SourceStats | None = None
    registry: SourceStats | None = None


VerifierStats.__setstate__ = restore_fields  # type: ignore[attr-defined]


@dataclass(frozen=True, slots=True)
class TenantStats:
    """The list's health, each built verifier's figures, and the results of those since dropped."""

    list_health: SourceStats
    built: Mapping[str, VerifierStats]
    former_results: Mapping[str, int]


def count_result(results: dict[str, int], code: str) -> None:
    """Count one verification. With a GIL that needs no lock, as it holds through `+= 1` here."""
    if is_uncounted.get():
        return
    if _HAS_GIL:
        results[code] += 1
    else:
        count_under_lock(results, code)


def count_under_lock(counts: dict[str, int], code: str) -> None:
    """Add one to a counter that threads share, also on free-threaded Python."""
    with _counting.lock:
        counts[code] += 1


def combine(
    issuers: Mapping[str, VerifierStats],
    own_failures: Mapping[str, int],
    own_refusals: Mapping[str, int],
    tenants: TenantStats | None,
) -> VerifierStats:
    """Add a MultiIssuerVerifier's own counts to its members', and report the worst health.

    Tenants add to the counts but not to the health, since each customer controls its own.
    """
    fixed = issuers.values()
    everyone = {**tenants.built, **issuers} if tenants else issuers
    results, refusals = Counter(own_failures), Counter(own_refusals)
    results.update(tenants.former_results if tenants else {})
    for part in everyone.values():
        results.update(part.results)
        refusals.update(part.refusals)
    revocations = [part.revocations for part in fixed if part.revocations]
    introspection = [part.introspection for part in fixed if part.introspection]
    registries = [part.registry for part in fixed if part.registry]
    return VerifierStats(
        ready=all(part.ready for part in fixed) and (not tenants or tenants.list_health.ready),
        results=dict(results),
        refusals=dict(refusals),
        cached_tokens=sum(part.cached_tokens for part in everyone.values()),
        keys=_combine_sources([part.keys for part in fixed]),
        revocations=_combine_sources(revocations) if revocations else None,
        introspection=_combine_sources(introspection) if introspection else None,
        issuers=everyone,
        tenants=tenants.list_health if tenants else None,
        registry=_combine_sources(registries) if registries else None,
    )


def _combine_sources(sources: list[SourceStats]) -> SourceStats:
    return SourceStats(
        ready=all(source.ready for source in sources),
        fetches=sum(source.fetches for source in sources),
        failures=sum(source.failures for source in sources),
        age=max((source.age for source in sources if source.age is not None), default=None),
        last_error=next((source.last_error for source in sources if source.last_error), None),
    )
