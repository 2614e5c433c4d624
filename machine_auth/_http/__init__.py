"""What a request gets. Every decision is made here, so that adapters only translate."""
