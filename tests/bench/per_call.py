"""What one verification costs, in microseconds and in multiples of a bare signature check."""

import functools
import tempfile
import time
from importlib.metadata import version

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from joserfc.util import urlsafe_b64decode
from starlette.requests import Request

from machine_auth import AuthError, MultiIssuerVerifier, RemoteKeys, Rule
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.revocation import RedisRevocations
from machine_auth.starlette import requires_permissions
from tests.bench import peers
from tests.bench.measuring import SIGNER, Rounds, seconds_per_call, usual_token
from tests.support.calling import scope_for
from tests.support.http_server import Server
from tests.support.tokens import Signer, b64, outcome
from tests.support.valkey import Valkey

ROUNDS = 41
USES = (1, 10, 100)


def copies(token, count):
    """Each request brings its own string, so nothing may be gained from a cached hash."""
    return [token.encode().decode() for _ in range(count)]


def timed(function, arguments):
    return lambda: seconds_per_call(function, arguments)


def bare_check(token):
    message, _, signature = token.encode().rpartition(b".")
    arguments = (urlsafe_b64decode(signature), message, padding.PKCS1v15(), hashes.SHA256())
    verify = SIGNER.key.public_key().verify
    return timed(lambda _: verify(*arguments), range(500))


def with_empty_cache(jwks_url, tokens):
    keys = RemoteKeys(jwks_url)  # shared, so that no round pays for clearing up after a fetch

    def case():
        verifier = SIGNER.verifier(keys=keys)
        verifier.verify(usual_token(10**9))
        return seconds_per_call(verifier.verify, tokens)

    return case


def asgi_case(wrap, token, path="/"):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body"})

    async def send(message):
        assert message.get("status", 200) == 200

    async def serve(handler, scopes):
        for scope in scopes:
            await handler(scope, None, send)

    headers = [("Host", "localhost"), ("Accept", "*/*"), ("User-Agent", "worker")]
    handler, scope = wrap(app), scope_for(path, [*headers, ("Authorization", f"Bearer {token}")])

    def case():
        serving = serve(handler, [scope | {"state": {}} for _ in range(2000)])
        started = time.perf_counter()
        assert next(serving.__await__(), None) is None  # it never had to wait
        return (time.perf_counter() - started) / 2000

    return case


def endpoint_case(decorate, verifier, token):
    async def endpoint(request):
        pass

    async def serve(view, request):
        for _ in range(5000):
            await view(request)

    async def app(scope, receive, send):
        started = time.perf_counter()
        await serve(decorate(endpoint), Request(scope))
        scope["took"] = time.perf_counter() - started

    def case():
        scope = scope_for("/", [("Authorization", f"Bearer {token}")])
        serving = MachineAuthMiddleware(app, verifier)(scope, None, None)
        assert next(serving.__await__(), None) is None
        return scope["took"] / 5000

    return case


def against_peers(jwks_url, figures):
    """Return the microseconds per request of each library, for each number of uses of a token."""
    tokens, others = [usual_token(n) for n in range(500)], peers.installed()
    verifier = SIGNER.verifier(jwks_url=jwks_url)
    verifier.verify(tokens[0])
    cases = {
        "bare": bare_check(tokens[0]),
        "seen": timed(verifier.verify, copies(tokens[0], 5000)),
        "asgi": asgi_case(lambda app: MachineAuthMiddleware(app, verifier), tokens[0]),
        "no asgi": asgi_case(lambda app: app, tokens[0]),
        "decorator": endpoint_case(requires_permissions("jobs:write"), verifier, tokens[0]),
        "no decorator": endpoint_case(lambda view: view, verifier, tokens[0]),
    }
    for uses in USES:
        requests = [copy for token in tokens[: 500 // uses] for copy in copies(token, uses)]
        cases["machine_auth", uses] = with_empty_cache(jwks_url, requests)
        cases |= {(name, uses): timed(decode, requests) for name, decode in others.items()}
    run = Rounds(cases, ROUNDS)

    print(f"A bare signature check takes {run.median('bare') * 1e6:.1f} µs.")
    figures.duration("token seen before", run, "seen")
    figures.duration("new token", run, ("machine_auth", 1))
    figures.cost("new token / joserfc", run.ratio(("machine_auth", 1), ("joserfc", 1)))
    figures.duration("added by the ASGI middleware", run, "asgi", "no asgi")
    figures.duration("added by a Starlette decorator", run, "decorator", "no decorator")
    costs = {
        name: [run.median((name, uses)) * 1e6 for uses in USES]
        for name in ("machine_auth", *others)
    }
    print(f"µs per request, and then signature checks, with each token used {USES} times:")
    for name, row in costs.items():
        times = (f"{cost:7.1f}" for cost in row)
        checks = (f"{run.ratio((name, uses), 'bare'):6.2f}" for uses in USES)
        print(f"  {f'{name} {version(name)}':<28}", *times, " |", *checks)
    return costs, USES


def many_issuers(jwks_url, figures):
    """Every issuer has its own kid and its own copy of the key, fetched from its own URL."""
    signers = [Signer(kid=f"key-{n}", issuer=f"https://{n}.issuer.test") for n in range(1000)]
    keys = {}
    with Server() as server:
        for signer in signers:
            server.publish(signer)
            keys[signer] = RemoteKeys(server.url, ttl=3600)
            signer.verifier(keys=keys[signer]).prefetch()

    def cases(name, members, callers):
        tokens = [usual_token(n, signer) for n, signer in enumerate(callers)]

        def build():
            verifiers = [signer.verifier(keys=keys[signer]) for signer in members]
            return MultiIssuerVerifier(*verifiers) if verifiers[1:] else verifiers[0]

        warm = build()
        for token in tokens:
            warm.verify(token)
        return {
            (name, "new"): lambda: seconds_per_call(build().verify, tokens),
            (name, "seen"): timed(warm.verify, [copies(token, 1)[0] for token in tokens * 5]),
        }

    last = signers[-1:]
    run = Rounds(
        cases("one", last, last * 1000)
        | cases("the last calls", signers, last * 1000)
        | cases("all call in turn", signers, signers),
        ROUNDS,
    )
    for kind in ("new", "seen"):
        busy, spread = (
            run.ratio((name, kind), ("one", kind))
            for name in ("the last calls", "all call in turn")
        )
        figures.cost(f"1,000 issuers / one, {kind} token of the last", busy)
        print(f"  with all 1,000 calling in turn: {spread:.2f}")


def many_rules(jwks_url, figures):
    verifier, token = SIGNER.verifier(jwks_url=jwks_url), usual_token()
    verifier.verify(token)
    others = [Rule(f"/api/area-{n}/*", permissions=f"area-{n}") for n in range(98)]
    jobs = {
        "permission": Rule("/api/jobs/*", methods="GET", permissions="jobs:read"),
        "claim": Rule("/api/jobs/*", methods="GET", claims={"region": "eu"}),
    }

    def case(rules):
        wrap = functools.partial(MachineAuthMiddleware, verifier=verifier, rules=rules)
        return asgi_case(wrap, token, "/api/jobs/42/runs")

    cases = {name: case([*others, Rule("/api/*"), rule]) for name, rule in jobs.items()}
    run = Rounds(cases | {"none": case([]), "bare": bare_check(token)}, ROUNDS)
    for name in jobs:
        figures.duration(f"added by 100 rules, two matching, with a {name}", run, name, "none")


def refusals(jwks_url, figures):
    verifier = SIGNER.verifier(jwks_url=jwks_url)

    def refuse(token):
        try:
            verifier.verify(token)
        except AuthError:
            return
        raise AssertionError("accepted")

    # A token's cost follows its size and shape, so each bad one stands beside its valid twin.
    shapes = {
        "small": {},
        "30 KB text": {"blob": "x" * 22_000},
        "30 KB arrays": {"blob": [[]] * 5500},
    }
    for shape, claims in shapes.items():
        valid = [usual_token(n, **claims) for n in range(50)]
        verifier.verify(valid[0])
        header, payload, signature = valid[0].split(".")
        text = urlsafe_b64decode(payload.encode())
        half = len(text) // 2
        bad = {
            "no dots": "x" * len(valid[0]),
            "bad base64": f"{header}.{payload[:-1]}!.{signature}",
            "JSON cut short": f"{header}.{b64(text[:-1])}.{signature}",
            "only opening brackets": f"{header}.{b64(b'[' * len(text))}.{signature}",
            "nested too deep": f"{header}.{b64(b'[' * half + b']' * half)}.{signature}",
        }
        assert {outcome(verifier, token) for token in bad.values()} == {"malformed_token"}
        bad["oversized"] = "x" * 1_000_000
        cases = {name: timed(refuse, [token] * 50) for name, token in bad.items()}
        cases |= {"valid": with_empty_cache(jwks_url, valid), "bare": bare_check(usual_token())}
        run = Rounds(cases, 15)
        figures.duration(f"new valid token, {shape}", run, "valid")
        figures.duration(f"most expensive refusal, {shape}", run, max(bad, key=run.median))
        for name in bad:
            figures.cost(f"refusal, {name} / new valid token, {shape}", run.ratio(name, "valid"))


def revocation(jwks_url, figures):
    requests = copies(usual_token(), 20_000)
    with tempfile.TemporaryDirectory() as folder, Valkey(folder) as valkey:
        stores = {0: None}
        for entries in (1000, 10_000):
            store = stores[entries] = RedisRevocations(valkey.url, prefix=f"bench{entries}")
            for number in range(entries):
                store.revoke_token(f"revoked-{number}", expires_at=time.time() + 600)
        verifier_with = functools.partial(SIGNER.verifier, jwks_url=jwks_url)
        cases = {
            n: timed(verifier_with(revocations=store).verify, requests)
            for n, store in stores.items()
        }
        run = Rounds(cases, ROUNDS)
    for entries in (1000, 10_000):
        figures.cost(f"token seen before, {entries} revocations / none", run.ratio(entries, 0))
