"""Every response depends on the token, so no cache may give it to a request with another."""

from typing import TypeAlias

Headers: TypeAlias = list[tuple[str, str]]


def with_vary(headers: Headers, ours: str) -> Headers:
    """Return a new list, for apps reuse theirs."""
    others = [header for header in headers if header[0].lower() != "vary"]
    if len(others) < len(headers):
        ours = merged(ours, *(value for name, value in headers if name.lower() == "vary"))
    return [*others, ("Vary", ours)]


def merged(ours: str, *present: str) -> str:
    """Return one Vary value for ours and the app's: some caches read only one such header."""
    names = [name for value in present for name in map(str.strip, value.split(",")) if name]
    if {"*", ours.lower()}.isdisjoint(map(str.lower, names)):
        names.append(ours)
    return ", ".join(names)
