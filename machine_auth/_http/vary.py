"""Every response depends on the token, so no cache may give it to a request with another."""

from machine_auth._http.request import HeaderName


def vary(ours: HeaderName, *present: str) -> str:
    """Return one Vary value for ours and the app's: some caches read only one such header."""
    if not any(present):
        return ours.text
    names = [name for value in present for name in map(str.strip, value.split(",")) if name]
    if {"*", ours.text.lower()}.isdisjoint(map(str.lower, names)):
        names.append(ours.text)
    return ", ".join(names)
