"""Forks on gevent while a call about a token is under way. The child asks about it again.

python -m tests.stacks.forking_program URL TOKEN
"""

import os
import signal
import sys

import gevent.socket
from gevent import monkey

wait_and_block = monkey.get_original("os", "waitpid")
monkey.patch_all()


def main(url, token):
    from machine_auth import AuthError, Verifier
    from machine_auth.introspection import ClerkIntrospection

    verifier = Verifier(url, introspection=ClerkIntrospection("ak_1", api_url=url, timeout=3))
    gevent.spawn(verifier.verify, token)
    gevent.socket.wait_read(sys.stdin.fileno())  # until the issuer has the call
    if child := os.fork():
        os._exit(os.waitstatus_to_exitcode(wait_and_block(child, 0)[1]))
    signal.alarm(60)
    try:
        print(verifier.verify(token).machine_id, flush=True)
    except AuthError as error:
        print(error.code, flush=True)
    os._exit(0)


main(*sys.argv[1:])
