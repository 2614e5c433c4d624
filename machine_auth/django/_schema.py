"""Tells drf-spectacular about our scheme. Defining the class registers it."""

from drf_spectacular.extensions import OpenApiAuthenticationExtension


class MachineTokenScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    """Named as in FastAPI."""

    target_class = "machine_auth.django.drf.MachineAuthentication"
    match_subclasses = True
    priority = -1  # an extension of the user's own wins
    name = "MachineToken"

    def get_security_definition(self, auto_schema: object) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}
