"""The routes of Clerk's Backend API that concern machines."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from werkzeug.wrappers import Request, Response

from machine_auth._common.errors import AuthError
from machine_auth._common.pasted import json_fault
from machine_auth._common.text import quoted
from machine_auth._http.request import bearer_token
from machine_auth.issuer._clerk.claims import build_claims
from machine_auth.issuer._clerk.m2m import ClerkApiError, M2MTokens
from machine_auth.issuer._local import SigningKey
from machine_auth.issuer._web import MAX_BODY, IssuerRoute, find_owner, json_response

# Stands for the Clerk instance among the owners of secrets. No machine can have this id.
_INSTANCE = "instance"


class ClerkApi:
    """Authenticates each request by its secret key. `machines` maps each id to its secret."""

    def __init__(
        self,
        issuer: str,
        key: SigningKey,
        tokens: M2MTokens,
        *,
        machines: Mapping[str, str],
        secret_key: str,
    ) -> None:
        self._issuer = issuer
        self._key = key
        self._tokens = tokens
        self._machine_secrets = machines
        self._instance_secret = {_INSTANCE: secret_key}

    def routes(self) -> list[IssuerRoute]:
        """Return each route with and without /v1, because Clerk's SDKs differ in that."""
        routes = [
            IssuerRoute("GET", "/jwks", self._jwks),
            IssuerRoute("POST", "/machine_tokens", self._create_machine_token),
            IssuerRoute("POST", "/m2m_tokens", self._create_m2m_token),
            IssuerRoute("POST", "/m2m_tokens/verify", self._verify),
            IssuerRoute("POST", "/m2m_tokens/<token_id>/revoke", self._revoke),
        ]
        return routes + [replace(route, path=f"/v1{route.path}") for route in routes]

    def _jwks(self, request: Request) -> Response:
        _authenticate(request, self._instance_secret, "secret key (sk_...)")
        return json_response(200, self._key.jwks())

    def _create_machine_token(self, request: Request) -> Response:
        _authenticate(request, self._instance_secret, "secret key (sk_...)")
        fields = _fields(
            request, "machine_id", "claims", "expires_in_seconds", "allowed_clock_skew"
        )
        claims = build_claims(self._issuer, fields.pop("machine_id", None), **fields)
        return json_response(200, {"object": "token", "jwt": self._key.sign(claims)})

    def _create_m2m_token(self, request: Request) -> Response:
        machine_id = _authenticate(request, self._machine_secrets, "machine secret key (ak_...)")
        fields = _fields(
            request,
            "token_format",
            "seconds_until_expiration",
            "claims",
            "min_remaining_ttl_seconds",
        )
        minted = self._tokens.mint(machine_id, **fields)
        return json_response(201, minted.as_json() | {"token": minted.token})

    def _verify(self, request: Request) -> Response:
        caller = self._authenticate_machine_or_instance(request)
        token = _fields(request, "token").get("token")
        return json_response(200, self._tokens.verify(token, caller).as_json())

    def _revoke(self, request: Request, token_id: str) -> Response:
        caller = self._authenticate_machine_or_instance(request)
        reason = _fields(request, "revocation_reason").get("revocation_reason")
        return json_response(200, self._tokens.revoke(token_id, reason, caller).as_json())

    def _authenticate_machine_or_instance(self, request: Request) -> str | None:
        """Return the machine's id, or None for the instance."""
        secrets = {**self._machine_secrets, **self._instance_secret}
        owner = _authenticate(request, secrets, "ak_ or sk_ secret key")
        return None if owner == _INSTANCE else owner


def _authenticate(request: Request, secrets_by_owner: Mapping[str, str], needed: str) -> str:
    """Return the owner of the request's secret. `needed` describes it for the error message."""
    try:
        owner = find_owner(bearer_token(request.headers.get("Authorization")), secrets_by_owner)
    except AuthError:
        owner = None
    if owner is None:
        raise ClerkApiError(
            401, "authentication_invalid", f"send the right {needed} as a bearer token"
        )
    return owner


def _fields(request: Request, *known: str) -> dict[str, Any]:
    """Return the fields of the JSON body. Like Clerk, refuse any that is not known."""
    data = request.get_data()
    if len(data) > MAX_BODY:
        raise ClerkApiError(413, "request_body_too_large", "Request Entity Too Large")
    try:
        body = json.loads(data or b"{}")
    except (ValueError, RecursionError) as error:
        message = f"the body must be a JSON object ({json_fault(error)})"
        raise ClerkApiError(400, "request_body_invalid", message) from None
    if not isinstance(body, dict):
        raise ClerkApiError(400, "request_body_invalid", "the body must be a JSON object")
    for name in body:
        if name not in known:
            raise ClerkApiError(400, "form_param_unknown", f"{quoted(name)} is not a known field")
    # Clerk's JavaScript SDK sends null for what is unset.
    return {name: value for name, value in body.items() if value is not None}


def error_response(status: int, code: str, message: str) -> Response:
    """Return an error in Clerk's format."""
    response = json_response(
        status, {"errors": [{"message": message, "long_message": message, "code": code}]}
    )
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response
