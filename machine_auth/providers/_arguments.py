"""Turns the presets' arguments, as people paste them, into the form that tokens hold.

Whatever could mean two things is a ConfigurationError that shows the right form.
"""

import re
from collections.abc import Iterable, Mapping
from uuid import UUID

import httpx

from machine_auth._common import urls
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import quoted, unwrapped

_GUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_POOL_ID = re.compile(r"[a-z]+(?:-[a-z]+)+-[0-9]+_[0-9A-Za-z]+")
_IAM_ARN = re.compile(r"arn:aws[a-z-]*:iam::[0-9]{12}:(?:role|user)/[^\s*:]+")
_NUMBER = re.compile(r"[1-9][0-9]*")
_OKTA_PATH = re.compile(r"/oauth2/(?!v1$)[\w-]+")  # /oauth2/v1 belongs to the org server
_REALM_PATH = re.compile(r".*(?<!/admin)/realms/[^/]+")
# The last is the id of the tenant that holds every personal Microsoft account.
_SHARED_TENANTS = ("common", "organizations", "consumers", "9188040d-6c67-4c5b-b112-36a304b66dad")


def text(name: str, value: object) -> str:
    """Require a string, and drop the spaces and quotes around it."""
    if not isinstance(value, str) or not unwrapped(value):
        raise ConfigurationError(f"{name} must be a non-empty string")
    return unwrapped(value)


def audiences(value: object) -> tuple[str, ...]:
    """Require one audience or several."""
    return tuple(text("audience", item) for item in _items("audience", value))


def auth0_issuer(domain: object) -> str:
    """Return the issuer of the tenant at this domain."""
    form = "give the tenant's domain alone, as in example.eu.auth0.com"
    url = _url("domain", domain, form)
    if url.path != "/":
        raise ConfigurationError(f"domain has a path: {form}")
    if "." not in url.host and not urls.is_loopback(url.host):
        raise ConfigurationError(f"domain is only the tenant's name: {form}")
    return str(url).rstrip("/") + "/"


def okta_issuer(value: object) -> str:
    """Return the issuer of a custom authorization server."""
    form = "give the server's issuer URI, as in https://example.okta.com/oauth2/default"
    url = _url("url", value, form)
    if re.search(r"-admin\.okta[\w-]*\.com$", url.host):
        raise ConfigurationError(f"url is on the admin console's host, with -admin: {form}")
    if not _OKTA_PATH.fullmatch(url.path.rstrip("/")):
        raise ConfigurationError(f"url is not that of a custom authorization server: {form}")
    return str(url).rstrip("/")


def keycloak_issuer(value: object) -> str:
    """Return the issuer of a realm."""
    form = "give the realm's URL, as in https://sso.example.com/realms/shop"
    url = _url("url", value, form)
    if not _REALM_PATH.fullmatch(url.path.rstrip("/")):
        raise ConfigurationError(f"url is not that of a realm: {form}")
    return str(url).rstrip("/")


def aws_issuer(value: object) -> str:
    """Return the issuer of an account."""
    form = "give the account's issuer URL, as in https://<id>.tokens.sts.global.api.aws"
    url = _url("url", value, form)
    if url.path != "/" or ".tokens.sts." not in url.host:
        raise ConfigurationError(f"url is not that of an account's token issuer: {form}")
    return str(url).rstrip("/")


def entra_tenant(tenant_id: object, issuer: object) -> str:
    """Return the tenant's id in lower case. Any `issuer` must not name another tenant."""
    form = "give the Directory (tenant) ID, as in aaaabbbb-0000-cccc-1111-dddd2222eeee"
    tenant = text("tenant_id", str(tenant_id) if isinstance(tenant_id, UUID) else tenant_id).lower()
    if tenant in _SHARED_TENANTS:
        raise ConfigurationError(
            f"tenant_id {quoted(tenant)} is shared with other organisations: {form}"
        )
    if not _GUID.fullmatch(tenant):
        raise ConfigurationError(f"tenant_id is not a GUID, as it is in tokens: {form}")
    for segment in _segments_of(issuer):
        if segment != tenant and (_GUID.fullmatch(segment) or segment in _SHARED_TENANTS):
            raise ConfigurationError(
                "issuer does not name tenant_id in lower case: "
                f"for v1 tokens, write https://sts.windows.net/{tenant}/"
            )
    return tenant


def cognito_issuer(user_pool_id: object, issuer: object) -> str:
    """Return the pool's original issuer. Any `issuer` must not name another pool."""
    pool = text("user_pool_id", user_pool_id)
    if not _POOL_ID.fullmatch(pool):
        raise ConfigurationError(
            "user_pool_id is not a region, an underscore and an id: "
            "give the pool's id alone, as in eu-west-1_example"
        )
    location = f"cognito-idp.{pool.partition('_')[0]}.amazonaws.com/{pool}"
    if any(_POOL_ID.fullmatch(segment) and segment != pool for segment in _segments_of(issuer)):
        raise ConfigurationError(
            "issuer names another pool than user_pool_id: "
            f"for the updated issuer type, write https://issuer-{location}"
        )
    return f"https://{location}"


def keycloak_machines(value: object) -> tuple[str, ...]:
    """Require the user ids of one service account or several."""
    machines = tuple(text("each item of machines", item) for item in _items("machines", value))
    for machine in machines:
        if re.search(r"[\s,*]", machine):
            raise ConfigurationError(
                f"machines holds {quoted(machine)}, which is not one id: "
                'list each service account\'s user id, as in ["<id>", "<id>"]'
            )
    return guids_in_lower_case(machines)


def aws_machines(value: object) -> tuple[str, ...]:
    """Require the ARNs of one IAM role or user, or several."""
    machines = tuple(text("each item of machines", item) for item in _items("machines", value))
    for machine in machines:
        if not _IAM_ARN.fullmatch(machine):
            raise ConfigurationError(
                f"machines holds {quoted(machine)}, which is not one IAM role or user: give the "
                "role's own ARN and not a session's, as in arn:aws:iam::123456789012:role/cron"
            )
    return machines


def numeric_ids(name: str, value: object, form: str) -> tuple[str, ...]:
    """Require one id or several, each a number or its digits. Tokens hold them as strings."""
    ids = tuple(unwrapped(str(item)) for item in _items(name, value))
    for each in ids:
        if not _NUMBER.fullmatch(each):
            raise ConfigurationError(f"{name} holds {quoted(each)}, not a numeric id: {form}")
    return ids


def guids_in_lower_case(names: tuple[str, ...]) -> tuple[str, ...]:
    """Write each GUID as tokens do. In any other name, case counts."""
    return tuple(name.lower() if _GUID.fullmatch(name) else name for name in names)


def _items(name: str, value: object) -> tuple[object, ...]:
    if isinstance(value, Mapping):
        raise ConfigurationError(f"{name} must be a list, not a dict")
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        items = tuple(value)
    else:
        items = (value,)
    if value is None or not items:
        raise ConfigurationError(f"{name} is empty: give at least one value")
    return items


def _url(name: str, value: object, form: str) -> httpx.URL:
    pasted = text(name, value)
    try:
        url = urls.trusted_url(name, pasted if "://" in pasted else f"https://{pasted}")
    except ConfigurationError as error:
        raise ConfigurationError(f"{error}; {form}") from None
    if "?" in pasted or "#" in pasted:
        raise ConfigurationError(f"{name} has a query or a fragment: {form}")
    if not re.fullmatch(r"[\w.:-]+", url.host):
        raise ConfigurationError(f"{name} has a host that is not valid: {form}")
    return httpx.URL(str(url))  # httpx drops a default port only once the scheme is in lower case


def _segments_of(issuer: object) -> list[str]:
    return [] if issuer is None else text("issuer", issuer).split("/")
