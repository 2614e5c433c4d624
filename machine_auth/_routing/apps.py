"""Two functions of `_route_listing`, under the names by which pickled middleware knows them."""

from typing import Any

from machine_auth._route_listing import apps
from machine_auth._route_listing.routes import Route


def routes_of(app: Any) -> list[Route]:
    """Return the routes of an app."""
    return apps.routes_of(app)


def routes_read_by(read: apps.Reader, part: Any) -> list[Route]:
    """Return the routes that one framework's reader finds."""
    return apps.routes_read_by(read, part)
