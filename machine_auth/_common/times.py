"""Unix times, as tokens and revocations give them."""

from datetime import UTC, datetime, timedelta
from typing import Any

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EARLIEST, LATEST_TIME = -62_135_596_800, 253_402_300_799  # the years 1 to 9999


def is_time(value: Any) -> bool:
    """Tell whether a claim is a Unix time that a datetime can hold. A boolean is not."""
    return (type(value) is int or type(value) is float) and _EARLIEST <= value <= LATEST_TIME


def to_datetime(unix_time: float) -> datetime:
    """Convert without the platform's limits on `fromtimestamp`."""
    return _EPOCH + timedelta(seconds=unix_time)
