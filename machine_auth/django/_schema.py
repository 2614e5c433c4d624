"""Tells drf-spectacular about our scheme. Defining the class registers it."""

from drf_spectacular.extensions import OpenApiAuthenticationExtension

from machine_auth.django._settings import token_header


class MachineTokenScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    """Named as in FastAPI."""

    target_class = "machine_auth.django.drf.MachineAuthentication"
    match_subclasses = True
    priority = -1  # an extension of the user's own wins
    name = "MachineToken"

    def get_security_definition(self, auto_schema: object) -> dict[str, str]:
        if name := token_header():
            return {"type": "apiKey", "in": "header", "name": name}
        return {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}
