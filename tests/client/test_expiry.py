"""A JWT is not used past its own exp, whatever expires_in says and whatever our clock shows."""

import contextlib
import copy
import email.utils
import itertools
import json
import pickle
import time

import httpx
import pytest

from machine_auth.client import ClientCredentials, MachineTokenAuth, Token, TokenRequestError
from tests.support.clocks import settle
from tests.support.http_server import reply
from tests.support.tokens import ISSUER, b64

LIFE = 600
SKEWS = [0, -5000, -300, 300, 540, 600, 5000]


class Endpoint:
    """A token endpoint in this process. Its clock is the true one, and ours is `skew` ahead.

    kept_age: if set, each token is kept until it expires, and the first is already this old.
    date: "live", "repeated" with the token, or None. An "aged" reply repeats it and has an Age
        header, as from an HTTP cache. Some caches send both a live Date and an Age.
    """

    def __init__(self, clock, *, skew=0, kept_age=None, date="live", expires_in=LIFE, has_iat=True):
        self.clock, self.skew, self.date = clock, skew, date
        self.expires_in, self.has_iat, self.keeps = expires_in, has_iat, kept_age is not None
        self.expiries, self.calls, self.is_stuck = {}, 0, False
        self.mint(self.now() - (kept_age or 0))

    def now(self):
        return self.clock() - self.skew

    def mint(self, issued_at):
        claims = {"exp": issued_at + LIFE, "jti": len(self.expiries)}
        if self.has_iat:
            claims["iat"] = issued_at
        self.token, self.issued_at = f"e30.{b64(json.dumps(claims).encode())}.AAAA", issued_at
        self.expiries[self.token] = claims["exp"]

    def answer(self, request):
        self.calls += 1
        if not (self.is_stuck or (self.keeps and self.now() < self.expiries[self.token] - 5)):
            self.mint(self.now())
        headers = {}
        if self.date is not None:
            sent_at = self.now() if "live" in self.date else self.issued_at
            headers["Date"] = email.utils.formatdate(sent_at, usegmt=True)
            if "aged" in self.date:
                headers["Age"] = str(self.now() - self.issued_at)
        body = {"access_token": self.token, "expires_in": self.expires_in}
        body["token_type"] = "DPoP" if "DPoP" in request.headers else "Bearer"
        return httpx.Response(200, json=body, headers=headers)

    def source(self, **options):
        client = httpx.Client(transport=httpx.MockTransport(self.answer))
        return ClientCredentials("cron", "secret", token_url=ISSUER, client=client, **options)

    def assert_every_token_is_live(self, source=None):
        auth = MachineTokenAuth(source or self.source())
        for _ in range(3 * LIFE // 7):
            assert self.expiries[auth.token()] > self.now()
            settle()
            self.clock.advance(7)


@pytest.mark.parametrize("has_iat", [True, False])
@pytest.mark.parametrize("date", ["live", "repeated", "aged", None])
@pytest.mark.parametrize("kept_age", [0, 400, LIFE - 6])
def test_gateway_repeats_a_reply_with_its_first_expires_in(clock, kept_age, date, has_iat):
    endpoint = Endpoint(clock, kept_age=kept_age, date=date, has_iat=has_iat)
    endpoint.assert_every_token_is_live()
    assert endpoint.calls <= 16


@pytest.mark.parametrize(
    ("skew", "date"),
    [
        *((skew, date) for skew in SKEWS for date in ("live", "live and aged")),
        *((skew, "aged") for skew in (-5000, -300, 5000)),
    ],
)
def test_gateway_that_tells_the_time_makes_up_for_our_clock(clock, skew, date):
    endpoint = Endpoint(clock, skew=skew, kept_age=20, date=date)
    endpoint.assert_every_token_is_live()
    assert endpoint.calls <= 16


@pytest.mark.parametrize("expires_in", [LIFE, LIFE * 1000, str(LIFE * 1000)])
@pytest.mark.parametrize(("date", "has_iat"), [("live", True), (None, True), ("live", False)])
@pytest.mark.parametrize("skew", SKEWS)
def test_issuer_that_mints_is_asked_at_a_sane_rate(clock, skew, date, has_iat, expires_in):
    endpoint = Endpoint(clock, skew=skew, date=date, expires_in=expires_in, has_iat=has_iat)
    endpoint.assert_every_token_is_live()
    assert endpoint.calls <= 9


@pytest.mark.parametrize(("age", "left"), [("40", 60), ("9" * 400, 0), ("-5", 100), ("old", 100)])
def test_age_of_a_cached_reply_counts_for_an_opaque_token_too(server, age, left):
    server.behaviour = reply({"access_token": "opaque", "expires_in": 100}, Age=age)
    assert ClientCredentials("cron", "secret", token_url=server.url)().expires_in == left


def test_jwt_without_iat_or_date_goes_by_expires_in_if_our_clock_is_far_ahead(clock):
    endpoint = Endpoint(clock, skew=5000, date=None, has_iat=False)
    endpoint.assert_every_token_is_live()
    assert endpoint.calls <= 9


@pytest.mark.parametrize("date", ["live", "repeated", "aged", None])
def test_gateway_that_goes_on_after_exp_is_an_error(clock, date):
    endpoint = Endpoint(clock, kept_age=LIFE - 5, date=date)
    endpoint.is_stuck = True
    auth = MachineTokenAuth(endpoint.source())
    assert auth.token() == endpoint.token
    for seconds in (5, 60, LIFE):
        clock.advance(seconds)
        with pytest.raises(TokenRequestError, match="has expired"):
            auth.token()


def test_bound_token_and_a_users_own_token_end_at_exp_too(clock):
    endpoint = Endpoint(clock, kept_age=400)
    endpoint.assert_every_token_is_live(endpoint.source(dpop=True))
    source = endpoint.source()
    endpoint.assert_every_token_is_live(lambda: Token(str(source()), LIFE * 1000))


@pytest.mark.parametrize("kept_age", [None, 0])
def test_expires_in_that_is_sooner_than_exp_still_counts(clock, kept_age):
    endpoint = Endpoint(clock, kept_age=kept_age, expires_in=60)
    auth = MachineTokenAuth(endpoint.source())
    for calls in (1, 2, 3):
        assert (auth.token(), endpoint.calls) == (endpoint.token, calls)
        clock.advance(60)


def test_token_from_the_source_has_at_most_its_own_lifetime_and_copies_as_a_token(clock):
    token = Endpoint(clock, expires_in=LIFE * 1000).source()()
    assert token.expires_in == LIFE
    for copied in (copy.copy(token), pickle.loads(pickle.dumps(token))):
        assert (type(copied), copied, copied.expires_in) == (Token, token, LIFE)


def test_jwt_without_exp_goes_by_expires_in_alone(clock):
    tokens = iter(f"e30.e30.{signature}" for signature in ("AAAA", "BBBB"))
    auth = MachineTokenAuth(lambda: Token(next(tokens), 60))
    assert auth.token() == auth.token() == "e30.e30.AAAA"
    clock.advance(60)
    assert auth.token() == "e30.e30.BBBB"


@pytest.mark.parametrize("skew", [0, 300, 5000])
def test_gateway_with_two_caches_is_not_taken_for_an_issuer_that_mints(clock, skew):
    first, second = (Endpoint(clock, skew=skew, kept_age=LIFE - 100) for _ in range(2))
    second.mint(second.issued_at)  # so that it has another jti
    turns = itertools.cycle([first, second])
    transport = httpx.MockTransport(lambda request: next(turns).answer(request))
    client = httpx.Client(transport=transport)
    auth = MachineTokenAuth(ClientCredentials("cron", "secret", token_url=ISSUER, client=client))
    for _ in range(110):
        token = auth.token()
        settle()
        assert (first.expiries | second.expiries)[token] > first.now()
        clock.advance(1)


@pytest.mark.parametrize("has_iat", [True, False])
@pytest.mark.parametrize("skew", SKEWS)
def test_expires_in_that_counts_down_makes_up_for_our_clock(clock, skew, has_iat):
    endpoint = Endpoint(clock, skew=skew, kept_age=20, date=None, has_iat=has_iat)
    source = endpoint.source()

    def from_an_sdks_cache():
        token = str(source())
        return Token(token, endpoint.expiries[token] - endpoint.now())

    auth = MachineTokenAuth(from_an_sdks_cache)
    with contextlib.suppress(TokenRequestError):  # One answer alone might be a gateway's old one.
        auth.token()
    for _ in range(70):
        clock.advance(7)
        assert endpoint.expiries[auth.token()] > endpoint.now()
        settle()
    assert endpoint.calls <= 16


@pytest.mark.parametrize("per_second", [1000, 1])
def test_countdown_from_milliseconds_does_not_overrule_our_clock(clock, per_second):
    token = Endpoint(clock, kept_age=LIFE + 1).token
    auth = MachineTokenAuth(lambda: Token(token, LIFE * 1000 - clock.elapsed * per_second))
    for _ in range(3):
        with pytest.raises(TokenRequestError, match="has expired"):
            auth.token()
        clock.advance(40)


def test_iat_in_milliseconds_is_ignored(server):
    claims = {"iat": int(time.time() * 1000), "exp": int(time.time()) + LIFE}
    token = f"e30.{b64(json.dumps(claims).encode())}.AAAA"
    server.behaviour = reply({"access_token": token, "expires_in": LIFE})
    assert MachineTokenAuth(ClientCredentials("cron", "s", token_url=server.url)).token() == token


def test_age_is_not_taken_off_a_lifetime_that_counts_from_now(server):
    source = ClientCredentials("cron", "secret", token_url=server.url)
    token = f"e30.{b64(json.dumps({'exp': time.time() + 200}).encode())}.AAAA"
    server.behaviour = reply({"access_token": token}, Age="400")
    assert 100 < source().expires_in <= 200
    server.behaviour = reply({"access_token": "opaque"}, Age="400")
    assert source().expires_in == 300
