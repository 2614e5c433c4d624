"""The calling side: get, reuse and renew machine tokens."""

from machine_auth._client.auth import MachineTokenAuth
from machine_auth._client.clerk import ClerkTokens, TokenRequestError

__all__ = ["ClerkTokens", "MachineTokenAuth", "TokenRequestError"]
