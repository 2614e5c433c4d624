"""An app that could be pickled without us can be with us, and is as well protected afterwards."""

import pickle
import time
from urllib.parse import quote

import flask
import pytest
import trustme

from machine_auth import (
    ConfigurationError,
    MultiIssuerVerifier,
    ResourceMetadata,
    Rule,
    Verifier,
    wsgi,
)
from machine_auth import flask as for_flask
from machine_auth.binding import ClientCertificate, DPoP
from machine_auth.testing import fake_issuer
from tests.support.copies import COPIERS, answers, answers_in_new_process, pickled_app
from tests.support.pickled_apps import (
    ADMITTED,
    APPS_OF_TODAY,
    POOR,
    extended,
    plain_wsgi,
    requests_and_answers,
)
from tests.support.proofs import BASE, Holder, thumbprint_of
from tests.support.tokens import ISSUER, LATER, Signer


@pytest.fixture
def signer():
    return Signer()


@pytest.fixture
def verifier(server, signer):
    server.publish(signer)
    return Verifier(ISSUER, jwks_url=server.url)


@pytest.mark.parametrize("has_served", [False, True], ids=["new", "used"])
@pytest.mark.parametrize("name", APPS_OF_TODAY)
def test_app_admits_and_refuses_alike_in_a_spawned_process(name, has_served, verifier, signer):
    is_plain, is_asgi = name.startswith("plain"), name not in ("flask", "plain wsgi")
    app = APPS_OF_TODAY[name](
        verifier=MultiIssuerVerifier(verifier),
        rules=[Rule("/ruled", claims={"region": "eu"})],
        metadata=ResourceMetadata(BASE),
    )
    requests, expected = requests_and_answers(signer, has_decorators=not is_plain)
    if has_served:
        assert answers(app, is_asgi, requests) == expected
    with fake_issuer(verifier) as fake:
        pickled = pickle.dumps(app) if is_plain else pickled_app(app)
        requests.append(("/whoami", fake.headers()))
    assert answers_in_new_process(pickled, is_asgi, requests) == [*expected, (401, "unknown_key")]
    assert b"mch_other" not in pickled  # no identity that a cache held


def test_misplaced_flask_decorator_leaves_no_route_open_in_a_spawned_process(verifier, signer):
    app = extended(flask.Flask("app", static_folder=None), verifier=verifier)
    app.register_error_handler(ConfigurationError, lambda error: ({"code": "misplaced"}, 500))

    @for_flask.requires_permissions("read")
    @app.get("/")
    def view():
        return {}

    requests = [("/", signer.bearer(**POOR))]
    assert answers_in_new_process(pickled_app(app), False, requests) == [(500, "misplaced")]


def test_bindings_are_still_proved_in_a_spawned_process(verifier, signer):
    bindings = [DPoP(BASE, required=True), ClientCertificate(header="X-Cert")]
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, binding=iter(bindings))
    holder, certificate = Holder(time.time), trustme.CA().issue_cert("client.test")
    token = signer.token(cnf=holder.cnf, exp=LATER)
    first, second = (
        {"Authorization": f"DPoP {token}", "DPoP": holder.proof(token)} for _ in range(2)
    )
    assert answers(app, False, [("/whoami", first)]) == [ADMITTED]
    for_certificate = signer.bearer(cnf={"x5t#S256": thumbprint_of(certificate)}, exp=LATER)
    shown = {"X-Cert": quote(certificate.cert_chain_pems[0].bytes())}
    cases = [
        (second, ADMITTED),
        (second, (401, "replayed_proof")),
        (signer.bearer(), (401, "unbound_token")),
        (for_certificate, (401, "wrong_binding")),
        (for_certificate | shown, ADMITTED),
    ]
    requests = [("/whoami", headers) for headers, _ in cases]
    expected = [answer for _, answer in cases]
    assert answers_in_new_process(pickle.dumps(app), False, requests) == expected


@pytest.mark.parametrize("copier", COPIERS)
def test_copy_of_dpop_shares_the_proofs_in_redis(copier, verifier, signer, valkey):
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, binding=DPoP(BASE, replays=valkey.url))
    holder = Holder(time.time)
    token = signer.token(cnf=holder.cnf)
    requests = [("/whoami", {"Authorization": f"DPoP {token}", "DPoP": holder.proof(token)})]
    assert answers(app, False, requests) == [ADMITTED]
    assert answers(COPIERS[copier](app), False, requests) == [(401, "replayed_proof")]


@pytest.mark.parametrize("copier", COPIERS)
def test_redis_client_of_dpop_is_named(copier, valkey):
    with pytest.raises(ConfigurationError, match=r"replays of DPoP cannot be pickled.*URL"):
        COPIERS[copier](DPoP(BASE, replays=valkey.client))


@pytest.mark.parametrize("copier", COPIERS)
def test_copied_app_counts_its_refusals_on_its_copy_of_the_verifier(copier, verifier):
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier)
    answers(app, False, [("/", {})] * 2)
    copied_app, copied_verifier = COPIERS[copier]((app, verifier))
    answers(copied_app, False, [("/", {})])
    assert verifier.stats().refusals == {"missing_token": 2}
    assert copied_verifier.stats().refusals == {"missing_token": 1}


@pytest.mark.parametrize("copier", COPIERS)
def test_copied_app_reads_the_same_token_header(copier, verifier, signer):
    app = COPIERS[copier](wsgi.MachineAuthMiddleware(plain_wsgi, verifier, token_header="X-Token"))
    requests = [("/", {"X-Token": signer.token()}), ("/", signer.bearer())]
    assert answers(app, False, requests) == [ADMITTED, (401, "missing_token")]
