"""The Django app. List "machine_auth.django" in `INSTALLED_APPS` to run its system checks."""

from django.apps import AppConfig

__all__ = ["MachineAuthConfig"]


class MachineAuthConfig(AppConfig):
    """Registers the system checks when Django loads it. The app has no models.

    These are the checks, whose ids start with `machine_auth.`. The first two also stop the server
    from starting.

    - E001: The `MACHINE_AUTH` setting is not valid.
    - E002: `AuthenticationMiddleware` or `RemoteUserMiddleware` comes after
      `MachineAuthMiddleware`. It would replace the machine with the session's user.
    - E003: A `requires_*` decorator is above its route's decorator, where it protects nothing.
    - E004: `USER_ON_OPEN_PATHS` is False, and `LoginRequiredMiddleware` comes before
      `MachineAuthMiddleware`. It would redirect machines from the views that ask for them.
    - W001: `CorsMiddleware` comes after `MachineAuthMiddleware`, so it would not see preflight
      requests.
    - W002: `MachineAuthentication` is not DRF's first authentication class.
    - W003: Neither the middleware nor DRF is in the settings.
    - W004: Channels or Socket.IO connections need no token.
    - W005: `FetchFromCacheMiddleware` comes before `MachineAuthMiddleware`, or
      `UpdateCacheMiddleware` comes after it.
    - W006: `RULES` is set without the middleware, so the rules apply only in DRF views that list
      `MachineAuthentication` first.
    - W007: An entry in `RULES` or `EXCLUDE` matches no route of `ROOT_URLCONF`.
    - W008: The site has open paths and `AuthenticationMiddleware`, and has not set
      `USER_ON_OPEN_PATHS`. This is also logged when the server starts.
    """

    name = "machine_auth.django"
    label = "machine_auth"
