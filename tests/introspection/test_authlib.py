"""OAuthIntrospection against an authorization server that we did not write."""

import contextlib
import threading
import time

import flask
import httpx
import pytest
from authlib.integrations.flask_oauth2 import AuthorizationServer
from authlib.oauth2.rfc6749 import ClientMixin, TokenMixin, grants
from authlib.oauth2.rfc7662 import IntrospectionEndpoint
from werkzeug.serving import make_server

from machine_auth import Verifier
from machine_auth.introspection import OAuthIntrospection
from tests.support.tokens import outcome, refusal

SECRETS = {"cron": "cron-secret", "api": "api-secret"}


class Client(ClientMixin):
    def __init__(self, client_id):
        self.client_id = client_id

    def get_client_id(self):
        return self.client_id

    def check_client_secret(self, secret):
        return secret == SECRETS[self.client_id]

    def get_allowed_scope(self, scope):
        return scope

    def check_grant_type(self, *_):
        return True

    check_endpoint_auth_method = check_grant_type


class Issued(TokenMixin):
    def __init__(self, fields, client_id):
        self.fields, self.client_id, self.revoked = fields, client_id, False

    def is_expired(self):
        return False

    def is_revoked(self):
        return self.revoked


@contextlib.contextmanager
def authorization_server(tokens):
    class Introspect(IntrospectionEndpoint):
        CLIENT_AUTH_METHODS = ("client_secret_basic", "client_secret_post")

        def query_token(self, token, token_type_hint):
            return tokens.get(token)

        def check_permission(self, token, client, request):
            return client.client_id == "api"

        def introspect_token(self, token):
            shown = {name: token.fields[name] for name in ("scope", "token_type")}
            return shown | {"client_id": token.client_id, "exp": int(time.time()) + 600}

    def save(fields, request):
        tokens[fields["access_token"]] = Issued(fields, request.client.client_id)

    app = flask.Flask(__name__)
    oauth = AuthorizationServer(app, lambda name: Client(name) if name in SECRETS else None, save)
    oauth.register_grant(grants.ClientCredentialsGrant)
    oauth.register_endpoint(Introspect)
    app.post("/token", endpoint="token")(oauth.create_token_response)
    app.post("/introspect")(lambda: oauth.create_endpoint_response("introspection"))
    app.get("/.well-known/oauth-authorization-server", endpoint="metadata")(
        lambda: {"issuer": url, "introspection_endpoint": f"{url}/introspect"}
    )
    server = make_server("127.0.0.1", 0, app)
    url = f"http://127.0.0.1:{server.port}"
    thread = threading.Thread(target=server.serve_forever, args=[0.005])
    thread.start()
    try:
        yield url
    finally:
        server.shutdown()
        thread.join()


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_token_is_accepted_until_it_is_revoked(clock, monkeypatch, method):
    def verifier_with(secret):
        return Verifier(
            url,
            introspection=OAuthIntrospection("api", secret, auth_method=method),
            subject_fallback="client_id",
            subject_prefixes=None,
            check=lambda machine: machine.machine_id == "cron",
            permissions_claim="scope",
        )

    monkeypatch.setenv("AUTHLIB_INSECURE_TRANSPORT", "1")
    tokens, form = {}, {"grant_type": "client_credentials", "scope": "jobs:read"}
    with authorization_server(tokens) as url:
        minted = httpx.post(f"{url}/token", data=form, auth=("cron", SECRETS["cron"]))
        token, verifier = minted.json()["access_token"], verifier_with(SECRETS["api"])
        assert verifier.verify(token).permissions == {"jobs:read"}
        assert outcome(verifier, "made-up") == "inactive_token"
        assert "our own credentials" in refusal(verifier_with("wrong"), token).hint
        tokens[token].revoked = True
        clock.advance(30)
        assert outcome(verifier, token) == "inactive_token"
