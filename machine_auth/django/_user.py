"""How a verified machine looks to the rest of Django.

A machine's `pk` and `id` are `<machine id>@<issuer>`, and `identity` is its `MachineIdentity`. The
`USER` function runs when `request.user` is first used, and at most once for each request.
"""

from collections.abc import Callable
from typing import Any

from asgiref.sync import sync_to_async
from django.apps import apps
from django.conf import settings
from django.utils.functional import SimpleLazyObject

from machine_auth._core.identity import MachineIdentity
from machine_auth.django._request import is_drf_request, plain_request
from machine_auth.django._settings import as_sync, user_function

_MACHINE_ATTRIBUTE = "_machine_auth_machine"
_ANONYMOUS_ATTRIBUTE = "_machine_auth_anonymous_machine"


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


class _Machine:
    """Has the `user` and the `auser` of one request. `USER` runs on first use, and only once."""

    def __init__(self, identity: MachineIdentity, find: Callable[..., Any] | None) -> None:
        self.identity = identity
        self._find = find
        self._found: Any = MachineUser(identity)
        self._error: Exception | None = None
        self.user: Any = self._found if find is None else SimpleLazyObject(self._resolve)

    async def auser(self) -> Any:
        return await sync_to_async(self._resolve)() if self._find else self._resolve()

    def _resolve(self) -> Any:
        if self._find is not None:
            try:
                found = as_sync(self._find)(self.identity)
                self._found = self._found if found is None else found
            except Exception as error:
                self._error = error
            self._find = None
        if self._error is not None:
            raise self._error
        return self._found


def identity_of_user(request: Any, user: object) -> MachineIdentity | None:
    """Return the identity, if this is the user that `act_as_machine` gave the request."""
    machine: _Machine | None = getattr(request, _MACHINE_ATTRIBUTE, None)
    # Later middleware may have wrapped it in a lazy object, as django-otp does.
    is_ours = machine is not None and (user is machine.user or user == machine.user)
    return machine.identity if machine is not None and is_ours else None


def act_as_machine(request: Any, identity: MachineIdentity) -> None:
    """Make the request the machine's."""
    machine = getattr(request, _MACHINE_ATTRIBUTE, None)  # DRF comes after the middleware
    if machine is None or machine.identity is not identity:
        machine = _Machine(identity, user_function())
        setattr(request, _MACHINE_ATTRIBUTE, machine)
        setattr(request, _ANONYMOUS_ATTRIBUTE, None)
    _replace_user(request, machine.user, machine.auser)


def act_as_anonymous(request: Any, identity: MachineIdentity) -> None:
    """Make a machine's request nobody's, until a view asks for that machine."""
    user = _anonymous_user()

    async def auser() -> Any:
        return user

    setattr(request, _ANONYMOUS_ATTRIBUTE, identity)
    _replace_user(request, user, auser)


def anonymous_machine(request: object) -> MachineIdentity | None:
    """Return the machine of a request, DRF's included, if it is still acting as anonymous."""
    identity = getattr(request, _ANONYMOUS_ATTRIBUTE, None)
    return identity if isinstance(identity, MachineIdentity) else None


def make_machine_the_user(request: Any) -> None:
    """End what `act_as_anonymous` began, because the view asks for the machine."""
    if (identity := anonymous_machine(request)) is None:
        return
    # DRF keeps the user that its authentication classes found, who may be someone else.
    is_anonymous_in_drf = is_drf_request(request) and request.successful_authenticator is None
    plain = plain_request(request)
    act_as_machine(plain, identity)
    if is_anonymous_in_drf:
        request.user = plain.user


def _anonymous_user() -> Any:
    if not apps.is_installed("django.contrib.auth"):  # its models cannot be imported then
        return None
    from django.contrib.auth.models import AnonymousUser

    return AnonymousUser()


def _replace_user(request: Any, user: Any, auser: Callable[[], Any]) -> None:
    """Set the user, lift CSRF and drop the session. These go together, or CSRF would be open."""
    request.user, request.auser = user, auser
    request.csrf_processing_done = True
    # Without its cookie, the person's session is neither reachable nor changed by the response.
    has_session_cookie = "HTTP_COOKIE" in request.META and request.COOKIES.pop(
        settings.SESSION_COOKIE_NAME, None
    )
    if has_session_cookie and hasattr(request, "session"):
        request.session = type(request.session)()
