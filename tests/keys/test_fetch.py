"""One fetch: its limits, its headers, TLS, proxies and discovery."""

import gzip
import json
import ssl
import threading
import zlib

import httpx
import pytest
import trustme

from machine_auth import ConfigurationError, RemoteKeys, Verifier, __version__
from tests.support.clocks import library_threads, settle
from tests.support.http_server import Server, drip, only_as, reply, stall
from tests.support.ports import free_port
from tests.support.tokens import ISSUER, Signer, outcome, refusal

MIB = 1024 * 1024
SLOW = {
    "stall": stall,
    "dripped headers": drip(b"HTTP/1.1 200 OK\r\nX-Slow: "),
    "dripped body": drip(b"HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n"),
}


@pytest.fixture
def private_ca():
    authority = trustme.CA()
    server_side, client_side = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").configure_cert(server_side)
    authority.configure_trust(client_side)
    with Server(server_side) as server, httpx.Client(verify=client_side) as client:
        yield server, client


@pytest.mark.parametrize("behaviour", SLOW.values(), ids=list(SLOW))
def test_timeout_bounds_the_whole_fetch_and_frees_its_thread(
    ask, remote, server, signer, behaviour, time_limits
):
    verifier = remote(timeout=0.2)
    server.behaviour = behaviour
    with time_limits.enforced():
        assert ask(verifier, signer.token()) == "keys_unavailable"
    assert "timed out" in verifier.stats().keys.last_error
    settle("machine-auth")


def test_timeout_cuts_a_dripping_tls_connection_too(private_ca, signer, time_limits):
    server, client = private_ca
    server.behaviour = SLOW["dripped headers"]
    verifier = signer.verifier(keys=RemoteKeys(server.url, client=client, timeout=0.3))
    with time_limits.enforced():
        assert "timed out" in refusal(verifier, signer.token()).hint
    settle("machine-auth")


def test_fetches_that_cannot_be_aborted_do_not_pile_up(signer, clock, time_limits):
    release = threading.Event()

    def stuck(request):
        release.wait(30)
        return httpx.Response(200, json={"keys": [signer.jwk()]})

    client = httpx.Client(transport=httpx.MockTransport(stuck))
    verifier = signer.verifier(keys=RemoteKeys(ISSUER, client=client, timeout=0.2))
    for _ in range(10):
        with time_limits.enforced():
            assert outcome(verifier, signer.token()) == "keys_unavailable"
        clock.advance(30)
    assert len(library_threads("machine-auth-io")) == 3
    release.set()
    settle("machine-auth")
    assert outcome(verifier, signer.token()) == "ok"


@pytest.mark.parametrize(
    ("encoding", "encode"),
    [("identity", bytes), ("gzip", gzip.compress), ("deflate", zlib.compress)],
)
@pytest.mark.parametrize(("size", "expected"), [(MIB, "ok"), (MIB + 1, "keys_unavailable")])
def test_size_limit_counts_after_decompression(
    remote, server, signer, encoding, encode, size, expected
):
    verifier, body = remote(), json.dumps({"keys": [signer.jwk()]}).encode().ljust(size)
    server.behaviour = reply(encode(body), Content_Encoding=encoding)
    assert outcome(verifier, signer.token()) == expected


def test_stacked_compression_is_not_decoded(remote, server, signer):
    verifier, body = remote(), json.dumps({"keys": [signer.jwk()]}).encode()
    server.behaviour = reply(gzip.compress(gzip.compress(body)), Content_Encoding="gzip, gzip")
    assert "Content-Encoding" in refusal(verifier, signer.token()).hint


@pytest.mark.parametrize(("count", "expected"), [(1000, "ok"), (1001, "keys_unavailable")])
def test_at_most_a_thousand_keys(remote, server, signer, count, expected):
    verifier = remote()
    server.behaviour = reply({"keys": [signer.jwk()] * count})
    assert outcome(verifier, signer.token()) == expected


def test_bom_and_any_content_type_work(remote, server, signer):
    verifier, body = remote(), json.dumps({"keys": [signer.jwk()]}).encode("utf-8-sig")
    server.behaviour = reply(body, Content_Type="text/html; charset=latin-1")
    assert outcome(verifier, signer.token()) == "ok"


def test_redirect_is_named_and_not_followed_even_by_a_client_that_would(remote, server, signer):
    server.routes["/"] = reply(status=301, Location="/moved?key=hunter2")
    with httpx.Client(follow_redirects=True) as client:
        hint = refusal(remote(client=client), signer.token()).hint
    assert "'/moved'" in hint
    assert len(server.requests) == 1


def test_refused_connection_is_reported_without_secrets(signer, caplog):
    url = f"http://127.0.0.1:{free_port()}/keys?key=hunter2"
    keys = RemoteKeys(url, headers={"Authorization": "Bearer hunter2"})
    hint = refusal(signer.verifier(keys=keys), signer.token()).hint
    assert "ConnectError" in hint
    assert "hunter2" not in hint + caplog.text + repr(keys)


def test_request_names_the_library_and_carries_the_given_headers(remote, server):
    remote(headers={"Authorization": "Bearer sk_test"}).prefetch()
    sent = server.requests[0].headers
    assert (sent["User-Agent"], sent["Authorization"]) == (
        f"machine-auth/{__version__}",
        "Bearer sk_test",
    )


def test_given_accept_header_replaces_ours(remote, server):
    remote(headers={"accept": "text/plain"}).prefetch()
    assert server.requests[0].headers.get_all("Accept") == ["text/plain"]


def test_private_ca_is_trusted_only_through_the_given_client(ask, private_ca, signer):
    server, client = private_ca
    server.publish(signer)
    assert ask(signer.verifier(keys=RemoteKeys(server.url, client=client)), signer.token()) == "ok"
    assert not client.is_closed
    assert (
        "CERTIFICATE_VERIFY_FAILED"
        in refusal(signer.verifier(jwks_url=server.url), signer.token()).hint
    )


@pytest.mark.parametrize(
    "options",
    [
        {"ttl": 0},
        {"cooldown": -1},
        {"max_stale": None},
        {"timeout": 0},
        {"allow_http": "no"},
        {"headers": ["a"]},
        {"headers": {"Authorization": "Bearer hunter2\n"}},
        {"headers": {"Authorization": "Bearer\r\nhunter2"}},
        {"client": httpx.AsyncClient()},
    ],
)
def test_unusable_option_is_named(options):
    with pytest.raises(ConfigurationError, match=next(iter(options))) as caught:
        RemoteKeys(ISSUER, **options)
    assert "hunter2" not in str(caught.value)


OIDC, OAUTH = "/t/.well-known/openid-configuration", "/.well-known/oauth-authorization-server/t"
LOCATIONS = [
    OIDC,
    OAUTH,
    "/t/.well-known/oauth-authorization-server",
    "/.well-known/openid-configuration/t",
]


@pytest.fixture
def tenant(server, clock):
    signer = Signer(issuer=server.url + "/t/", clock=clock)
    server.routes["/keys"] = reply({"keys": [signer.jwk()]})
    return signer, signer.verifier(keys=RemoteKeys.discover(signer.issuer))


@pytest.mark.parametrize("asked", [LOCATIONS[:count] for count in (1, 2, 3, 4)])
@pytest.mark.parametrize(
    "otherwise",
    [reply(status=404), reply(b"<html>"), reply({"issuer": ISSUER, "jwks_uri": ISSUER})],
    ids=["404", "html", "another issuer"],
)
def test_discovery_tries_each_usual_location_in_turn_and_remembers(
    ask, server, tenant, clock, asked, otherwise
):
    signer, verifier = tenant
    server.behaviour = otherwise
    server.routes[asked[-1]] = reply({"issuer": signer.issuer, "jwks_uri": server.url + "/keys"})
    assert server.requests == []
    for _ in range(2):
        assert ask(verifier, signer.token()) == "ok"
        clock.advance(300)
    assert [request.path for request in server.requests] == [*asked, "/keys", "/keys"]


@pytest.mark.parametrize("media_type", ["application/jwk-set+json", "application/json"])
def test_discovery_and_fetch_suit_a_server_that_insists_on_its_types(server, tenant, media_type):
    signer, verifier = tenant
    metadata = {"issuer": signer.issuer, "jwks_uri": server.url + "/keys"}
    server.routes[OIDC] = only_as("application/json", metadata)
    server.routes["/keys"] = only_as(media_type, {"keys": [signer.jwk()]})
    assert outcome(verifier, signer.token()) == "ok"


@pytest.mark.parametrize("ending", ["", "/"])
def test_discovery_asks_nowhere_twice_for_an_issuer_without_a_path(server, ending):
    signer = Signer(issuer=server.url + ending)
    verifier = signer.verifier(keys=RemoteKeys.discover(signer.issuer))
    assert outcome(verifier, signer.token()) == "keys_unavailable"
    assert [request.path for request in server.requests] == [
        "/.well-known/openid-configuration",
        "/.well-known/oauth-authorization-server",
    ]


def test_discovery_runs_again_when_the_keys_have_moved(server, tenant, clock):
    signer, verifier = tenant
    server.routes[OIDC] = reply({"issuer": signer.issuer, "jwks_uri": server.url + "/keys"})
    verifier.prefetch()
    server.routes["/moved"] = server.routes.pop("/keys")
    server.routes[OIDC] = reply({"issuer": signer.issuer, "jwks_uri": server.url + "/moved"})
    for expected in (f"its jwks_uri is '{server.url}/keys': HTTP 404", None):
        clock.advance(300)
        verifier.prefetch()
        settle()
        assert verifier.stats().keys.last_error == expected


@pytest.mark.parametrize(
    ("changes", "status", "hint"),
    [
        ({"issuer": "https://other.test"}, 200, "issuer is 'https://other.test'"),
        ({"jwks_uri": None}, 200, "jwks_uri"),
        ({"jwks_uri": "http://keys.test/"}, 200, "plain http"),
        ({}, 404, "discovery failed"),
        ({}, 429, "HTTP 429"),
    ],
)
def test_bad_discovery_document_supplies_no_keys(server, tenant, changes, status, hint):
    signer, verifier = tenant
    document = {"issuer": signer.issuer, "jwks_uri": server.url + "/keys"} | changes
    server.routes[OIDC] = reply(document, status)
    assert hint in refusal(verifier, signer.token()).hint
    assert "/keys" not in [request.path for request in server.requests]


def test_https_issuer_cannot_point_us_at_plain_loopback(private_ca, server):
    issuer, client = private_ca
    issuer.behaviour = reply({"issuer": issuer.url, "jwks_uri": server.url})
    signer = Signer(issuer=issuer.url)
    verifier = signer.verifier(keys=RemoteKeys.discover(issuer.url, client=client))
    assert "plain http" in refusal(verifier, signer.token()).hint
    assert server.requests == []


@pytest.mark.parametrize(
    ("behaviour", "is_suggested"),
    [
        *((reply(status=status), True) for status in (302, 401, 403, 404)),
        (reply(b"<html>"), True),
        (reply({"keys": []}), True),
        *((reply(status=status), False) for status in (429, 503)),
    ],
)
def test_discovery_is_suggested_if_the_default_url_has_no_keys(server, behaviour, is_suggested):
    server.behaviour = behaviour
    token = Signer(issuer=server.url).token()
    by_default = refusal(Verifier(server.url), token)
    assert ("RemoteKeys.discover(issuer)" in by_default.hint) == is_suggested
    chosen = Verifier(server.url, jwks_url=f"{server.url}/.well-known/jwks.json")
    assert "discover" not in refusal(chosen, token).hint


def test_discovery_is_not_suggested_once_the_default_url_has_had_keys(server, clock):
    signer = Signer(issuer=server.url, clock=clock)
    server.publish(signer)
    verifier = Verifier(server.url, clock=clock)
    verifier.prefetch()
    server.behaviour = reply(status=404)
    clock.advance(5000)
    assert refusal(verifier, signer.token()).hint.endswith("HTTP 404")


@pytest.mark.parametrize("url", ["", "keys.example.com"])
def test_unusable_url_is_blamed_on_the_argument_that_gave_it(url):
    with pytest.raises(ConfigurationError, match=r"^jwks_url"):
        Verifier(ISSUER, jwks_url=url)
    for make in (Verifier, RemoteKeys.discover):
        with pytest.raises(ConfigurationError, match=r"^issuer"):
            make(url)
