"""Runs the command line in this process."""

import contextlib
import io
from importlib.metadata import entry_points
from typing import NamedTuple
from unittest import mock


class Result(NamedTuple):
    code: int
    out: str
    err: str


def machine_auth(*arguments, stdin=b""):
    main = entry_points(group="console_scripts")["machine-auth"].load()
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin))),
    ):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    return Result(code, out.getvalue(), err.getvalue())


def usage_error(*arguments, **options):
    """Require exit code 2 with one line on standard error, and return that line."""
    code, out, err = machine_auth(*arguments, **options)
    assert (code, out, err.count("\n")) == (2, "", 1), err
    return err
