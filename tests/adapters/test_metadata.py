"""RFC 9728, in every adapter."""

import pytest
import werkzeug
from starlette.responses import Response
from starlette.routing import Mount, Route, Router
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from machine_auth import ConfigurationError, MultiIssuerVerifier, ResourceMetadata, Rule, asgi, wsgi
from machine_auth.binding import ClientCertificate, DPoP
from tests.support.apps import Service
from tests.support.calling import call_asgi, call_wsgi
from tests.support.tokens import ISSUER, Signer

HOST, PATH = "https://jobs.example.com", "/.well-known/oauth-protected-resource"


@pytest.mark.parametrize("prefix", ["", "/api"])
def test_document_needs_no_token_and_comes_from_the_configuration(service, signer, prefix, caplog):
    verifier = MultiIssuerVerifier(signer.verifier(), Signer(issuer="https://b.test/").verifier())
    service.start(
        verifier,
        metadata=ResourceMetadata(f"{HOST}{prefix}/mcp", scopes=["read", "write"]),
        rules=[Rule("/*", permissions="admin")],
        on_error=lambda *_: service.teapot(),
    )
    path, forged = f"{PATH}{prefix}/mcp", [("Host", "evil.test"), ("X-Forwarded-Host", "evil.test")]
    for authorization in ([], ["Bearer junk"], [f"Bearer {signer.token()}"]):
        answer = service.request(path, *authorization, prefix=prefix, headers=forged)
        assert (answer.status, answer.headers["Content-Type"]) == (200, "application/json")
        assert answer.json == {
            "resource": f"{HOST}{prefix}/mcp",
            "authorization_servers": [ISSUER, "https://b.test/"],
            "scopes_supported": ["read", "write"],
            "bearer_methods_supported": ["header"],
        }
    for method in ("HEAD", "OPTIONS"):
        answer = service.request(path, method=method, prefix=prefix)
        assert (answer.status, answer.headers["Access-Control-Allow-Origin"]) == (200, "*")
    assert (service.reached, verifier.stats().refusals, caplog.text) == ([], {}, "")
    for other, method in [(path, "POST"), (PATH, "GET"), (path + "/a", "GET")]:
        assert service.request(other, method=method, prefix=prefix).status == 418


def test_every_challenge_names_the_document(service, signer):
    rules = [Rule("/whoami", permissions=["a", "b"])]
    service.start(signer.verifier(), metadata=ResourceMetadata(HOST + "/"), rules=rules)
    for authorization, parameters in [
        ([], ""),
        (["Bearer"], 'error="invalid_request", '),
        (["Bearer junk"], 'error="invalid_token", '),
        ([f"Bearer {signer.token()}"], 'error="insufficient_scope", scope="a b", '),
    ]:
        challenge = service.request("/whoami", *authorization).headers["WWW-Authenticate"]
        assert challenge == f'Bearer {parameters}resource_metadata="{HOST}{PATH}"'
    assert "scopes_supported" not in service.request(PATH).json


@pytest.mark.parametrize(
    ("resource", "location", "routed"),
    [
        (HOST + '/a"b\\, c=d', f"{HOST}{PATH}/a%22b%5C%2C%20c=d", '/a"b\\, c=d'),
        (HOST + "/é%2F/", f"{HOST}{PATH}/%C3%A9%2F/", "/é//"),
        ("https://bücher.example:8443", f"https://xn--bcher-kva.example:8443{PATH}", ""),
        ("http://[::1]:8000/mcp", f"http://[::1]:8000{PATH}/mcp", "/mcp"),
    ],
)
def test_challenge_is_valid_for_any_configured_text(signer, resource, location, routed):
    metadata = ResourceMetadata(resource, scopes='a"\r\nb')
    service = Service("wsgi").start(signer.verifier(), metadata=metadata)
    challenge = WWWAuthenticate.from_header(service.request("/").headers["WWW-Authenticate"])
    assert dict(challenge.parameters) == {"resource_metadata": location}
    assert service.request(PATH + routed).json["resource"] == resource


@pytest.mark.parametrize(
    ("binding", "required", "certificates"),
    [
        (DPoP(HOST), False, None),
        (DPoP(HOST, required=True), True, None),
        ([DPoP(HOST, required=True), ClientCertificate()], False, True),
        (ClientCertificate(), None, True),
    ],
)
def test_document_and_challenges_follow_the_bindings(signer, binding, required, certificates):
    service = Service("asgi").start(
        signer.verifier(), metadata=ResourceMetadata(HOST), binding=binding
    )
    document, challenge = (
        service.request(PATH).json,
        service.request("/").headers["WWW-Authenticate"],
    )
    assert document.get("dpop_bound_access_tokens_required") is required
    assert document.get("tls_client_certificate_bound_access_tokens") is certificates
    assert ("ES256" in document.get("dpop_signing_alg_values_supported", ())) == (
        required is not None
    )
    assert challenge.count("resource_metadata=") == (2 if required is False else 1)


@pytest.mark.parametrize(
    "resource", ["jobs", "http://a.test", HOST + "?a", HOST + "#", HOST + "/\n/"]
)
def test_unusable_resource_is_refused(signer, resource):
    with pytest.raises(ConfigurationError, match="resource"):
        ResourceMetadata(resource)
    with pytest.raises(ConfigurationError, match="ResourceMetadata"):
        Service("wsgi").start(signer.verifier(), metadata=resource)


@pytest.mark.parametrize(("prefix", "warnings"), [("", 0), ("/api", 1), ("/a\nb", 1)])
def test_middleware_under_a_prefix_warns_once(service, signer, caplog, prefix, warnings):
    service.start(signer.verifier(), metadata=ResourceMetadata(f"{HOST}/api/mcp"))
    for authorization in ([], [f"Bearer {signer.token()}"], []):
        service.request("/whoami", *authorization, prefix=prefix)
    found = [message for message in caplog.messages if f"{HOST}{PATH}/api/mcp" in message]
    assert [repr(prefix) in message for message in found] == [True] * warnings


def mounted_in_starlette(verifier, metadata, *also_at):
    app = asgi.MachineAuthMiddleware(Response(), verifier, metadata=metadata)
    return Router([Mount("/billing", app), *(Route(path, app) for path in also_at)]), call_asgi


def mounted_in_a_dispatcher(verifier, metadata, *also_at):
    app = wsgi.MachineAuthMiddleware(werkzeug.Response(), verifier, metadata=metadata)
    mounts = dict.fromkeys(["/billing", *also_at], app)
    return DispatcherMiddleware(werkzeug.Response(status=404), mounts), call_wsgi


@pytest.mark.parametrize("mount", [mounted_in_starlette, mounted_in_a_dispatcher])
@pytest.mark.parametrize("is_advice_followed", [False, True])
def test_mounted_middleware_serves_the_document_once_the_warning_is_heeded(
    signer, caplog, mount, is_advice_followed
):
    path, metadata = f"{PATH}/billing/mcp", ResourceMetadata(f"{HOST}/billing/mcp")
    app, call = mount(signer.verifier(), metadata, *[path] * is_advice_followed)
    assert HOST + path in call(app, "GET", "/billing/mcp", [], "").headers["WWW-Authenticate"]
    assert call(app, "GET", path, [], "").status == (200 if is_advice_followed else 404)
    assert call(app, "GET", f"{path}/more", [], "").status in (401, 404)
    # Under WSGI, a request does not show what else the outer app has mounted.
    is_known_to_be_routed = is_advice_followed and mount is mounted_in_starlette
    assert caplog.text.count("outside the prefix '/billing'") == (0 if is_known_to_be_routed else 1)
