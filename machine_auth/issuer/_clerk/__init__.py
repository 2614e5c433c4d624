"""What is particular to Clerk in the stand-in: its rules for minting, and its API."""
