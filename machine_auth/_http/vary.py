"""Every response depends on the token, so no cache may give it to a request with another."""

VARY = "Authorization"


def vary(*present: str) -> str:
    """Return one Vary value for ours and the app's: some caches read only one such header."""
    names = [name for value in present for name in map(str.strip, value.split(",")) if name]
    if {"*", VARY.lower()}.isdisjoint(map(str.lower, names)):
        names.append(VARY)
    return ", ".join(names)
