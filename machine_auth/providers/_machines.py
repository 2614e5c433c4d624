"""What marks a machine's token at each provider. The presets' docstrings cite the sources.

A pickled verifier names these classes, so their names and fields must stay.
"""

import re
from dataclasses import dataclass
from typing import Any

from machine_auth._core.provider import Provider

_SERVICE_ACCOUNT = re.compile(r"system:serviceaccount:[^:]+:[^:]+")
_LIGHTWEIGHT = (
    'If it gets lightweight access tokens, turn on "Add to lightweight access token" in its '
    "mappers for the subject, the audience and the roles"
)


class Auth0(Provider):
    expected = "an Auth0 application's own token, whose sub is <client id>@clients"

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        # A person's id is <connection>|<id>, and an imported id may end in anything.
        return subject.endswith("@clients") and "|" not in subject

    def markers(self, machine_id: str) -> dict[str, Any]:
        client_id = machine_id.removesuffix("@clients")
        return {"sub": f"{client_id}@clients", "azp": client_id}


class Okta(Provider):
    expected = "an Okta client's own token, whose cid equals its sub and which has no uid"

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        # An admin can map a person's sub to anything, but cannot remove the uid.
        return claims.get("cid") == subject and "uid" not in claims

    def markers(self, machine_id: str) -> dict[str, Any]:
        return {"cid": machine_id}


class Entra(Provider):
    expected = (
        "an app-only token, with the idtyp app, or else with its sub as its oid and no scp or "
        "nonce. For Azure AD B2C, use its recipe and not this preset"
    )

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        # At B2C, a person's oid is their sub too, and a policy can write any claim. Its issuers
        # may be on any domain, but unlike Entra's they end in this way.
        if claims["iss"].endswith("/v2.0/"):
            return False
        if "idtyp" in claims:  # an optional claim, which the API's registration must ask for
            return bool(claims["idtyp"] == "app")
        return claims.get("oid") == subject and "scp" not in claims and "nonce" not in claims

    def markers(self, machine_id: str) -> dict[str, Any]:
        return {"oid": machine_id}


@dataclass(frozen=True)
class _ListedMachines(Provider):
    """For a provider whose tokens do not tell a machine from a person."""

    machines: tuple[str, ...]

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        return subject in self.machines

    def markers(self, machine_id: str) -> dict[str, Any]:
        return {}

    def any_machine_id(self, suggested: str) -> str:
        return self.machines[0]


class Keycloak(_ListedMachines):
    expected = "an access token (typ Bearer or DPoP) whose sub is one of the listed machines"
    advice_without_sub = f"give the client the client scope basic. {_LIGHTWEIGHT}"
    advice_without_aud = f"give the client an audience mapper. {_LIGHTWEIGHT}"

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        # A service account's ID token has the same sub. The typ claim tells the two apart.
        return subject in self.machines and claims.get("typ", "Bearer") in ("Bearer", "DPoP")

    def markers(self, machine_id: str) -> dict[str, Any]:
        return {"typ": "Bearer"}


class Cognito(Provider):
    expected = "an app client's own access token, with its sub as its client_id and no username"
    advice_without_aud = "an app client's own token has none, so drop the audience option"

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        return (
            claims.get("token_use") == "access"
            and claims.get("client_id") == subject
            and "username" not in claims
        )

    def markers(self, machine_id: str) -> dict[str, Any]:
        return {"token_use": "access", "client_id": machine_id}


class Kubernetes(Provider):
    expected = "a service account's token, whose sub is system:serviceaccount:<namespace>:<name>"

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        return _SERVICE_ACCOUNT.fullmatch(subject) is not None

    def markers(self, machine_id: str) -> dict[str, Any]:
        if ":" in machine_id:
            return {}
        return {"sub": f"system:serviceaccount:default:{machine_id}"}


@dataclass(frozen=True)
class GitHubActions(Provider):
    repository_ids: tuple[str, ...]

    expected = "a workflow's token whose repository_id is one of the listed repository_ids"

    def is_machine(self, subject: str, claims: dict[str, Any]) -> bool:
        # The sub does not help: it has several forms, and an organisation can define its own.
        return claims.get("repository_id") in self.repository_ids

    def markers(self, machine_id: str) -> dict[str, Any]:
        return {"repository_id": self.repository_ids[0]}


class Google(_ListedMachines):
    expected = "the unique id of one of the listed machines"


class AWS(_ListedMachines):
    expected = "the ARN of one of the listed machines"
