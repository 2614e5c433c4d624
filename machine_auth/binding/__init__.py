"""Make a stolen token useless. Give a middleware one of these, or both in a list, as `binding`."""

from machine_auth.binding._certificate import ClientCertificate
from machine_auth.binding._dpop import DPoP

__all__ = ["ClientCertificate", "DPoP"]
