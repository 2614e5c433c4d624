"""A process that a test stops and continues. It runs one command for each line of its input."""

import sys

import httpx

from machine_auth import AuthError, MultiIssuerVerifier, RemoteKeys, Tenants, Verifier
from machine_auth.client import ClientCredentials, MachineTokenAuth, TokenRequestError
from machine_auth.introspection import OAuthIntrospection
from machine_auth.revocation import RedisRevocations
from tests.support.clocks import Clock, RunningClock, settle
from tests.support.time_limits import TimeLimits
from tests.support.tokens import ISSUER

TIMEOUT = 2  # the same as for a read of the revocation list


def make_request(kind, url, token, keys_url):
    """Return a function that does what one request would."""
    if kind == "caller":
        source = ClientCredentials("cron", "secret", token_url=url, timeout=TIMEOUT)
        return MachineTokenAuth(source).token
    options = {"keys": RemoteKeys(keys_url, timeout=TIMEOUT)}
    if kind == "revocations":
        options["revocations"] = RedisRevocations(url)
    if kind == "introspection":
        options["introspection"] = OAuthIntrospection("api", "secret", url=url, timeout=TIMEOUT)
    verifier = Verifier(ISSUER, clock=Clock(), **options)
    if kind == "tenants":
        built, client = verifier, httpx.Client(timeout=TIMEOUT, trust_env=False)
        tenants = Tenants(lambda: client.get(url).json(), lambda *_: built, timeout=TIMEOUT)
        verifier = MultiIssuerVerifier(tenants=tenants)
    return lambda: verifier.verify(token).machine_id


def main():
    with RunningClock().installed() as clock, TimeLimits().installed() as limits:
        request = make_request(*sys.argv[1:])
        for line in sys.stdin:
            answer = "done"
            match line.split():
                case ["advance", seconds]:
                    clock.advance(float(seconds))
                case ["enforce", seconds]:
                    limits.longest_enforced = float(seconds)
                case ["start", "clock"]:
                    clock.start()
                case ["settle"]:
                    settle()
                case ["request"]:
                    try:
                        answer = request()
                    except (AuthError, TokenRequestError) as error:
                        answer = error.code
            print(answer, flush=True)


if __name__ == "__main__":
    main()
