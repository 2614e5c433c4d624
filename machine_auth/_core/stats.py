"""A snapshot of a verifier's counters and health."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from machine_auth._refresh.value import SourceStats

ACCEPTED = "ok"


@dataclass(frozen=True, slots=True, kw_only=True)
class VerifierStats:
    """What one verifier has seen in this process.

    ready: the keys, and the revocation list if there is one, are at hand and usable.
    results: the number of verifications for each error code seen, and for "ok".
    issuers: for a MultiIssuerVerifier, each issuer's own snapshot.
    """

    ready: bool
    results: Mapping[str, int]
    cached_tokens: int
    keys: SourceStats
    revocations: SourceStats | None
    issuers: Mapping[str, "VerifierStats"] = field(default_factory=dict)


def combine(issuers: Mapping[str, VerifierStats], unrouted: Mapping[str, int]) -> VerifierStats:
    """Add the counts up, and report the worst health."""
    parts = issuers.values()
    results = Counter(unrouted)
    for part in parts:
        results.update(part.results)
    revocations = [part.revocations for part in parts if part.revocations]
    return VerifierStats(
        ready=all(part.ready for part in parts),
        results=dict(results),
        cached_tokens=sum(part.cached_tokens for part in parts),
        keys=_combine_sources([part.keys for part in parts]),
        revocations=_combine_sources(revocations) if revocations else None,
        issuers=issuers,
    )


def _combine_sources(sources: list[SourceStats]) -> SourceStats:
    return SourceStats(
        ready=all(source.ready for source in sources),
        fetches=sum(source.fetches for source in sources),
        failures=sum(source.failures for source in sources),
        age=max((source.age for source in sources if source.age is not None), default=None),
        last_error=next((source.last_error for source in sources if source.last_error), None),
    )
