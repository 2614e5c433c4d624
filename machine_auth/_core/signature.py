"""A token that none of the keys at hand signed gets a second look, for a rotated key."""

from machine_auth._core import hints
from machine_auth._core.parsing import Token
from machine_auth._keys.key_set import KeySet
from machine_auth._refresh.value import Source
from machine_auth._refresh.waiting import Waiting


def look_again(
    token: Token, algorithm: str, source: Source[KeySet], keys: KeySet
) -> Waiting[KeySet]:
    """Return a newer key set that vouches for a token that `keys` did not, or raise."""
    # Also after a bad signature, because Clerk may rotate a key under the same kid.
    latest = yield from source.get_other(keys)
    kid = token.header.kid
    if latest is not keys and latest.signed(kid, algorithm, token.signed_part, token.signature):
        return latest
    if latest.candidates(kid, algorithm):
        raise hints.bad_signature(kid)
    source.raise_if_failing()  # the key may well exist, so this is not the caller's fault
    raise hints.unknown_key(kid, algorithm, latest.kids)
