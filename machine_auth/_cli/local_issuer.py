"""The defaults on which `serve` and `token` agree."""

import argparse
import contextlib
from pathlib import Path

from machine_auth.issuer import LocalIssuer

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8765
_DEFAULT_KEY_FILE = Path(".machine-auth/issuer-key.pem")


def add_key_file_option(parser: argparse.ArgumentParser) -> None:
    """Add --key-file."""
    parser.add_argument(
        "--key-file",
        type=Path,
        default=_DEFAULT_KEY_FILE,
        metavar="PATH",
        help="the private key, created if missing (default: %(default)s)",
    )


def url_of(host: str, port: int) -> str:
    """Return the URL of a server at this address."""
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def open_issuer(url: str, key_file: Path) -> LocalIssuer:
    """Return the issuer, and keep a key in the default place out of git."""
    issuer = LocalIssuer(url, key_file)
    if key_file == _DEFAULT_KEY_FILE:
        with contextlib.suppress(OSError), open(key_file.with_name(".gitignore"), "x") as file:
            file.write("*\n")
    return issuer
