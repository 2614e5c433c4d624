"""Starts real servers on free loopback ports, and stops them. The tests use this too."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]


class Server(NamedTuple):
    url: str
    process: subprocess.Popen


def environment(**variables):
    """Return ours, less whatever could point an example at a real issuer, store or proxy."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("MACHINE_AUTH_", "CLERK_", "NEXT_PUBLIC_CLERK_", "DJANGO_"))
        and not name.lower().endswith("_proxy")
    }
    return kept | variables


@contextlib.contextmanager
def running(command, **options):
    """Run a process in a group of its own, so that its workers end with it."""
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def issuer(*arguments, **options):
    """Run `machine-auth serve`."""
    command = [sys.executable, "-m", "machine_auth", "serve", "--port", "0", *arguments]
    with running(
        command, stdout=subprocess.PIPE, text=True, env=environment(), **options
    ) as process:
        first_line = process.stdout.readline()
        if not first_line:
            raise RuntimeError("machine-auth serve did not start")
        yield Server(first_line.split()[-1], process)


@contextlib.contextmanager
def web_server(name, app, *arguments, env, **options):
    """Run uvicorn or gunicorn. The port is open already, so early requests just wait.

    The app finds its own URL in BASE_URL.
    """
    with contextlib.ExitStack() as stack:
        with socket.create_server(("127.0.0.1", 0), backlog=2048) as listener:
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            url, fd = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
            own = {
                "uvicorn": ["--fd", str(fd)],
                "gunicorn": ["--bind", f"fd://{fd}", "--no-control-socket"],
            }[name]
            command = [sys.executable, "-m", name, app, "--log-level", "warning", *own, *arguments]
            process = stack.enter_context(
                running(command, pass_fds=[fd], env=environment(BASE_URL=url, **env), **options)
            )
        yield Server(url, process)
