"""Accept opaque tokens by asking their issuer. Give a verifier one of these as `introspection`."""

from machine_auth.introspection._clerk import ClerkIntrospection
from machine_auth.introspection._oauth import OAuthIntrospection

__all__ = ["ClerkIntrospection", "OAuthIntrospection"]
