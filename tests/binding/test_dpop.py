"""RFC 9449 sections 4.3 and 7, on both sides of each boundary."""

import re

import pytest
from django.test import Client, override_settings
from hypothesis import given, settings
from hypothesis import strategies as st
from rest_framework.response import Response
from rest_framework.views import APIView
from starlette.responses import Response as PlainResponse
from starlette.testclient import TestClient, WebSocketDenialResponse
from starlette.websockets import WebSocket

from machine_auth import (
    ConfigurationError,
    MultiIssuerVerifier,
    Rule,
    StaticKeys,
    Verifier,
    asgi,
    wsgi,
)
from machine_auth.binding import ClientCertificate, DPoP
from machine_auth.django.drf import MachineAuthentication
from machine_auth.testing import fake_issuer
from tests.support.apps import DJANGO_MIDDLEWARE, Service, urlconf
from tests.support.calling import messages_from, scope_for
from tests.support.clocks import Clock
from tests.support.opaque import OpaqueIssuer
from tests.support.proofs import BASE, Holder, hash_of
from tests.support.tokens import ABSENT, Signer, b64, outcome

OK, INVALID, REPLAYED = (200, "mch_cron"), (401, "invalid_proof"), (401, "replayed_proof")
WRONG = (401, "wrong_binding")
ALGS = 'algs="ES256 ES384 ES512 Ed25519 EdDSA RS256 RS384 RS512 PS256 PS384 PS512"'
NOW = Clock().now


def send(service, token, *proofs, path="/whoami", scheme="DPoP", **options):
    headers = [("DPoP", proof) for proof in proofs]
    return service.request(path, f"{scheme} {token}", headers=headers, **options)


@pytest.mark.parametrize("prefix", ["", "/mounted"])
def test_bound_token_passes_only_with_a_new_proof_of_its_key(
    service, signer, holder, token, prefix
):
    service.start(signer.verifier(), binding=DPoP(BASE + prefix))
    url, thief = f"{BASE}{prefix}/whoami", Holder(signer.clock, "thief")
    proof = holder.proof(token, htu=url)
    in_dpop, in_bearer = f'DPoP error="%s", {ALGS}, Bearer', f'Bearer error="%s", DPoP {ALGS}'
    bad_proof = in_dpop % "invalid_dpop_proof"
    for scheme, proofs, expected, challenge in [
        ("dpop", [proof], OK, None),
        ("DPoP", [proof], REPLAYED, bad_proof),
        ("DPoP", [], INVALID, bad_proof),
        ("DPoP", [holder.proof("another token", htu=url)], INVALID, bad_proof),
        ("DPoP", [holder.proof(token, htu=url) for _ in range(2)], INVALID, bad_proof),
        ("DPoP", [thief.proof(token, htu=url)], WRONG, in_dpop % "invalid_token"),
        ("Bearer", [], WRONG, in_bearer % "invalid_token"),
        ("Bearer", [holder.proof(token, htu=url)], WRONG, in_bearer % "invalid_token"),
        ("Basic", [], (401, "missing_token"), f"Bearer, DPoP {ALGS}"),
        *(
            (extra + "DPoP", [proof], (401, "missing_token"), f"Bearer, DPoP {ALGS}")
            for extra in "X\xa0"
        ),
        ("DPoP a,", [], (400, "malformed_header"), in_dpop % "invalid_request"),
        ("DPoP", [holder.proof(token, htu=url)], OK, None),
    ]:
        answer = send(service, token, *proofs, scheme=scheme, prefix=prefix)
        assert answer.summary == expected
        assert answer.headers.getlist("WWW-Authenticate") == ([challenge] if challenge else [])
    assert len(service.reached) == 2


def test_method_and_path_are_the_requests_and_the_host_is_never(service, signer, holder, token):
    service.start(signer.verifier(), binding=DPoP(BASE), exclude="/health")
    proof = holder.proof(token, htm="POST", htu=BASE + "/caf%C3%A9")
    assert send(service, token, proof, path="/café").summary == INVALID
    assert send(service, token, proof, method="POST").summary == INVALID
    assert send(service, token, proof, path="/café", method="POST").summary == OK
    forwarded = [(name, "evil.test") for name in ("Host", "X-Forwarded-Host")]
    forwarded += [("DPoP", holder.proof(token, htu="http://evil.test/whoami"))]
    assert service.request("/whoami", f"DPoP {token}", headers=forwarded).summary == INVALID
    assert send(service, token, path="/health").summary == (200, None)


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        *(
            ({name: value}, INVALID)
            for name in ("jti", "htm", "htu", "iat", "ath")
            for value in (ABSENT, None, "", ["GET"])
        ),
        ({"htm": "get"}, INVALID),
        ({"iat": NOW - 60}, OK),
        ({"iat": NOW - 60.1}, INVALID),
        ({"iat": NOW + 5}, OK),
        ({"iat": NOW + 5.1}, INVALID),
        ({"ath": hash_of("another token")}, INVALID),
        ({"nonce": "we issue none", "extra": [1]}, OK),
        ({"padding": "x" * 5500}, OK),
        ({"padding": "x" * 6000}, INVALID),
    ],
    ids=lambda value: re.sub("0x.*", "", str(value))[:30],
)
def test_claims(plain, signer, holder, token, claims, expected):
    plain.start(signer.verifier(), binding=DPoP(BASE))
    assert send(plain, token, holder.proof(token, **claims)).summary == expected


@pytest.mark.parametrize(
    ("base", "path", "htu", "expected"),
    [
        (BASE, "/a/b/~x", BASE + "/a%2fb/%7Ex", OK),
        (BASE, "/a", "HTTPS://JOBS.example.com:443/a?q=1#f", OK),
        (BASE, "/a/", BASE + "/x/.././a/b/..", OK),
        (BASE, "/a/c/", BASE + "/a/b/../c/.", OK),
        *((BASE, path, BASE + "/a/b/../c/.", INVALID) for path in ("/c/", "/a/c", "/a/b/c/")),
        (BASE, "/x/../a", BASE + "/x/../a", OK),
        (BASE + "/", "/", BASE, OK),
        (BASE + "/api", "/", BASE + "/api", OK),
        (BASE + "/api", "/a", BASE + "/api", INVALID),
        (BASE + "/api", "/a", BASE + ":443/api/a", OK),
        (BASE + ":8443/é/", "/a", BASE + ":8443/%C3%A9/a", OK),
        ("http://[::1]:80", "/a", "http://[::1]/a", OK),
        (BASE, "/x/../a", BASE + "/a", INVALID),
        (BASE + "/api", "/a", BASE + "/a", INVALID),
        *(
            (BASE, "/a", htu, INVALID)
            for htu in (
                *(
                    BASE + rest
                    for rest in ("/a/", "/A", "//a", "/a/b", "/", ":8443/a", ":0/a", ":x/a")
                ),
                *(BASE + rest for rest in (".evil.test/a", "@evil.test/a")),
                *(
                    "http://jobs.example.com/a",
                    "http://jobs.example.com:443/a",
                    "https://me@jobs.example.com/a",
                    "/a",
                    "https://[/a",
                ),
            )
        ),
    ],
)
def test_htu(plain, signer, holder, token, base, path, htu, expected):
    plain.start(signer.verifier(), binding=DPoP(base))
    assert send(plain, token, holder.proof(token, htu=htu), path=path).summary == expected


@pytest.mark.parametrize("path", ["", "/", "//nowhere"])
def test_proof_names_the_path_as_it_was_sent_to_a_mounted_app(service, signer, holder, token, path):
    service.start(signer.verifier(), binding=DPoP(f"{BASE}/api"))

    def status_with(htu):
        return send(service, token, holder.proof(token, htu=htu), path=path, prefix="/api").status

    assert status_with(f"{BASE}/api{path}") != 401
    assert status_with(f"{BASE}/api/nowhere") == 401


def test_proof_is_not_held_against_what_some_router_might_make_of_the_path(signer, holder, token):
    app = asgi.MachineAuthMiddleware(PlainResponse(), signer.verifier(), binding=DPoP(BASE))

    def status_with(htu):
        headers = [("Authorization", f"DPoP {token}"), ("DPoP", holder.proof(token, htu=htu))]
        scope = scope_for("/admin/api/jobs", headers, root_path="/api")
        return messages_from(app, scope)[0]["status"]

    assert [status_with(BASE + path) for path in ("/jobs", "/admin/api/jobs")] == [401, 200]


def test_issuer_is_asked_once_about_a_token_that_also_comes_without_a_binding(plain, clock):
    with OpaqueIssuer("clerk", clock) as issuer:
        verifier, token = issuer.verifier(), issuer.mint()
        plain.start(verifier, binding=DPoP(BASE))
        assert send(plain, token, scheme="Bearer").summary == OK
        assert outcome(verifier, token) == "ok"
        assert issuer.asked == [token]


def test_header_and_signature(plain, signer, holder, token, caplog):
    plain.start(signer.verifier(), binding=DPoP(BASE))
    private = holder.signer.algorithm.to_jwk(holder.signer.key, as_dict=True)
    thief = Holder(signer.clock, "thief")
    for proof in (
        *(holder.proof(token, {"typ": typ}) for typ in ("JWT", "at+jwt", ABSENT)),
        *(holder.proof(token, {"alg": alg}) for alg in ("none", "HS256", "ES384", "RS256", ABSENT)),
        holder.proof(token, {"alg": ["ES256"]}),
        *(
            holder.proof(token, {"jwk": jwk})
            for jwk in (ABSENT, "a", private, {"kty": "oct", "k": "a"})
        ),
        holder.proof(token, {"crit": ["b64"]}),
        thief.proof(token, {"jwk": holder.jwk}),
        holder.proof(token).rpartition(".")[0] + ".",
        holder.proof(token).rpartition(".")[0] + "." + b64(bytes(64)),
        *(extra + holder.proof(token) for extra in "X\x0b"),
        *("junk", "é", "mt_" + "a" * 32, token),
    ):
        assert send(plain, token, proof).summary == INVALID
    assert private["d"] not in caplog.text
    assert (
        send(plain, token, holder.proof(token, {"typ": "application/DPoP+JWT", "kid": "a"})).summary
        == OK
    )


@pytest.mark.parametrize(
    ("name", "alg", "expected"),
    [
        *(("holder", alg, OK) for alg in ("RS256", "PS512", "ES512", "EdDSA")),
        ("short", "RS256", INVALID),
    ],
)
def test_key_is_held_to_the_rules_for_an_issuers(plain, signer, name, alg, expected):
    holder = Holder(signer.clock, name, alg)
    token = signer.token(cnf=holder.cnf)
    plain.start(signer.verifier(), binding=DPoP(BASE))
    assert send(plain, token, holder.proof(token)).summary == expected


@pytest.mark.parametrize("required", [False, True])
def test_unbound_or_bad_token(plain, signer, holder, required):
    plain.start(signer.verifier(), binding=DPoP(BASE, required=required))
    unbound, late = signer.token(), signer.token(cnf=holder.cnf, exp=1)
    as_bearer = send(plain, unbound, scheme="Bearer")
    assert as_bearer.summary == ((401, "unbound_token") if required else OK)
    assert send(plain, unbound, holder.proof(unbound)).summary == (401, "unbound_token")
    answer = send(plain, late, holder.proof(late))
    assert answer.summary == (401, "expired")
    assert answer.headers["WWW-Authenticate"].startswith('DPoP error="invalid_token"')
    offered = plain.request("/").headers["WWW-Authenticate"]
    assert offered == (f"DPoP {ALGS}" if required else f"Bearer, DPoP {ALGS}")


def test_only_blanks_may_stand_around_the_scheme_and_token(plain, signer, holder, token):
    plain.start(signer.verifier(), binding=DPoP(BASE))

    def status_with(header):
        return plain.request("/whoami", header, headers=[("DPoP", holder.proof(token))]).status

    assert status_with(f" \tDPoP {token}\t ") == 200
    for extra in "X\x0b":
        assert status_with(f"{extra}DPoP {token}") == 401
        assert status_with(f"DPoP {token}{extra}") == 401


def test_cnf_that_cannot_be_proven_whole_is_refused(plain, signer, holder):
    plain.start(signer.verifier(), binding=DPoP(BASE))
    for cnf in (None, {}, "a", ["jkt"], {"jkt": 1}, {"jwk": {}}, holder.cnf | {"x5t#S256": "a"}):
        token = signer.token(cnf=cnf)
        assert send(plain, token, holder.proof(token)).summary == (401, "invalid_claim")
        assert send(plain, token, scheme="Bearer").summary == (401, "invalid_claim")


def test_member_of_cnf_that_is_no_method_is_ignored_beside_a_proven_one(plain, signer, holder):
    plain.start(signer.verifier(), binding=DPoP(BASE))
    extras = {"kc-jkt-type": "DPoP", "note": {"any": ["json"]}}
    token = signer.token(cnf=holder.cnf | extras)
    assert send(plain, token, holder.proof(token)).summary == (200, "mch_cron")
    assert send(plain, token, scheme="Bearer").summary == (401, "wrong_binding")
    unprovable = [holder.cnf | {name: "a"} for name in ("jku", "jwe", "jwk", "kid", "osc")]
    for cnf in (extras, *unprovable):
        token = signer.token(cnf=cnf)
        assert send(plain, token, holder.proof(token)).summary == (401, "invalid_claim")
        assert send(plain, token, scheme="Bearer").summary == (401, "invalid_claim")


@pytest.mark.parametrize(("required", "wanted"), [(False, "bearer token"), (True, "DPoP-bound")])
def test_missing_token_message_names_a_kind_that_would_pass(service, signer, required, wanted):
    service.start(signer.verifier(), binding=DPoP(BASE, required=required), exclude="/public/*")
    for path in ("/", "/public/strict"):
        assert wanted in service.request(path).json["message"]


def test_rules_apply_after_the_proof_and_name_its_scheme(service, signer, holder, token):
    service.start(signer.verifier(), binding=[DPoP(BASE)], rules=[Rule("/*", permissions="read")])
    answer = send(service, token, holder.proof(token))
    assert answer.summary == (403, "insufficient_permissions")
    assert answer.headers["WWW-Authenticate"].startswith(
        'DPoP error="insufficient_scope", scope="read"'
    )


def test_on_error_and_a_users_own_verify_see_a_bound_request(plain, signer, holder, token):
    tokens, codes = [], []

    class Own(Verifier):
        def verify(self, token):
            tokens.append(token)
            return super().verify(token)

    verifier = Own(signer.issuer, keys=StaticKeys(signer.jwk()), clock=signer.clock)
    plain.start(verifier, binding=DPoP(BASE), on_error=lambda _, error: codes.append(error.code))
    proof = holder.proof(token)
    assert [send(plain, token, proof).summary for _ in range(2)] == [OK, REPLAYED]
    assert (tokens, codes) == ([token, token], ["replayed_proof"])


def test_users_verify_may_answer_for_an_issuer_that_the_middleware_does_not_know(
    plain, signer, holder
):
    partner = Signer("other", issuer="https://partner.test", clock=signer.clock)
    second = partner.verifier()

    class Own(Verifier):
        def verify(self, token):
            return second.verify(token)

    plain.start(Own(signer.issuer, clock=signer.clock), binding=DPoP(BASE))
    token = partner.token(cnf=holder.cnf)
    assert [send(plain, token, *each).summary for each in ([holder.proof(token)], [])] == [
        OK,
        INVALID,
    ]


def test_proof_is_remembered_for_as_long_as_it_could_pass(plain, signer, holder, token, clock):
    plain.start(signer.verifier(), binding=DPoP(BASE, max_age=10))
    proof, other = holder.proof(token, jti="same", iat=clock() + 4.5), Holder(clock, "other")
    assert send(plain, token, proof).summary == OK
    assert send(plain, token, holder.proof(token, jti="same")).summary == REPLAYED
    others_token = signer.token(cnf=other.cnf)
    assert send(plain, others_token, other.proof(others_token, jti="same")).summary == OK
    for seconds, expected in [(14.5, REPLAYED), (1, INVALID)]:
        clock.advance(seconds)
        assert send(plain, token, proof).summary == expected
    assert send(plain, token, holder.proof(token)).summary == OK
    clock.now -= 10
    assert send(plain, token, proof).summary == REPLAYED


def test_forgotten_proof_stays_used_when_the_clock_is_set_back(
    plain, signer, holder, token, clock, monkeypatch
):
    monkeypatch.setattr("machine_auth.binding._replays.MAX_PROOFS", 2)
    plain.start(signer.verifier(), binding=DPoP(BASE))
    proof = holder.proof(token)
    assert send(plain, token, proof).summary == OK
    clock.advance(61)
    assert send(plain, token, holder.proof(token)).summary == OK
    clock.now -= 61
    assert send(plain, token, proof).summary == REPLAYED


def test_proof_is_remembered_at_its_last_instant_and_then_makes_room(
    plain, signer, holder, token, clock, monkeypatch
):
    monkeypatch.setattr("machine_auth.binding._replays.MAX_PROOFS", 2)
    plain.start(signer.verifier(), binding=DPoP(BASE))
    proof = holder.proof(token)
    assert send(plain, token, proof).summary == OK
    clock.advance(60)
    at_the_limit = holder.proof(token, iat=clock() - 60)
    assert [send(plain, token, each).summary for each in (at_the_limit, proof)] == [OK, REPLAYED]
    for _ in range(3):
        clock.advance(61)
        assert send(plain, token, holder.proof(token)).summary == OK


def test_proof_gets_the_leeway_of_its_tokens_issuer(plain, signer, holder, token, clock):
    lenient = Signer("other", issuer="https://partner.test", clock=clock).verifier(leeway=100)
    plain.start(MultiIssuerVerifier(lenient, signer.verifier()), binding=DPoP(BASE))
    assert send(plain, token, holder.proof(token, iat=clock() + 50)).summary == INVALID


def test_full_store_gives_503_and_holds_only_proofs_of_valid_tokens(
    plain, signer, holder, token, clock, monkeypatch
):
    monkeypatch.setattr("machine_auth.binding._replays.MAX_PROOFS", 2)
    plain.start(signer.verifier(), binding=DPoP(BASE))
    forged = Signer("other", clock=clock).token(cnf=holder.cnf)
    for _ in range(3):
        assert send(plain, forged, holder.proof(forged)).status == 401
        assert send(plain, token, holder.proof(token, htm="PUT")).status == 401
    proofs = [holder.proof(token) for _ in range(3)]
    answers = [send(plain, token, proof).summary for proof in (*proofs, proofs[0])]
    assert answers == [OK, OK, (503, "replays_unavailable"), REPLAYED]
    clock.advance(61)
    assert send(plain, token, holder.proof(token)).summary == OK


def test_cached_bound_token_never_passes_without_its_proof(clock):
    class Own(Verifier):
        def verify(self, token):
            return super().verify(token)

    signer, holder, thief = Signer(clock=clock), Holder(clock), Holder(clock, "thief")
    ways = st.sampled_from(
        ["proof", "none", "thief", "replay", "bearer", "verify", "plain", "other"]
    )

    @settings(max_examples=60)
    @given(st.lists(st.tuples(ways, st.booleans(), st.booleans(), st.booleans()), max_size=12))
    def check(steps):
        member = Own(
            signer.issuer,
            keys=StaticKeys(signer.jwk()),
            clock=clock,
            introspection=issuer.introspection(),
        )
        verifiers, dpop, used = [member, MultiIssuerVerifier(member)], DPoP(BASE), {}
        tokens = [signer.token(cnf=holder.cnf), issuer.mint(cnf=holder.cnf)]
        for way, is_opaque, is_multi, is_async in [("proof", 0, 0, 0), ("proof", 1, 1, 1), *steps]:
            token, verifier = tokens[is_opaque], verifiers[is_multi]
            if way == "verify":
                assert outcome(verifier, token) == "invalid_claim"
                continue
            binding = {"plain": None, "other": ClientCertificate()}.get(way, dpop)
            service = Service("asgi" if is_async else "wsgi").start(verifier, binding=binding)
            proof = (
                used[token]
                if way == "replay"
                else (thief if way == "thief" else holder).proof(token)
            )
            scheme = "Bearer" if way in ("bearer", "plain", "other") else "DPoP"
            answer = send(service, token, *[proof] * (way != "none"), scheme=scheme)
            assert (answer.status, len(service.reached)) == (
                (200, 1) if way == "proof" else (401, 0)
            )
            if way == "proof":
                used[token] = proof
        assert member.stats().cached_tokens == 2

    with OpaqueIssuer("oauth", clock) as issuer:
        check()


def test_nested_middlewares_do_not_take_one_request_for_a_replay(plain, signer, holder, token):
    binding = DPoP(BASE)
    plain.start(signer.verifier(), binding=binding)
    plain.app = wsgi.MachineAuthMiddleware(plain.app, signer.verifier(), binding=binding)
    proof = holder.proof(token)
    assert [send(plain, token, proof).summary for _ in range(2)] == [OK, REPLAYED]


@pytest.mark.parametrize("databases", [(None, None), (0, 1), (0, 0)], ids=str)
def test_proof_that_came_through_an_outer_middleware_is_used_up_at_the_inner_one(
    plain, signer, holder, token, valkey, databases
):
    outer, inner = (
        DPoP(BASE, replays=None if number is None else f"redis://127.0.0.1:{valkey.port}/{number}")
        for number in databases
    )
    inner_app = plain.start(signer.verifier(), binding=inner).app
    plain.app = wsgi.MachineAuthMiddleware(inner_app, signer.verifier(), binding=outer)
    proof = holder.proof(token)
    assert send(plain, token, proof).summary == OK
    plain.app = inner_app
    assert send(plain, token, proof).summary == REPLAYED


@pytest.mark.parametrize("scheme", ["https", "wss"])
def test_websocket_handshake(signer, holder, token, scheme):
    async def app(scope, receive, send):
        websocket = WebSocket(scope, receive, send)
        await websocket.accept()
        await websocket.send_text(asgi.get_identity(scope).machine_id)

    client = TestClient(asgi.MachineAuthMiddleware(app, signer.verifier(), binding=DPoP(BASE)))
    proof = holder.proof(token, htu=f"{scheme}://jobs.example.com/feed")
    headers = {"Authorization": f"DPoP {token}", "DPoP": proof}
    with client.websocket_connect("/feed", headers=dict(headers)) as websocket:
        assert websocket.receive_text() == "mch_cron"
    with (
        pytest.raises(WebSocketDenialResponse) as refused,
        client.websocket_connect("/feed", headers=headers),
    ):
        pass
    assert refused.value.json()["code"] == "replayed_proof"


@pytest.mark.parametrize("middleware", [[], [DJANGO_MIDDLEWARE]])
def test_drf_with_headers_from_fake_issuer(signer, middleware):
    class Who(APIView):
        authentication_classes = (MachineAuthentication,)

        def get(self, request):
            return Response({"code": request.auth.machine_id})

    verifier, urls = signer.verifier(), urlconf([("/who", Who.as_view())])
    config = {"VERIFIER": verifier, "BINDING": DPoP(BASE)}
    with (
        override_settings(ROOT_URLCONF=urls, MIDDLEWARE=middleware, MACHINE_AUTH=config),
        fake_issuer(verifier) as issuer,
    ):
        headers = issuer.dpop_headers("get", BASE + "/who?page=2", "mch_a")
        stolen = {"Authorization": headers["Authorization"].replace("DPoP", "Bearer", 1)}
        answers = [Client().get("/who", headers=each) for each in (headers, headers, stolen)]
    assert [each.json()["code"] for each in answers] == ["mch_a", "replayed_proof", "wrong_binding"]
    assert answers[1]["WWW-Authenticate"].startswith('DPoP error="invalid_dpop_proof"')


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: {"binding": DPoP("jobs.example.com")}, "base_url"),
        (lambda: {"binding": DPoP(BASE + "?a")}, "base_url"),
        (lambda: {"binding": DPoP(BASE, required=None)}, "required"),
        (lambda: {"binding": DPoP(BASE, max_age=0)}, "max_age"),
        (lambda: {"binding": DPoP(BASE, replays="")}, "Redis URL"),
        (lambda: {"binding": ClientCertificate(header="SSL_CERT")}, "header"),
        (lambda: {"binding": DPoP(BASE), "token_header": "X-Token"}, "drop token_header"),
        *(
            (lambda given=given: {"binding": given}, "one of each")
            for given in ([], DPoP, "dpop", [DPoP(BASE)] * 2)
        ),
    ],
)
def test_unusable_option_is_named(plain, signer, build, named):
    with pytest.raises(ConfigurationError, match=named):
        plain.start(signer.verifier(), **build())
