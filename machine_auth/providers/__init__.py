"""A verifier in one line, for the common providers other than Clerk.

Each preset returns a plain `Verifier` that accepts the provider's machines and refuses its people.
It makes no call until first use, and then finds the keys by discovery.

Each also takes any option of `Verifier`, and `issuer=` for the exact `iss` where it is not the
usual one. Options add to the provider's test for a machine. None replaces it, not even `check`.

Use `issuer=` only for the same product, since another's tokens may have the same marks for people.
A token that lacks these marks is refused as `not_a_machine`:

- `auth0`: a `sub` of the form `<client id>@clients`
- `okta`: a `cid` equal to its `sub`, and no `uid`
- `entra`: the `idtyp` `app`; without that claim, an `oid` equal to its `sub`, and no `scp` or
  `nonce`
- `keycloak`: a `sub` in `machines`, and no `typ` claim other than `Bearer` or `DPoP`
- `cognito`: the `token_use` `access`, a `client_id` equal to its `sub`, and no `username`
- `kubernetes`: a `sub` of the form `system:serviceaccount:<namespace>:<name>`
- `github_actions`: a `repository_id` in `repository_ids`
- `google`, `aws`: a `sub` in `machines`
"""

from collections.abc import Callable, Iterable
from typing import Any

from machine_auth._calls.http import Reply
from machine_auth._common import options as checked
from machine_auth._common.errors import ConfigurationError
from machine_auth._core.provider import PresetCheck, Provider
from machine_auth._keys.remote import RemoteKeys
from machine_auth._verifier import Verifier
from machine_auth.providers import _arguments, _machines, _pod

__all__ = [
    "auth0",
    "aws",
    "cognito",
    "entra",
    "github_actions",
    "google",
    "keycloak",
    "kubernetes",
    "okta",
]


def auth0(domain: str, *, audience: str | Iterable[str], **options: Any) -> Verifier:
    """Accept an Auth0 tenant's machine-to-machine applications. Permissions are in `scope`.

    domain: the tenant's domain or custom domain, such as "example.eu.auth0.com".
    audience: the API's identifier.

    Source: https://auth0.com/docs/secure/tokens/access-tokens/access-token-profiles
    """
    return _verifier(
        _machines.Auth0(),
        options,
        issuer=_arguments.auth0_issuer(domain),
        audience=_arguments.audiences(audience),
        permissions_claim="scope",
    )


def okta(url: str, *, audience: str | Iterable[str], **options: Any) -> Verifier:
    """Accept the service apps of an Okta custom authorization server. Permissions are in `scp`.

    url: the server's issuer URI, such as "https://example.okta.com/oauth2/default".
    audience: the server's audience, such as "api://default".

    Source: https://developer.okta.com/docs/concepts/auth-servers/, and the reserved claims of an
    access token in Okta's "OpenID Connect & OAuth 2.0" reference.
    """
    return _verifier(
        _machines.Okta(),
        options,
        issuer=_arguments.okta_issuer(url),
        audience=_arguments.audiences(audience),
        permissions_claim="scp",
    )


def entra(tenant_id: str, *, audience: str | Iterable[str], **options: Any) -> Verifier:
    """Accept one Microsoft Entra tenant's app-only v2 tokens. Permissions are in `roles`.

    tenant_id: the Directory (tenant) ID, a GUID.
    audience: the API's client id. For v1 tokens, list that and its application ID URI, and give
        issuer="https://sts.windows.net/<tenant id>/".

    Source: https://learn.microsoft.com/entra/identity-platform/claims-validation and
    https://learn.microsoft.com/entra/identity-platform/scenario-protected-web-api-verification-scope-app-roles

    If the API has a signing key of its own, Entra publishes that key only when asked for it by
    name. Set `jwks_url` to
    `https://login.microsoftonline.com/<tenant id>/discovery/v2.0/keys?appid=<client id>`.

    The preset refuses every token of Azure AD B2C.
    """
    tenant = _arguments.entra_tenant(tenant_id, options.get("issuer"))
    return _verifier(
        _machines.Entra(),
        options,
        issuer=f"https://login.microsoftonline.com/{tenant}/v2.0",
        audience=_arguments.guids_in_lower_case(_arguments.audiences(audience)),
        permissions_claim="roles",
    )


def keycloak(
    url: str, *, audience: str | Iterable[str], machines: str | Iterable[str], **options: Any
) -> Verifier:
    """Accept the listed service accounts of a Keycloak realm. Permissions are their realm roles.

    url: the realm's public URL, such as "https://sso.example.com/realms/shop".
    audience: what the clients' audience mapper adds.
    machines: each service account's user id, which is its `sub`. It is not the client id.

    Source: https://www.keycloak.org/docs/latest/server_admin/#_service_accounts, and the token
    types in Keycloak's org.keycloak.util.TokenUtil.
    """
    return _verifier(
        _machines.Keycloak(_arguments.keycloak_machines(machines)),
        options,
        issuer=_arguments.keycloak_issuer(url),
        audience=_arguments.audiences(audience),
        permissions_claim=("realm_access", "roles"),
    )


def cognito(user_pool_id: str, **options: Any) -> Verifier:
    """Accept the app clients of an Amazon Cognito user pool. Permissions are in `scope`.

    user_pool_id: such as "eu-west-1_example". For a pool with the updated issuer type, add
        issuer="https://issuer-cognito-idp.<region>.amazonaws.com/<pool id>".

    Source: the page on using the access token, in Amazon Cognito's developer guide:
    https://docs.aws.amazon.com/cognito/latest/developerguide/amazon-cognito-user-pools-using-the-access-token.html
    """
    return _verifier(
        _machines.Cognito(),
        options,
        issuer=_arguments.cognito_issuer(user_pool_id, options.get("issuer")),
        permissions_claim="scope",
    )


def kubernetes(
    *,
    audience: str | Iterable[str],
    issuer: str | None = None,
    own_cluster: bool = False,
    **options: Any,
) -> Verifier:
    """Accept the service accounts of a Kubernetes cluster. Permissions come from `grants`.

    audience: what callers put in their projected service account token.
    issuer: needed outside a pod, or to trust another cluster. By default it is read from the
        pod's own token. The keys of the pod's own cluster come from its API server.
    own_cluster: says that `issuer` belongs to the pod's own cluster, although the cluster does not
        use it at the moment. Pass True for both issuers while a cluster changes its issuer.

    Source: https://kubernetes.io/docs/tasks/configure-pod-container/configure-service-account/
    and https://kubernetes.io/docs/tasks/run-application/access-api-from-pod/

    In a pod, the keys are fetched with the cluster's CA and the pod's token, which is read again
    for each fetch. A pickle of the verifier holds neither of them, so it loads only in a pod.
    """
    audience = _arguments.audiences(audience)
    issuer = _pod.cluster_issuer() if issuer is None else _arguments.text("issuer", issuer)
    if checked.flag("own_cluster", own_cluster) and _names_keys(options):
        raise ConfigurationError("own_cluster uses the API server's keys: drop keys and jwks_url")
    if not _names_keys(options):
        if own_cluster or _pod.is_own_cluster(issuer):
            options["keys"] = _pod.api_server_keys()
        elif _pod.is_in_pod():
            options["keys"] = _discovered_keys(issuer, _pod.KeysOfNewIssuer(issuer))
    return _verifier(
        _machines.Kubernetes(), options, issuer=issuer, audience=audience, permissions_claim=None
    )


def github_actions(
    *,
    audience: str | Iterable[str],
    repository_ids: int | str | Iterable[int | str],
    **options: Any,
) -> Verifier:
    """Accept the workflows of the listed GitHub repositories. Permissions come from `grants`.

    audience: what the workflows ask for. Anyone on GitHub can ask for the same.
    repository_ids: unlike a repository's name, its id cannot pass to someone else.

    Source: https://docs.github.com/actions/reference/security/oidc
    """
    form = "give what `gh api repos/OWNER/NAME --jq .id` prints, as in 123456789"
    return _verifier(
        _machines.GitHubActions(_arguments.numeric_ids("repository_ids", repository_ids, form)),
        options,
        issuer="https://token.actions.githubusercontent.com",
        audience=_arguments.audiences(audience),
        permissions_claim=None,
    )


def google(
    *, audience: str | Iterable[str], machines: int | str | Iterable[int | str], **options: Any
) -> Verifier:
    """Accept ID tokens of the listed Google service accounts. Permissions come from `grants`.

    audience: what the callers ask for. Any Google service account can ask for the same.
    machines: each service account's unique id, which is its `sub`. It is not the email address.

    Source: https://cloud.google.com/compute/docs/instances/verifying-instance-identity
    """
    if options.get("issuer") == "accounts.google.com" and not _names_keys(options):
        # This older form of the issuer is not a URL, so nothing can be discovered from it.
        options["jwks_url"] = "https://www.googleapis.com/oauth2/v3/certs"
    form = "give the service account's unique id, as in 112233445566778899000"
    return _verifier(
        _machines.Google(_arguments.numeric_ids("machines", machines, form)),
        options,
        issuer="https://accounts.google.com",
        audience=_arguments.audiences(audience),
        permissions_claim=None,
    )


def aws(
    url: str, *, audience: str | Iterable[str], machines: str | Iterable[str], **options: Any
) -> Verifier:
    """Accept the listed IAM roles of an AWS account. Permissions come from `grants`.

    url: the account's issuer for outbound identity federation, such as
        "https://<id>.tokens.sts.global.api.aws".
    audience: what the callers pass to STS's `GetWebIdentityToken`.
    machines: the ARN of each IAM role or user, such as "arn:aws:iam::123456789012:role/cron".

    Source: https://docs.aws.amazon.com/IAM/latest/UserGuide/id_roles_providers_outbound_getting_started.html
    """
    return _verifier(
        _machines.AWS(_arguments.aws_machines(machines)),
        options,
        issuer=_arguments.aws_issuer(url),
        audience=_arguments.audiences(audience),
        permissions_claim=None,
    )


def _verifier(provider: Provider, users_options: dict[str, Any], **preset: Any) -> Verifier:
    """Lay the user's options over the preset's, and add the provider's test to any `check`."""
    options: dict[str, Any] = {"subject_prefixes": None} | preset | users_options
    issuer = options.pop("issuer")
    issuer = preset["issuer"] if issuer is None else _arguments.text("issuer", issuer)
    options["check"] = PresetCheck(provider, options.get("check"))
    if not _names_keys(options):
        options["keys"] = _discovered_keys(issuer)
    return Verifier(issuer, **options)


def _discovered_keys(issuer: str, fallback: Callable[[], Reply | None] | None = None) -> RemoteKeys:
    try:
        keys = RemoteKeys(issuer)
    except ConfigurationError as error:
        raise ConfigurationError(
            f"issuer cannot be used to discover keys ({error}): correct it, or pass jwks_url="
        ) from None
    keys._machine_auth_client = keys._machine_auth_client.discovering(issuer, fallback)
    return keys


def _names_keys(options: dict[str, Any]) -> bool:
    return options.get("keys") is not None or options.get("jwks_url") is not None
