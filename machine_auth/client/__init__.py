"""The calling side: get, reuse and renew machine tokens."""

from machine_auth.client._auth import MachineTokenAuth
from machine_auth.client._clerk import ClerkTokens
from machine_auth.client._errors import TokenRequestError
from machine_auth.client._oauth import ClientCredentials
from machine_auth.client._token import Token

__all__ = ["ClerkTokens", "ClientCredentials", "MachineTokenAuth", "Token", "TokenRequestError"]
