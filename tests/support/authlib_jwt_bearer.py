"""Authlib's server for the JWT bearer grant. It issues JWT access tokens for jobs-api."""

import contextlib
import os
import types
from unittest import mock

import flask
from authlib.integrations.flask_oauth2 import AuthorizationServer
from authlib.oauth2.rfc7523 import JWTBearerGrant
from authlib.oauth2.rfc9068 import JWTBearerTokenGenerator
from joserfc.jwk import KeySet, RSAKey

from machine_auth import Verifier
from tests.support.authlib_server import Client
from tests.support.services import serving
from tests.support.tokens import Signer


@contextlib.contextmanager
def jwt_bearer_server(trusted_issuer, trusted_keys):
    """Yield its URL, which is also the audience that an assertion must have."""
    key = RSAKey.import_key(Signer("authlib").private_pem(), {"kid": "authlib"})

    class Grant(JWTBearerGrant):
        def resolve_issuer_client(self, issuer):
            return Client("platform") if issuer == trusted_issuer else None

        def resolve_client_jwks(self, client):
            return KeySet.import_key_set(trusted_keys)

        def get_audiences(self):
            return [url]

        def authenticate_user(self, subject):
            return types.SimpleNamespace(get_user_id=lambda: subject)

        def has_granted_permission(self, client, user):
            return True

    class AccessTokens(JWTBearerTokenGenerator):
        def resolve_jwks(self):
            return KeySet([key])

        def get_audiences(self, client, user, scope, request):
            return "jobs-api"

    app = flask.Flask(__name__)
    oauth = AuthorizationServer(app, query_client=None, save_token=lambda token, request: None)
    oauth.register_grant(Grant)
    app.post("/token")(oauth.create_token_response)

    @app.get("/.well-known/oauth-authorization-server")
    def metadata():
        return {"issuer": url, "token_endpoint": f"{url}/token"}

    @app.get("/.well-known/jwks.json")
    def keys():
        return {"keys": [key.as_dict(private=False)]}

    with serving(app) as url, mock.patch.dict(os.environ, AUTHLIB_INSECURE_TRANSPORT="1"):
        oauth.register_token_generator("default", AccessTokens(issuer=url))
        yield url


def verifier_for(url, subject_prefix):
    return Verifier(
        url, audience="jobs-api", subject_prefixes=subject_prefix, permissions_claim="scope"
    )
