"""A value kept fresh: serves the issuer's keys, the revocation list and the caller's token."""
