"""What a service says about itself (RFC 9728), as users write it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from machine_auth._common import options, urls
from machine_auth._common.errors import ConfigurationError


class Resource(NamedTuple):
    """What stands behind a `ResourceMetadata`."""

    url: str
    scopes: tuple[str, ...]


class ResourceMetadata:
    """Has the middleware tell callers, such as MCP clients, where to get a token.

    resource: the service's URL, as callers use it.
    scopes: those that a caller should ask for.
    """

    def __init__(self, resource: str, *, scopes: str | Iterable[str] = ()) -> None:
        urls.trusted_url("resource", resource)
        if re.search("[?#]", resource):
            raise ConfigurationError("resource must have no query or fragment")
        self._machine_auth_resource = Resource(
            resource, options.strings("scopes", scopes, allow_empty=True)
        )


def resource_of(metadata: object) -> Resource:
    """Check the `metadata` option, and return what stands behind it."""
    if not isinstance(metadata, ResourceMetadata):
        raise ConfigurationError("metadata must be ResourceMetadata(...)")
    return metadata._machine_auth_resource  # noqa: SLF001 - a named accessor
