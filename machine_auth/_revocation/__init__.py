"""Where revocations are stored, and the local copy that requests are checked against."""
