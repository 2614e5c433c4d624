"""Revoke a token or a machine before its tokens expire."""

from machine_auth._revocation.base import RevocationList, Revocations, RevocationStoreError
from machine_auth._revocation.memory import MemoryRevocations
from machine_auth._revocation.redis import RedisRevocations

__all__ = [
    "MemoryRevocations",
    "RedisRevocations",
    "RevocationList",
    "RevocationStoreError",
    "Revocations",
]
