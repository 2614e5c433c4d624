"""A connection that fails before any reply is tried once more, at once."""

import itertools
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qs

import httpx
import jwt
import pytest

from machine_auth import RemoteKeys
from machine_auth.client import ClerkTokens, ClientCredentials, TokenRequestError
from tests.support.clocks import settle
from tests.support.http_server import hang_up, reply, stall
from tests.support.opaque import KINDS, OpaqueIssuer
from tests.support.time_limits import TimeLimits
from tests.support.tokens import ISSUER, outcome


@pytest.fixture(autouse=True)
def time_limits():
    with TimeLimits().installed() as installed:
        yield installed


def reset(handler):
    handler.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    hang_up(handler)
    handler.connection.close()


def in_turn(*behaviours):
    remaining = itertools.chain(behaviours, itertools.repeat(behaviours[-1]))
    return lambda handler: next(remaining)(handler)


@pytest.mark.parametrize("drop", [hang_up, reset])
@pytest.mark.parametrize("path", ["/.well-known/openid-configuration", "/keys"])
def test_first_request_survives_a_dropped_connection(server, signer, caplog, drop, path):
    signer.issuer = server.url
    server.routes = {
        "/.well-known/openid-configuration": reply(
            {"issuer": server.url, "jwks_uri": server.url + "/keys"}
        ),
        "/keys": reply({"keys": [signer.jwk()]}),
    }
    server.routes[path] = in_turn(drop, server.routes[path])
    verifier = signer.verifier(keys=RemoteKeys.discover(server.url))
    assert outcome(verifier, signer.token()) == "ok"
    assert (verifier.stats().keys.failures, caplog.text) == (0, "")


def test_users_client_is_tried_again_too(signer):
    replies = iter([None, httpx.Response(200, json={"keys": [signer.jwk()]})])

    def answer(request):
        if response := next(replies):
            return response
        raise httpx.ConnectError("refused")

    client = httpx.Client(transport=httpx.MockTransport(answer))
    assert outcome(signer.verifier(keys=RemoteKeys(ISSUER, client=client)), signer.token()) == "ok"


@pytest.mark.parametrize("kind", KINDS)
def test_first_opaque_token_survives_a_dropped_connection(clock, kind):
    with OpaqueIssuer(kind, clock) as issuer:
        issuer.behaviour = in_turn(hang_up, issuer.answer)
        assert outcome(issuer.verifier(), issuer.mint()) == "ok"


def test_clerk_job_survives_a_dropped_connection(server):
    server.behaviour = in_turn(hang_up, reply({"token": "minted"}, 201))
    assert ClerkTokens("ak_cron", api_url=server.url)() == "minted"


def test_second_try_has_a_new_assertion_and_proof(server, signer):
    server.behaviour = in_turn(hang_up, reply({"access_token": "minted", "token_type": "DPoP"}))
    key = signer.private_pem()
    assert ClientCredentials("cron", private_key=key, token_url=server.url, dpop=True)() == "minted"
    sent = [parse_qs(each.body.decode())["client_assertion"][0] for each in server.requests]
    sent += [each.headers["DPoP"] for each in server.requests]
    ids = {jwt.decode(each, options={"verify_signature": False})["jti"] for each in sent}
    assert len(ids) == 4


def cut_short(handler):
    handler.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{")


@pytest.mark.parametrize(
    ("behaviour", "requests"), [(hang_up, 2), (cut_short, 1), (reply(status=500), 1)]
)
def test_there_is_no_third_try_and_none_after_a_reply(server, behaviour, requests):
    server.behaviour = behaviour
    with pytest.raises(TokenRequestError):
        ClientCredentials("cron", "secret", token_url=server.url)()
    assert len(server.requests) == requests


def test_nothing_is_tried_again_once_the_time_is_up(server, signer, time_limits):
    server.behaviour, asked = stall, []
    source = ClientCredentials(
        "cron",
        client_assertion=lambda: asked.append(True) or signer.token(),
        token_url=server.url,
        timeout=0.3,
    )
    with time_limits.enforced(), pytest.raises(TokenRequestError, match="timed out"):
        source()
    settle("machine-auth")
    assert asked == [True]


def test_idle_connections_are_dropped_once_one_has_timed_out(clock, time_limits):
    with OpaqueIssuer("oauth", clock) as issuer:
        verifier = issuer.verifier(issuer.introspection(timeout=0.5))
        with ThreadPoolExecutor(4) as pool, issuer.holding() as wait_for_request:
            for name in "abcd":
                pool.submit(verifier.verify, issuer.mint(name))
                wait_for_request()
        before_failover = set(issuer.requests)
        issuer.behaviour = lambda each: (stall if each in before_failover else issuer.answer)(each)
        with time_limits.enforced():
            assert outcome(verifier, issuer.mint("e")) == "introspection_unavailable"
        settle()
        clock.advance(1)
        assert outcome(verifier, issuer.mint("f")) == "ok"
        assert sum(each in before_failover for each in issuer.requests) == 4 + 1
