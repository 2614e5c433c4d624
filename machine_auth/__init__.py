"""Authenticate the machines that call your web service, by their OAuth 2.0 bearer tokens.

This module has the verifier, the identity that it returns, the registry of machines, path rules,
the audit log and the errors. The middleware and decorators are in the module that is named after
your framework, such as `machine_auth.fastapi`.
"""

from machine_auth._common.errors import (
    AuthError,
    ConfigurationError,
    ForbiddenError,
    InvalidRequestError,
    InvalidTokenError,
    MachineAuthError,
    MissingTokenError,
    UnavailableError,
)
from machine_auth._common.version import VERSION as _VERSION
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.stats import VerifierStats
from machine_auth._http.decision import Decision
from machine_auth._http.decision_log import log_decision
from machine_auth._http.metadata import ResourceMetadata
from machine_auth._http.rules import Rule
from machine_auth._keys.remote import RemoteKeys
from machine_auth._keys.static import StaticKeys
from machine_auth._multi_issuer import MultiIssuerVerifier
from machine_auth._refresh.value import SourceStats
from machine_auth._registry.option import MachineRegistry
from machine_auth._tenants import Tenants
from machine_auth._verifier import Verifier

__version__ = _VERSION
__all__ = [
    "AuthError",
    "ConfigurationError",
    "Decision",
    "ForbiddenError",
    "InvalidRequestError",
    "InvalidTokenError",
    "MachineAuthError",
    "MachineIdentity",
    "MachineRegistry",
    "MissingTokenError",
    "MultiIssuerVerifier",
    "RemoteKeys",
    "ResourceMetadata",
    "Rule",
    "SourceStats",
    "StaticKeys",
    "Tenants",
    "UnavailableError",
    "Verifier",
    "VerifierStats",
    "log_decision",
]
