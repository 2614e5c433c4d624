"""A local issuer of machine tokens, for development and tests. It needs no account."""

from machine_auth.issuer._local import LocalIssuer

__all__ = ["LocalIssuer"]
