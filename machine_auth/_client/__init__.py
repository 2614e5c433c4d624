"""The calling side: minting tokens, and reusing them."""
