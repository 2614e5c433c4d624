"""Where Clerk's API is, for minting and for introspection alike."""

import httpx

from machine_auth._common import urls

API_URL = "https://api.clerk.com"


def endpoint_at(api_url: str, name: str, allow_http: bool = False) -> httpx.URL:
    """Return an endpoint's URL. `api_url` may end in /v1 or not."""
    base = urls.trusted_url("api_url", api_url, allow_http=allow_http)
    return base.copy_with(path=f"{base.path.rstrip('/').removesuffix('/v1')}/v1/{name}")
