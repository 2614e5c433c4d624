"""A service's own list of machines, and their API keys. `_core/registry.py` is its interface."""
