"""An authorization server that we did not write."""

import contextlib
import os
import threading
import time
from unittest import mock

import flask
from authlib.integrations.flask_oauth2 import AuthorizationServer
from authlib.oauth2.rfc6749 import ClientMixin, TokenMixin, grants
from authlib.oauth2.rfc7662 import IntrospectionEndpoint
from authlib.oidc.core import PrivateKeyJWTAuthentication
from joserfc.jwk import JWKRegistry
from werkzeug.serving import make_server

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
def authorization_server(tokens, public_jwk=None, token_auth_method="client_secret_basic"):
    """Yield its URL. Assertions may name that, or the token endpoint, and pass only once."""

    class Grant(grants.ClientCredentialsGrant):
        TOKEN_ENDPOINT_AUTH_METHODS = (token_auth_method,)

    class Assertion(PrivateKeyJWTAuthentication):
        def get_audiences(self):
            return [url, f"{url}/token"]

        def validate_jti(self, claims, jti):
            used.append(jti)
            return used.count(jti) == 1

        def resolve_client_jwks(self, client):
            return JWKRegistry.import_key(public_jwk)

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

    app, used = flask.Flask(__name__), []
    oauth = AuthorizationServer(app, lambda name: Client(name) if name in SECRETS else None, save)
    oauth.register_grant(Grant)
    oauth.register_client_auth_method("private_key_jwt", Assertion())
    oauth.register_endpoint(Introspect)
    app.post("/token", endpoint="token")(oauth.create_token_response)
    app.post("/introspect")(lambda: oauth.create_endpoint_response("introspection"))
    app.get("/.well-known/oauth-authorization-server", endpoint="metadata")(
        lambda: {
            "issuer": url,
            "token_endpoint": f"{url}/token",
            "introspection_endpoint": f"{url}/introspect",
        }
    )
    server = make_server("127.0.0.1", 0, app)
    url = f"http://127.0.0.1:{server.port}"
    thread = threading.Thread(target=server.serve_forever, args=[0.005])
    thread.start()
    try:
        with mock.patch.dict(os.environ, AUTHLIB_INSECURE_TRANSPORT="1"):
            yield url
    finally:
        server.shutdown()
        thread.join()
