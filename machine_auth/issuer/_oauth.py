"""OAuth's client-credentials grant and introspection. Each machine is a client."""

import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote_plus

from werkzeug.wrappers import Request, Response

from machine_auth._calls.credentials import SECRET_METHODS
from machine_auth._common.errors import AuthError
from machine_auth._core.bound_tokens import AdmitsBoundTokens
from machine_auth._keys.key_set import KEY_KINDS
from machine_auth._refresh.waiting import run
from machine_auth._verifier import Verifier
from machine_auth.binding._proof import ExpectedClaims, checked_proof
from machine_auth.binding._replays import MemoryReplays, record_use
from machine_auth.issuer._clerk.claims import DEFAULT_EXPIRY, build_claims
from machine_auth.issuer._clerk.m2m import ClerkApiError, M2MTokens
from machine_auth.issuer._local import SigningKey
from machine_auth.issuer._web import MAX_BODY, IssuerRoute, find_owner, json_response

_TOKEN_PATH = "/oauth/token"
_INTROSPECTION_PATH = "/oauth/introspect"
_MAX_PROOF_AGE = 60


class OAuthError(Exception):
    """A request that is answered with an error in OAuth's format (RFC 6749 5.2)."""

    def __init__(self, status: int, code: str, description: str) -> None:
        super().__init__(description)
        self.status = status
        self.code = code

    def response(self) -> Response:
        """Return the answer."""
        response = json_response(self.status, {"error": self.code, "error_description": str(self)})
        if self.status == 401:
            response.headers["WWW-Authenticate"] = 'Basic realm="machine-auth"'
        return response


class OAuthApi:
    """Grants whatever scope and audience a client asks for.

    `machines` maps each client's id to its secret. Opaque tokens are kept in `opaque_tokens`,
    together with those from Clerk's API.
    """

    def __init__(
        self,
        issuer: str,
        key: SigningKey,
        opaque_tokens: M2MTokens,
        *,
        machines: Mapping[str, str],
        token_format: str,
    ) -> None:
        self._issuer = issuer
        self._key = key
        self._opaque_tokens = opaque_tokens
        self._machines = machines
        self._token_format = token_format
        self._replays = MemoryReplays()
        # Introspection reports any valid token of ours, whichever service it is meant for.
        self._verifier = Verifier(
            issuer, keys=key.public_keys, verify_audience=False, leeway=0, permissions_claim=None
        )

    def routes(self) -> list[IssuerRoute]:
        """Return the two endpoints."""
        return [
            IssuerRoute("POST", _TOKEN_PATH, self._token),
            IssuerRoute("POST", _INTROSPECTION_PATH, self._introspect),
        ]

    def metadata(self, base_url: str) -> dict[str, Any]:
        """Return the members of the issuer's metadata (RFC 8414) that describe these endpoints."""
        return {
            "token_endpoint": base_url + _TOKEN_PATH,
            "token_endpoint_auth_methods_supported": SECRET_METHODS,
            "introspection_endpoint": base_url + _INTROSPECTION_PATH,
            "introspection_endpoint_auth_methods_supported": SECRET_METHODS,
            "grant_types_supported": ["client_credentials"],
            "dpop_signing_alg_values_supported": list(KEY_KINDS),
            "response_types_supported": [],
        }

    def _token(self, request: Request) -> Response:
        client_id = self._authenticate_client(request)
        form = request.form
        if form.get("grant_type") != "client_credentials":
            raise OAuthError(400, "unsupported_grant_type", "only client_credentials is offered")
        scopes = form.get("scope", "").split()
        claims: dict[str, Any] = {
            "client_id": client_id,
            "scope": " ".join(scopes),
            "permissions": scopes,
        }
        if audience := form.getlist("resource") + form.getlist("audience"):
            claims["aud"] = audience
        if "DPoP" in request.headers:
            claims["cnf"] = {"jkt": self._check_dpop_proof(request.headers["DPoP"])}
        if self._token_format == "opaque":
            token = self._opaque_tokens.mint(client_id, "opaque", claims, DEFAULT_EXPIRY).token
        else:
            token = self._key.sign(build_claims(self._issuer, client_id, claims), typ="at+jwt")
        granted = {
            "access_token": token,
            "token_type": _token_type(claims),
            "expires_in": DEFAULT_EXPIRY,
        }
        if scopes:
            granted["scope"] = claims["scope"]
        return json_response(200, granted)

    def _check_dpop_proof(self, header: str) -> str:
        """Return the thumbprint of the key that the token is to be bound to."""
        now = time.time()
        expected = ExpectedClaims(
            method="POST",
            base_url=self._issuer,
            path=_TOKEN_PATH,
            earliest=now - _MAX_PROOF_AGE,
            latest=now + _MAX_PROOF_AGE,
        )
        try:
            proof = checked_proof(header, expected)
            run(record_use(proof, self._replays, _MAX_PROOF_AGE, now))
        except AuthError as error:
            raise OAuthError(400, "invalid_dpop_proof", error.hint) from None
        return proof.thumbprint

    def _introspect(self, request: Request) -> Response:
        self._authenticate_client(request)
        token = request.form.get("token", "").strip()
        if not token:
            raise OAuthError(400, "invalid_request", "token is missing")
        try:
            claims = self._verify_jwt(token) if "." in token else self._verify_opaque(token)
        except (ClerkApiError, AuthError):
            return json_response(200, {"active": False})
        return json_response(200, claims | {"active": True, "token_type": _token_type(claims)})

    def _verify_jwt(self, token: str) -> dict[str, Any]:
        # A bound token passes here without a proof. The answer includes its `cnf` claim, and the
        # service that asked must check the proof against that.
        return AdmitsBoundTokens(self._verifier).verify(token)._machine_auth_all_claims()

    def _verify_opaque(self, token: str) -> dict[str, Any]:
        found = self._opaque_tokens.verify(token, caller=None)
        claims: dict[str, Any] = {
            "aud": found.scopes,
            **(found.claims or {}),
            "iss": self._issuer,
            "sub": found.subject,
            "jti": found.id,
            "iat": found.created_at // 1000,
        }
        if found.expiration is not None:
            claims["exp"] = found.expiration // 1000
        return claims

    def _authenticate_client(self, request: Request) -> str:
        """Return the client's id. Its secret may be in a Basic header or in the form."""
        if (request.content_length or 0) > MAX_BODY or len(request.get_data()) > MAX_BODY:
            raise OAuthError(413, "invalid_request", "the body is too large")
        client_id = request.form.get("client_id", "")
        secret = request.form.get("client_secret", "")
        header = request.authorization
        if header and header.type == "basic":
            if secret:
                raise OAuthError(400, "invalid_request", "authenticate in one way only")
            # Both are form-encoded in this header (RFC 6749 2.3.1).
            client_id = unquote_plus(header.username or "")
            secret = unquote_plus(header.password or "")
        if find_owner(secret, self._machines) != client_id:
            raise OAuthError(401, "invalid_client", "send a machine's id and its ak_ secret")
        return client_id


def _token_type(claims: Mapping[str, Any]) -> str:
    return "DPoP" if "cnf" in claims else "Bearer"
