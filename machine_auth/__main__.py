"""Runs the command line as `python -m machine_auth`."""

import sys

from machine_auth._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
