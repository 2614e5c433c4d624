"""A WSGI app that stands in for Clerk's API in development and CI."""

import hmac
import json
from collections.abc import Mapping
from typing import Any

from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import Map, Rule
from werkzeug.wrappers import Request, Response

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._common.text import quoted
from machine_auth._http.bearer import bearer_token
from machine_auth._keys.source import JWKS_PATH
from machine_auth.issuer._clerk.m2m import ApiError, M2mTokens
from machine_auth.issuer._key_ring import ALGORITHM
from machine_auth.issuer._local import LocalIssuer

_MAX_BODY = 64 * 1024


class IssuerApi:
    """Serves keys and mints tokens. `machines` maps each machine id to its secret."""

    def __init__(
        self,
        issuer: LocalIssuer,
        *,
        secret_key: str,
        machines: Mapping[str, str],
        scopes: Mapping[str, list[str]],
    ) -> None:
        self._issuer = issuer
        self._instance = {"instance": secret_key}
        self._machines = machines
        self._m2m = M2mTokens(issuer, scopes)
        backend = [
            ("/jwks", "GET", self._backend_jwks),
            ("/machine_tokens", "POST", self._machine_token),
            ("/m2m_tokens", "POST", self._m2m_token),
            ("/m2m_tokens/verify", "POST", self._verify),
            ("/m2m_tokens/<token_id>/revoke", "POST", self._revoke),
        ]
        routes = [
            (JWKS_PATH, "GET", self._jwks),
            ("/.well-known/openid-configuration", "GET", self._discovery),
            *backend,
            *((f"/v1{path}", method, view) for path, method, view in backend),
        ]
        self._routes = Map(
            [Rule(path, methods=[method], endpoint=view) for path, method, view in routes],
            merge_slashes=False,
        )

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Any:
        """Answer one request."""
        request = Request(environ)
        request.max_content_length = _MAX_BODY + 1  # a chunked body is cut here, not refused
        try:
            view, arguments = self._routes.bind_to_environ(environ).match()
            response = view(request, **arguments)
        except ApiError as error:
            response = _error(error.status, error.code, str(error))
        except ConfigurationError as error:
            response = _error(400, "form_param_value_invalid", str(error))
        except HTTPException as error:
            code = {404: "resource_not_found", 413: "request_body_too_large"}.get(error.code or 0)
            response = _error(error.code or 400, code or "bad_request", error.name)
            if isinstance(error, MethodNotAllowed):
                response.allow.update(error.valid_methods or ())
        return response(environ, start_response)

    def _jwks(self, request: Request) -> Response:
        return _json(200, self._issuer.jwks())

    def _backend_jwks(self, request: Request) -> Response:
        _authenticate(request, self._instance, "secret key (sk_...)")
        return self._jwks(request)

    def _discovery(self, request: Request) -> Response:
        return _json(
            200,
            {
                "issuer": self._issuer.issuer,
                "jwks_uri": self._issuer.issuer.rstrip("/") + JWKS_PATH,
                "id_token_signing_alg_values_supported": [ALGORITHM],
            },
        )

    def _machine_token(self, request: Request) -> Response:
        _authenticate(request, self._instance, "secret key (sk_...)")
        fields = _fields(
            request, "machine_id", "claims", "expires_in_seconds", "allowed_clock_skew"
        )
        token = self._issuer.create_token(**{"machine_id": "", **fields})
        return _json(200, {"object": "token", "jwt": token})

    def _m2m_token(self, request: Request) -> Response:
        machine_id = _authenticate(request, self._machines, "machine secret key (ak_...)")
        fields = _fields(
            request,
            "token_format",
            "seconds_until_expiration",
            "claims",
            "min_remaining_ttl_seconds",
        )
        return _json(201, self._m2m.mint(machine_id, **fields))

    def _verify(self, request: Request) -> Response:
        caller = self._caller_of(request)
        return _json(200, self._m2m.verify(_fields(request, "token").get("token"), caller))

    def _revoke(self, request: Request, token_id: str) -> Response:
        caller = self._caller_of(request)
        reason = _fields(request, "revocation_reason").get("revocation_reason")
        return _json(200, self._m2m.revoke(token_id, reason, caller))

    def _caller_of(self, request: Request) -> str | None:
        name = _authenticate(request, {**self._machines, **self._instance}, "ak_ or sk_ secret key")
        return None if name in self._instance else name


def _authenticate(request: Request, secrets_by_name: Mapping[str, str], needed: str) -> str:
    try:
        given = bearer_token(request.headers.get("Authorization")).encode()
    except AuthError:
        given = b""
    # Every secret is compared, each in constant time.
    names = [
        name
        for name, secret in secrets_by_name.items()
        if hmac.compare_digest(secret.encode(), given)
    ]
    if not names:
        raise ApiError(401, "authentication_invalid", f"send the right {needed} as a bearer token")
    return names[0]


def _fields(request: Request, *known: str) -> dict[str, Any]:
    data = request.get_data()
    if len(data) > _MAX_BODY:
        raise ApiError(413, "request_body_too_large", "Request Entity Too Large")
    try:
        body = json.loads(data or b"{}")
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise ApiError(400, "request_body_invalid", "the body must be a JSON object")
    for name in body:
        if name not in known:
            raise ApiError(400, "form_param_unknown", f"{quoted(name)} is not a known field")
    # Clerk's JavaScript SDK sends null for what is unset.
    return {name: value for name, value in body.items() if value is not None}


def _error(status: int, code: str, message: str) -> Response:
    response = _json(
        status, {"errors": [{"message": message, "long_message": message, "code": code}]}
    )
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _json(status: int, body: object) -> Response:
    return Response(json.dumps(body), status, {"Cache-Control": "no-store"}, "application/json")
