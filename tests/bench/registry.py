"""What a registry costs for each request, and to load."""

import gc
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest import mock

from machine_auth import MachineRegistry, wsgi
from machine_auth._keys.key_set import KeySet
from tests.bench.measuring import SIGNER, Rounds, seconds_per_call, usual_token
from tests.bench.per_call import ROUNDS, copies, timed
from tests.support.registries import KEY, keys, write_list


def list_of(count, path):
    """Every machine has a name, three permissions and a claim, and each tenth has an API key."""
    machines = {
        f"mch_{number:027d}": {
            "name": f"worker-{number}",
            "permissions": ["jobs:read", "jobs:write", f"queue:{number % 50}"],
            "claims": {"org_id": [f"org-{number}"]},
        }
        | ({} if number % 10 else {"api_keys": keys(f"key-{number}")})
        for number in range(count - 1)
    }
    ours = {"permissions": ["jobs:read"], "claims": {"org_id": "acme"}, "api_keys": keys(KEY)}
    return write_list(path, machines | {"mch_cron": ours})


def per_request(jwks_url, figures, path):
    plain = SIGNER.verifier(jwks_url=jwks_url)
    listing = SIGNER.verifier(jwks_url=jwks_url, registry=MachineRegistry(path, claims="org_id"))
    token = usual_token()
    tokens, api_keys = copies(token, 20_000), copies(KEY, 20_000)
    app = wsgi.MachineAuthMiddleware(lambda *_: [], listing, api_key_header="X-API-Key")

    def through_middleware(header, value):
        environs = [{header: value, "PATH_INFO": "/"} for _ in range(5000)]
        return lambda: seconds_per_call(lambda environ: app(environ, refused), environs)

    def refused(status, headers):
        raise AssertionError(status)

    cases = {
        "none": timed(plain.verify, tokens),
        "token": timed(listing.verify, tokens),
        "key": timed(listing.verify, api_keys),
        "token in WSGI": through_middleware("HTTP_AUTHORIZATION", f"Bearer {token}"),
        "bearer key": through_middleware("HTTP_AUTHORIZATION", f"Bearer {KEY}"),
        "key header": through_middleware("HTTP_X_API_KEY", KEY),
    }
    run = Rounds(cases, ROUNDS)
    figures.cost("token seen before, 10,000 machines / no registry", run.ratio("token", "none"))
    figures.cost("API key / such a token", run.ratio("key", "token"))
    for case in ("bearer key", "key header"):
        figures.cost(f"WSGI middleware, {case} / such a token", run.ratio(case, "token in WSGI"))
    for case in cases:
        figures.report(f"  {case}, in µs", run.median(case) * 1e6)


def cost_to_load(path):
    """Return the least seconds of three loads, those of a reload, and the megabytes kept."""
    samples = []
    for _ in range(3):
        started = time.perf_counter()
        registry = MachineRegistry(path, claims="org_id")
        samples.append(time.perf_counter() - started)
    reload = seconds_per_call(MachineRegistry.refresh, [registry] * 5)
    tracemalloc.start()
    kept = MachineRegistry(path, claims="org_id")
    gc.collect()
    size, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del kept
    return {
        "seconds to load": min(samples),
        "seconds to reload unchanged": reload,
        "MB kept": size / 1e6,
        "MB at the peak": peak / 1e6,
    }


def signature_checks_after_reloads(jwks_url, path):
    registry = MachineRegistry(path, claims="org_id")
    verifier = SIGNER.verifier(jwks_url=jwks_url, registry=registry)
    tokens = [usual_token(number) for number in range(100)]
    list(map(verifier.verify, tokens))
    with mock.patch.object(KeySet, "signed", autospec=True, side_effect=KeySet.signed) as signed:
        for _ in range(10):
            registry.refresh()
            list(map(verifier.verify, tokens))
    return signed.call_count


def registry(jwks_url, figures):
    with tempfile.TemporaryDirectory() as folder:
        small, large = (list_of(n, Path(folder, f"{n}.toml")) for n in (10_000, 100_000))
        per_request(jwks_url, figures, small)
        checks = signature_checks_after_reloads(jwks_url, small)
        figures.bounded("signature checks after reloads of an unchanged file", checks, 0)
        figures.report("100,000 machines: MB in the file", large.stat().st_size / 1e6)
        of_small, of_large = cost_to_load(small), cost_to_load(large)
    for name, value in of_large.items():
        figures.report(f"100,000 machines: {name}", value)
        figures.cost(f"100,000 machines / 10,000: {name}", value / of_small[name])
