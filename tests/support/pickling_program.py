"""Pickles one of everything with whichever version of the library it imports.

Add each new class or option that a pickle can hold, under the first version that has it.
"""

import pickle
import sys
from pathlib import Path

import cloudpickle
from packaging.version import Version

import machine_auth
import machine_auth.fastapi
import machine_auth.flask
import machine_auth.starlette
from machine_auth import (
    Decision,
    MultiIssuerVerifier,
    RemoteKeys,
    ResourceMetadata,
    Rule,
    StaticKeys,
    Verifier,
    asgi,
    providers,
    wsgi,
)
from machine_auth.binding import ClientCertificate, DPoP
from machine_auth.introspection import ClerkIntrospection, OAuthIntrospection
from machine_auth.providers import _pod
from machine_auth.revocation import RedisRevocations
from tests.support.copies import answers, pickled_app
from tests.support.pickled_apps import (
    APPS,
    APPS_OF_TODAY,
    WithBlockList,
    decorators_of,
    idle_websocket,
    plain_wsgi,
    region_as_permission,
)
from tests.support.presets import API, BY_NAME
from tests.support.proofs import BASE
from tests.support.tokens import ISSUER, refusal

PRESETS_OF_0_3 = [
    "auth0",
    "okta",
    "entra",
    "keycloak",
    "cognito",
    "kubernetes",
    "github_actions",
    "google",
]


def apps(builders, keys_url):
    for name, build in builders.items():
        for has_served in (False, True):
            app = build(
                verifier=MultiIssuerVerifier(Verifier(ISSUER, jwks_url=keys_url)),
                rules=[Rule("/ruled", claims={"region": "eu"})],
                metadata=ResourceMetadata(BASE),
                exclude="/health",
            )
            if has_served:
                answers(app, name not in ("flask", "plain wsgi"), [("/whoami", {})])
            yield f"{name} {has_served}", pickled_app(app)


def decorators():
    """An app holds a decorator itself if one of its functions refers to it."""
    for adapter in (machine_auth.starlette, machine_auth.fastapi, machine_auth.flask):
        yield f"decorators of {adapter.__name__}", cloudpickle.dumps(decorators_of(adapter))


def objects_of_0_3(pem, token, keys_url, redis_url, clerk_url, oauth_url):
    plain = Verifier(ISSUER, keys=StaticKeys(pem))
    yield "static", plain
    yield "stats", plain.stats()
    yield "identity", plain.verify(token)
    yield "error", refusal(plain, "junk")
    yield "decision", Decision(identity=None, error=refusal(plain, ""), refused=True)
    yield "remote", Verifier(ISSUER, keys=RemoteKeys(keys_url, headers={"X-Key": "given"}))
    yield "discovery", Verifier(keys_url, keys=RemoteKeys.discover(keys_url))
    options = {"grants": {"mch_cron": "write"}, "permissions_claim": None, "max_lifetime": 100}
    yield "granted", Verifier(ISSUER, keys=StaticKeys(pem), **options)
    yield "computed", Verifier(ISSUER, keys=StaticKeys(pem), permissions_claim=region_as_permission)
    yield "subclass", WithBlockList(pem, {"mch_blocked"})
    yield "redis", Verifier(ISSUER, keys=StaticKeys(pem), revocations=RedisRevocations(redis_url))
    yield "clerk", Verifier(ISSUER, introspection=ClerkIntrospection("ak_api", api_url=clerk_url))
    yield "oauth", Verifier(ISSUER, introspection=OAuthIntrospection("api", "x", url=oauth_url))
    bindings = [DPoP(BASE, required=True, replays=redis_url), ClientCertificate(header="X-Cert")]
    yield "bound", (wsgi.MachineAuthMiddleware(plain_wsgi, plain, binding=bindings), plain)
    for name in PRESETS_OF_0_3:
        yield name, BY_NAME[name].build(keys=StaticKeys(pem))
    yield "pod", providers.kubernetes(audience=API)


def objects_of_0_4(pem):
    from tests.support.tenants import build_from_jwk, load_listed

    plain = Verifier(ISSUER, keys=StaticKeys(pem))
    tenants = machine_auth.Tenants(load_listed, build_from_jwk)
    verifier = MultiIssuerVerifier(plain, tenants=tenants)
    rules = [Rule("/ruled", machines="mch_cron")]
    yield "tenants", (wsgi.MachineAuthMiddleware(plain_wsgi, verifier, rules=rules), tenants)
    yield "tenant stats", (verifier, verifier.stats())
    blocking = WithBlockList(pem, set())
    app = asgi.MachineAuthMiddleware(idle_websocket, blocking, reverify_every=0.05)
    yield "reverifying", (app, blocking)
    yield "aws", BY_NAME["aws"].build(keys=StaticKeys(pem))


def objects_of_0_5(pem, token):
    from tests.support.registries import KEY, usual_document

    registry = machine_auth.MachineRegistry(usual_document, claims="org")
    verifier = Verifier(ISSUER, keys=StaticKeys(pem), registry=registry)
    with_keys = wsgi.MachineAuthMiddleware(
        plain_wsgi, MultiIssuerVerifier(verifier), api_key_header="X-API-Key"
    )
    yield "registry", (with_keys, registry, verifier.stats())
    yield "listed identities", (verifier.verify(token), verifier.verify(KEY))
    yield (
        "logged",
        wsgi.MachineAuthMiddleware(plain_wsgi, verifier, on_decision=machine_auth.log_decision),
    )
    path_claims = {"org": "org", "region": region_as_permission}
    rule = Rule("/{region}/{org}/*", path_claims=path_claims, exempt_permission="orgs:all")
    confined = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, rules=[rule])
    answers(confined, False, [("/eu/acme", {})])  # It builds its tree of rules at first use.
    yield "confined", (confined, rule)


def main():
    """The working folder holds the package and a pod's files, and the pickles are left there."""
    release, pem, token, keys_url, *urls = sys.argv[1:]
    assert release in (machine_auth.__version__, "today")
    assert Path(machine_auth.__file__).is_relative_to(Path.cwd())
    _pod.SERVICE_ACCOUNT = Path.cwd()
    objects = dict(objects_of_0_3(pem, token, keys_url, *urls))
    if Version(machine_auth.__version__) >= Version("0.4"):
        objects.update(objects_of_0_4(pem))
    if release == "today":
        objects.update(objects_of_0_5(pem, token))
    pickles = {name: pickle.dumps(each) for name, each in objects.items()}
    pickles.update(decorators())
    pickles.update(apps(APPS_OF_TODAY if release == "today" else APPS, keys_url))
    Path("pickles").write_bytes(pickle.dumps(pickles))


if __name__ == "__main__":
    main()
