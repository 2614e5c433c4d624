"""How a verified machine looks to the rest of Django."""

from typing import Any

from django.conf import settings

from machine_auth._core.identity import MachineIdentity


class MachineUser:
    """Authenticated, and nothing more: no row, no staff rights, no model permissions."""

    is_authenticated = is_active = True
    is_anonymous = is_staff = is_superuser = False

    def __init__(self, identity: MachineIdentity) -> None:
        self.identity = identity

    def __str__(self) -> str:
        return self.username

    @property
    def pk(self) -> str:
        """What throttles count by. With the issuer in it, it cannot equal a real user's key."""
        return f"{self.identity.machine_id}@{self.identity.issuer}"

    id = pk

    @property
    def username(self) -> str:
        """The machine id."""
        return self.identity.machine_id

    def get_username(self) -> str:
        """Return the machine id."""
        return self.username

    def has_perm(self, *args: object, **kwargs: object) -> bool:
        """Deny. A machine writes its own claims, so they must not pass for Django's permissions."""
        return False

    async def ahas_perm(self, *args: object, **kwargs: object) -> bool:
        """Deny."""
        return False

    def get_all_permissions(self, obj: object = None) -> set[str]:
        """Return none."""
        return set()

    get_user_permissions = get_group_permissions = get_all_permissions
    has_perms = has_module_perms = has_perm
    ahas_perms = ahas_module_perms = ahas_perm

    async def _itself(self) -> "MachineUser":
        return self


def act_as_machine(request: Any, identity: MachineIdentity) -> None:
    """Make the request the machine's. The steps go together, or CSRF would be open."""
    user = request.user = MachineUser(identity)
    request.auser = user._itself
    request.csrf_processing_done = True
    # Without its cookie, the person's session is neither reachable nor changed by the response.
    has_session_cookie = "HTTP_COOKIE" in request.META and request.COOKIES.pop(
        settings.SESSION_COOKIE_NAME, None
    )
    if has_session_cookie and hasattr(request, "session"):
        request.session = type(request.session)()
