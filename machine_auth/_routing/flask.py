"""A function of `_route_listing`, in the module in which a pickled Flask app looks for it."""

from machine_auth._route_listing.flask import own_routes

__all__ = ["own_routes"]
