"""The WSGI app of `machine-auth serve`, which stands in for an issuer in development and CI.

A request's body may have at most 64 KiB.
"""

from collections.abc import Mapping
from typing import Any

from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import Map, Rule
from werkzeug.wrappers import Request, Response

from machine_auth._common.errors import ConfigurationError
from machine_auth._keys.remote import JWKS_PATH
from machine_auth.issuer._clerk.api import ClerkApi, error_response
from machine_auth.issuer._clerk.m2m import ClerkApiError, M2MTokens
from machine_auth.issuer._local import ALGORITHM, SigningKey
from machine_auth.issuer._oauth import OAuthApi, OAuthError
from machine_auth.issuer._web import MAX_BODY, IssuerRoute, json_response

_CLERK_CODES_BY_STATUS = {404: "resource_not_found", 413: "request_body_too_large"}


class IssuerApp:
    """Serves the public keys, the issuer's metadata, Clerk's API and the OAuth endpoints.

    issuer: this server's URL, which is also the `iss` of its tokens.
    secret_key: the `sk_` secret of the Clerk instance that it stands in for.
    machines: maps each machine's id to its `ak_` secret.
    scopes: maps a machine's id to the ids of the machines that it may call.
    """

    def __init__(
        self,
        issuer: str,
        key: SigningKey,
        *,
        secret_key: str,
        machines: Mapping[str, str],
        scopes: Mapping[str, list[str]],
        oauth_token_format: str,
    ) -> None:
        self._issuer = issuer
        self._key = key
        tokens = M2MTokens(issuer, key, scopes)
        clerk = ClerkApi(issuer, key, tokens, machines=machines, secret_key=secret_key)
        self._oauth = OAuthApi(
            issuer, key, tokens, machines=machines, token_format=oauth_token_format
        )
        routes = [
            IssuerRoute("GET", JWKS_PATH, self._jwks),
            IssuerRoute("GET", "/.well-known/openid-configuration", self._metadata),
            IssuerRoute("GET", "/.well-known/oauth-authorization-server", self._metadata),
            *clerk.routes(),
            *self._oauth.routes(),
        ]
        rules = [Rule(each.path, methods=[each.method], endpoint=each.view) for each in routes]
        self._url_map = Map(rules, merge_slashes=False)

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Any:
        """Answer one request."""
        request = Request(environ)
        # werkzeug cuts a chunked body at this limit rather than refusing it. The extra byte lets a
        # view see that the body was too long.
        request.max_content_length = MAX_BODY + 1
        try:
            view, arguments = self._url_map.bind_to_environ(environ).match()
            response = view(request, **arguments)
        except OAuthError as error:
            response = error.response()
        except ClerkApiError as error:
            response = error_response(error.status, error.code, str(error))
        except ConfigurationError as error:
            response = error_response(400, "form_param_value_invalid", str(error))
        except HTTPException as error:
            status = error.code or 400
            code = _CLERK_CODES_BY_STATUS.get(status, "bad_request")
            response = error_response(status, code, error.name)
            if isinstance(error, MethodNotAllowed):
                response.allow.update(error.valid_methods or ())
        return response(environ, start_response)

    def _jwks(self, request: Request) -> Response:
        return json_response(200, self._key.jwks())

    def _metadata(self, request: Request) -> Response:
        base_url = self._issuer.rstrip("/")
        metadata = {
            "issuer": self._issuer,
            "jwks_uri": base_url + JWKS_PATH,
            "id_token_signing_alg_values_supported": [ALGORITHM],
        }
        return json_response(200, metadata | self._oauth.metadata(base_url))
