"""The one way in which a token with `cnf` gets through a verifier."""

from machine_auth._core.reading import Routed, read


def promising_proof(token: str, max_size: int) -> tuple[Routed, bytes]:
    """Return the token marked so that `cnf` may pass, and its hash. The caller must prove `cnf`.

    The mark is a digest of a length that no hash has. So no cache entry that is made for it is
    ever found for a plain token.
    """
    digest, given = read(token, max_size)
    marked = Routed(token)
    marked.reading = b"proof:" + digest, given
    return marked, digest
