"""What is sent to an issuer, and what its answer means."""

import base64
import copy
import gc
import json
import pickle
import string
from datetime import UTC, datetime
from urllib.parse import parse_qs

import pytest
from django.test import override_settings

from machine_auth import ConfigurationError, MultiIssuerVerifier, StaticKeys, Verifier
from machine_auth.django import get_verifier
from machine_auth.introspection import ClerkIntrospection, OAuthIntrospection
from machine_auth.revocation import MemoryRevocations
from machine_auth.testing import fake_issuer
from tests.client.test_pasted import around_a_token
from tests.support.apps import BUILDERS, Service
from tests.support.clocks import settle
from tests.support.command import machine_auth
from tests.support.http_server import reply
from tests.support.opaque import SECRET, opaque
from tests.support.tokens import ABSENT, ISSUER, b64, outcome, refusal

ENCRYPTED = b64(b'{"alg":"RSA-OAEP","enc":"A128CBC-HS256"}') + ".key.iv.text.tag"


def test_clerks_answer_gives_the_identity_that_a_jwt_would(clerk, signer, clock):
    own = {"permissions": ["read"], "region": "eu"}
    forged = {"sub": "mch_admin", "iss": "x", "aud": "x", "exp": 9e9, "jti": "x", "nbf": 9e9}
    token = clerk.mint(scopes=["mch_api"], claims=own | forged)
    identity = clerk.verifier().verify(token)
    jwt = signer.token(jti="mt_id", aud=["mch_api"], nbf=ABSENT, exp=clock() + 3600, **own)
    assert identity.to_dict() == signer.verifier(audience="mch_api").verify(jwt).to_dict()
    assert pickle.loads(pickle.dumps(identity)) == identity
    (request,) = clerk.requests
    assert (request.path, request.headers["Authorization"]) == (
        "/v1/m2m_tokens/verify",
        f"Bearer {SECRET}",
    )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"revoked": True}, "revoked"),
        ({"expired": True}, "expired"),
        ({"claims": None, "created_at": None}, "ok"),
        ({"subject": "user_1"}, "not_a_machine"),
        ({"scopes": [1]}, "invalid_claim"),
        *(
            (changes, "introspection_unavailable")
            for changes in (
                *({name: ABSENT} for name in ("id", "subject", "revoked", "expired")),
                {"revoked": "false"},
                {"expiration": "soon"},
                {"expiration": 10**400},
                {"expiration": True},
                {"created_at": True},
            )
        ),
    ],
)
def test_clerks_200(clerk, changes, expected):
    assert outcome(clerk.verifier(), clerk.mint(**changes)) == expected


@pytest.mark.parametrize("claims", [["read"], [["permissions", ["read"]]], "read", 7, True, []])
def test_clerks_claims_that_are_not_an_object_give_the_machine_none(clerk, claims):
    machine = clerk.verifier().verify(clerk.mint(claims=claims))
    assert (machine.machine_id, machine.claims, machine.permissions) == ("mch_cron", {}, set())


@around_a_token
def test_clerks_secret_is_read_as_it_was_pasted(clerk, paste):
    clerk.verifier(clerk.introspection(paste(SECRET))).verify(clerk.mint())
    assert clerk.requests[0].headers["Authorization"] == f"Bearer {SECRET}"


@pytest.mark.parametrize(
    ("fault", "is_suspected"),
    [
        (reply(status=401), True),
        (reply({"error": "invalid_client"}, 400), True),
        (reply(status=500), False),
    ],
)
def test_odd_client_secret_is_sent_as_it_is_and_suspected_if_refused(oauth, fault, is_suspected):
    oauth.fault = fault
    introspection = OAuthIntrospection(
        '"api"', '"hunter2"', url=oauth.url, auth_method="client_secret_post"
    )
    hint = refusal(oauth.verifier(copy.deepcopy(introspection)), opaque("a")).hint
    assert oauth.requests[0].body.endswith(b"client_id=api&client_secret=%22hunter2%22")
    assert ("ends with a quote" in hint, "hunter2" in hint) == (is_suspected, False)


@pytest.mark.parametrize(
    ("status", "code", "expected"),
    [
        (404, "resource_not_found", "inactive_token"),
        (400, "m2m_token_revoked", "revoked"),
        (400, "m2m_token_expired", "expired"),
        (401, "authentication_invalid", "introspection_unavailable"),
    ],
)
def test_clerks_errors(clerk, status, code, expected):
    clerk.fault = reply({"errors": [{"code": code}]}, status)
    assert outcome(clerk.verifier(), opaque("a")) == expected


@pytest.mark.parametrize(
    ("secret", "audience", "expected"),
    [
        ("ak_1", None, "ok"),
        ("ak_1", "mch_other", "wrong_audience"),
        ("sk_1", None, "wrong_audience"),
        ("sk_1", "mch_other", "wrong_audience"),
        ("sk_1", "mch_api", "ok"),
    ],
)
def test_audience_is_optional_only_with_a_machine_secret(clerk, signer, secret, audience, expected):
    keys = {"jwks_url": None, "keys": StaticKeys(signer.jwk())}
    verifier = clerk.verifier(clerk.introspection(secret), audience=audience, **keys)
    assert outcome(verifier, clerk.mint(scopes=["mch_api"])) == expected
    assert outcome(verifier, signer.token(aud="mch_elsewhere")) == "wrong_audience"


def test_clerk_is_sent_only_its_own_kind_of_token(clerk):
    verifier, body = clerk.verifier(), "a" * 32
    others = [f"{prefix}{body}" for prefix in ("ak_", "sk_", "oat_", "ghp_", "MT_", "")]
    others += [
        "mt_",
        "mt_short",
        "mt_" + "a" * 300,
        f"mt_{body}.a.b",
        f'mt_{body}"',
        f"mt_{body}\n",
    ]
    assert {outcome(verifier, token) for token in others} == {"opaque_token", "malformed_token"}
    assert {outcome(verifier, prefix + body) for prefix in ("mt_", "m2m_")} == {"inactive_token"}
    assert clerk.asked == ["mt_" + body, "m2m_" + body]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"active": False}, "inactive_token"),
        *(({"active": value}, "introspection_unavailable") for value in (ABSENT, "true", 1, None)),
        ({"iss": ISSUER, "token_type": "Bearer"}, "ok"),
        ({"token_type": "access_token", "token_use": "access_token"}, "ok"),
        ({"iss": ISSUER + "/"}, "wrong_issuer"),
        ({"token_type": "refresh_token"}, "inactive_token"),
        ({"token_type": "Bearer", "token_use": "refresh_token"}, "inactive_token"),
        *(({"typ": kind}, "inactive_token") for kind in ("Refresh", "Offline", "ID")),
        ({"aud": "another"}, "wrong_audience"),
        ({"exp": "never"}, "invalid_claim"),
        ({"token_type": "DPoP", "cnf": None}, "invalid_claim"),
        ({"token_type": "DPoP"}, "invalid_claim"),
        ({"cnf": {"jkt": "thumbprint"}}, "invalid_claim"),
        ({"sub": ABSENT, "client_id": "mch_client"}, "ok"),
    ],
)
def test_rfc_7662_answer(oauth, changes, expected):
    assert outcome(oauth.verifier(subject_fallback="client_id"), oauth.mint(**changes)) == expected


@pytest.mark.parametrize(
    ("error", "expected"),
    [("unsupported_token_type", "not accept"), ("invalid_client", "our own credentials")],
)
def test_rfc_7662_error(oauth, error, expected):
    oauth.fault = reply({"error": error}, 400)
    refused = refusal(oauth.verifier(), opaque("a"))
    assert expected in refused.description + refused.hint


def test_null_member_counts_as_absent(oauth):
    names = ("iss", "exp", "iat", "nbf", "aud", "jti", "scope", "cnf", "username", "token_type")
    with_nulls = oauth.mint("a", **dict.fromkeys(names))
    without = oauth.mint("b", **dict.fromkeys(names, ABSENT))
    verifier = oauth.verifier()
    assert verifier.verify(with_nulls).claims == verifier.verify(without).claims
    assert outcome(oauth.verifier(max_lifetime=86_400), with_nulls) == "lifetime_too_long"
    assert outcome(oauth.verifier(audience="api"), with_nulls) == "wrong_audience"


@pytest.mark.parametrize("status", [400, 401])
@pytest.mark.parametrize("error", [None, "invalid_token", "token_inactive"])
def test_inactive_token_with_an_error_status_keeps_no_other_token_out(oauth, status, error):
    verifier = oauth.verifier()
    oauth.fault = reply({"active": False, "error": error}, status)
    assert outcome(verifier, opaque("dead")) == "inactive_token"
    oauth.fault = None
    assert outcome(verifier, oauth.mint()) == "ok"
    assert verifier.stats().introspection.failures == 0


def test_accepted_token_that_turns_inactive_with_a_401_is_not_served_as_in_an_outage(oauth, clock):
    verifier, token = oauth.verifier(), oauth.mint()
    verifier.verify(token)
    oauth.fault = reply({"active": False}, 401)
    clock.advance(30)
    assert outcome(verifier, token) == "inactive_token"


@pytest.mark.parametrize(
    ("status", "body", "hint"),
    [
        (200, {"active": False, "error": "invalid_client"}, "our own credentials"),
        (400, {"active": False, "error": "unauthorized_client"}, "our own credentials"),
        (401, {"active": False, "error": "invalid_client"}, "our own credentials"),
        (401, {"active": None}, "our own credentials"),
        (401, {"active": True, "sub": "mch_cron"}, "our own credentials"),
        (403, {"active": False}, "our own credentials"),
        (400, {"active": 0}, "not an answer"),
        (429, {"active": False}, "rate-limiting"),
        (500, {"active": False}, "is failing"),
    ],
)
def test_failure_stays_a_503_whatever_it_says_of_the_token(oauth, status, body, hint):
    oauth.fault = reply(body, status)
    refused = refusal(oauth.verifier(), opaque("a"))
    assert refused.code == "introspection_unavailable"
    assert hint in refused.hint


def test_credentials_are_form_encoded(oauth):
    for method in ("client_secret_basic", "client_secret_post"):
        introspection = OAuthIntrospection("a:b", "1% é+", url=oauth.url, auth_method=method)
        oauth.verifier(introspection).verify(oauth.mint())
    basic, post = oauth.requests
    assert base64.b64decode(basic.headers["Authorization"][6:]) == b"a%3Ab:1%25+%C3%A9%2B"
    fields = {"token": [opaque("a")], "token_type_hint": ["access_token"]}
    assert parse_qs(basic.body.decode()) == fields
    assert parse_qs(post.body.decode()) == fields | {
        "client_id": ["a:b"],
        "client_secret": ["1% é+"],
    }
    assert post.headers["Authorization"] is None


def test_endpoint_is_discovered_without_our_secret_and_again_after_a_failure(oauth, server, clock):
    first, second = "/.well-known/openid-configuration", "/.well-known/oauth-authorization-server"
    server.routes = {first: reply({"issuer": server.url})}
    verifier = oauth.verifier(OAuthIntrospection("api", SECRET), issuer=server.url)
    assert "has no introspection_endpoint" in refusal(verifier, oauth.mint()).hint
    settle()  # The test for an outage looks for the endpoint too.
    for url, expected in [(server.url + "/gone", "introspection_unavailable"), (oauth.url, "ok")]:
        server.routes[second] = reply({"issuer": server.url, "introspection_endpoint": url})
        clock.advance(2)
        assert outcome(verifier, oauth.mint()) == expected
    lookups = [each for each in server.requests if each.command == "GET"]
    assert outcome(verifier, oauth.mint("b")) == "ok"
    assert [each.headers["Authorization"] for each in lookups] == [None] * 8
    assert len(server.requests) == 9


def test_jwt_is_verified_here_and_never_sent(issuer, signer):
    verifier = issuer.verifier(jwks_url=None, keys=StaticKeys(signer.jwk()))
    spaced = signer.sign(b" \n" + json.dumps(signer.header()).encode(), signer.claims())
    good = signer.token()
    padded = ".".join(part + "=" * (-len(part) % 4) for part in good.split("."))
    spoiled = [signer.token(iss="elsewhere"), good[:-1], padded, good + "!", good + ".a.b"]
    wrapped = [f'"{good}"', f"<{good}>", f"token={good}", f"Bearer:{good}", f"{ENCRYPTED},{good}"]
    wrapped.append(f'"{good}".a.b')  # It has five parts, as an encrypted token does.
    for each in (verifier, MultiIssuerVerifier(verifier)):
        assert [outcome(each, token) for token in (good, spaced)] == ["ok", "ok"]
        assert "ok" not in {outcome(each, token) for token in spoiled + wrapped}
    assert issuer.requests == []


@pytest.mark.parametrize(
    "padding", ["!a." * 2000, *("!eyAAAAAA.." * count for count in (31, 32, 33, 600))], ids=len
)
def test_jwt_is_not_sent_however_many_possible_headers_come_before_it(oauth, signer, padding):
    verifier = oauth.verifier(max_token_size=8192)
    for jwt in (signer.token(), b64(b'{"":0}') + ".b.c"):
        assert outcome(verifier, f"{padding}!{jwt}") == "malformed_token"
    assert oauth.requests == []


def test_token_with_more_than_32_possible_jwt_headers_is_not_sent(oauth):
    short_parts, at_limit, past_limit = "!a." * 2730, "!eyAAAAAA.." * 32, "!eyAAAAAA.." * 33
    verifier = oauth.verifier(max_token_size=8192)
    results = [outcome(verifier, token) for token in (short_parts, at_limit, past_limit)]
    assert results == ["inactive_token", "inactive_token", "malformed_token"]
    assert oauth.asked == [short_parts, at_limit]


def test_oauth_sends_what_may_be_a_token_or_only_its_prefixes(oauth):
    tokens = [
        "ory_at_a.b",
        "ya29.a0.b-c",
        "a~b.c.d",
        "YQ+/==",
        "a b",
        "a\tb",
        "a\x7f",
        "é",
        "a" * 8193,
        "",
    ]
    for options in ({}, {"token_prefixes": ["ory_at_"]}):
        verifier = oauth.verifier(oauth.introspection(**options))
        assert "ok" not in {outcome(verifier, token) for token in tokens}
    assert oauth.asked == [*tokens[:4], "ory_at_a.b"]


@pytest.mark.parametrize("adapter", BUILDERS)
def test_token_of_any_shape_reaches_its_issuer_unchanged(oauth, adapter):
    tokens = [
        ENCRYPTED,
        b64(b'{"alg":"dir","enc":"A256GCM"}') + f"..aXY.{'A' * 6000}.dGFn",
        b64(b"{random bytes") + ".b.c",
        "a.b.c.d.e",
        string.punctuation.replace(",", ""),
    ]
    oauth.live = {token: {} for token in tokens}
    service = Service(adapter)
    with service.stack:
        service.start(MultiIssuerVerifier(Verifier("https://b.test"), oauth.verifier()))
        for token in tokens:
            assert service.request("/", f"Bearer {token}").summary == (200, "mch_cron")
    assert oauth.asked == tokens


@pytest.mark.parametrize("adapter", BUILDERS)
def test_token_with_a_comma_is_refused_in_a_header_but_not_by_verify(oauth, adapter):
    oauth.live["a,b"] = {}
    verifier, service = oauth.verifier(), Service(adapter)
    with service.stack:
        service.start(verifier)
        assert service.request("/", "Bearer a,b").summary == (400, "malformed_header")
    assert oauth.asked == []
    assert outcome(verifier, "a,b") == "ok"


def test_token_without_an_expiry(issuer):
    token, revocations = issuer.mint(jti="mt_id", **issuer.expiring(None)), MemoryRevocations()
    verifier = issuer.verifier(revocations=revocations)
    identity = verifier.verify(token)
    assert identity.expires_at == datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
    assert outcome(issuer.verifier(max_lifetime=86_400), token) == "lifetime_too_long"
    revocations.revoke_token(identity.token_id, expires_at=identity.expires_at)
    assert outcome(verifier, token) == "revoked"


def test_grants_and_check_apply_to_every_request(issuer):
    answers = iter([True, False, True])
    verifier = issuer.verifier(grants={"mch_cron": "write"}, check=lambda _: next(answers))
    assert verifier.verify(issuer.mint()).permissions == set()
    assert [outcome(verifier, opaque("a")) for _ in range(2)] == ["not_a_machine", "ok"]


def test_each_token_goes_to_one_issuer(clerk, oauth):
    partner = oauth.verifier(oauth.introspection(token_prefixes="ory_"), issuer="https://b.test")
    multi = MultiIssuerVerifier(partner, clerk.verifier(), Verifier("https://c.test"))
    oauth.live["ory_1"] = {}
    for _ in range(2):
        assert [multi.verify(each).issuer for each in (clerk.mint(), "ory_1")] == [
            ISSUER,
            "https://b.test",
        ]
    assert outcome(multi, "neither") == "malformed_token"
    assert (clerk.asked, oauth.asked) == ([opaque("a")], ["ory_1"])
    assert multi.stats().introspection.fetches == 2


@pytest.mark.parametrize("prefixes", [None, "m", "mt_", ["ory_", "m2m_live"]])
def test_members_whose_prefixes_could_overlap_are_refused(clerk, oauth, prefixes):
    other = oauth.verifier(oauth.introspection(token_prefixes=prefixes), issuer="https://b.test")
    with pytest.raises(ConfigurationError, match="token_prefixes"):
        MultiIssuerVerifier(clerk.verifier(), other)


def test_within_fake_issuer_nothing_is_sent(issuer):
    verifier = issuer.verifier()
    verifier.verify(issuer.mint())
    with fake_issuer(verifier) as fake:
        tokens = [fake.create_token(), opaque("a"), issuer.mint("b")]
        assert [outcome(verifier, each) for each in tokens] == ["ok", *["opaque_token"] * 2]
    assert (outcome(verifier, opaque("a")), issuer.asked) == ("ok", [opaque("a")])


def test_token_is_not_kept_once_it_has_been_answered(issuer):
    verifier = issuer.verifier()
    for token in (issuer.mint(token=opaque("a"), jti=opaque("a")), opaque("b")):
        outcome(verifier, token)
    settle()
    seen, waiting, found = set(), [verifier], []
    while waiting:
        each = waiting.pop()
        if isinstance(each, str | bytes):
            found += [each] if "0" * 31 in str(each) else []
        elif id(each) not in seen and not isinstance(each, type | type(json) | type(issuer)):
            seen.add(id(each))
            parts = gc.get_referents(each)
            waiting += [part for part in parts if part is not getattr(each, "__globals__", None)]
    assert (found, len(seen) > 100) == ([], True)


@pytest.mark.parametrize("adapter", BUILDERS)
def test_through_every_adapter(clerk, adapter):
    service = Service(adapter)
    with service.stack:
        service.start(clerk.verifier())
        assert service.request("/", f"Bearer {clerk.mint()}").summary == (200, "mch_cron")
        refused = service.request("/", f"Bearer {opaque('b')}")
        assert refused.summary == (401, "inactive_token")
        assert "invalid_token" in refused.headers["WWW-Authenticate"]
        clerk.fault = reply(status=429, Retry_After=7)
        later = service.request("/", f"Bearer {opaque('c')}")
        assert (*later.summary, later.headers["Retry-After"]) == (
            503,
            "introspection_unavailable",
            "7",
        )


def test_django_setting(clerk, clock):
    config = {"ISSUER": ISSUER, "INTROSPECTION": clerk.introspection(), "CLOCK": clock}
    with override_settings(MACHINE_AUTH=config):
        assert outcome(get_verifier(), clerk.mint()) == "ok"


def test_environment_must_ask_for_it_and_the_command_follows(clerk, monkeypatch):
    variables = {"MACHINE_AUTH_ISSUER": ISSUER, "CLERK_API_URL": clerk.url + "/v1/"}
    for name, value in (variables | {"CLERK_SECRET_KEY": "sk_1"}).items():
        monkeypatch.setenv(name, value)
    token = clerk.mint(expiration=None, created_at=None)
    verifier = Verifier.from_env()
    assert "MACHINE_AUTH_INTROSPECTION" in refusal(verifier, token).hint
    assert (verifier.stats().introspection, clerk.asked) == (None, [])
    monkeypatch.setenv("MACHINE_AUTH_INTROSPECTION", "clerk")
    assert 'sub: "mch_cron"' in machine_auth("verify", token).out
    monkeypatch.setenv("CLERK_MACHINE_SECRET_KEY", "ak_1")
    assert machine_auth("verify", opaque("b")).code == 1
    clerk.fault = reply(status=500)
    assert machine_auth("verify", token).code == 3
    secrets = [each.headers["Authorization"] for each in clerk.requests]
    assert secrets[0] != secrets[1] == "Bearer ak_1"
    monkeypatch.setenv("MACHINE_AUTH_INTROSPECTION", "yes")
    with pytest.raises(ConfigurationError, match="must be clerk"):
        Verifier.from_env()


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (ClerkIntrospection, "CLERK_MACHINE_SECRET_KEY"),
        (lambda: ClerkIntrospection("hunter2"), "ak_ or sk_"),
        (lambda: ClerkIntrospection("ak_hunter2\r\nX: y"), "ak_ or sk_"),
        (lambda: ClerkIntrospection("ak_1", api_url="http://clerk.test"), "plain http"),
        (lambda: ClerkIntrospection("ak_1", ttl=0), "ttl"),
        (lambda: ClerkIntrospection("ak_1", max_stale=-1), "max_stale"),
        (lambda: ClerkIntrospection("ak_1", unknown_per_second=0), "unknown_per_second"),
        (lambda: OAuthIntrospection("a", None), "client_secret"),
        (lambda: OAuthIntrospection("a", "b", url="http://issuer.test"), "plain http"),
        (lambda: OAuthIntrospection("a", "b", auth_method="none"), "auth_method"),
        (lambda: OAuthIntrospection("a", "b", token_prefixes=[]), "token_prefixes"),
        (lambda: Verifier(ISSUER, introspection="clerk"), "ClerkIntrospection"),
        (
            lambda: Verifier("urn:a", jwks_url=ISSUER, introspection=OAuthIntrospection("a", "b")),
            "without url",
        ),
        (
            lambda: [
                Verifier(issuer, introspection=shared)
                for shared in [ClerkIntrospection("ak_1")]
                for issuer in (ISSUER, "https://b.test")
            ],
            "belongs to",
        ),
    ],
)
def test_unusable_option_is_named(build, named):
    with pytest.raises(ConfigurationError, match=named) as caught:
        build()
    assert "hunter2" not in str(caught.value)
