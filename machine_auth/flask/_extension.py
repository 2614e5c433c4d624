"""The Flask extension."""

from collections.abc import Callable, Iterable

import flask

from machine_auth._common.errors import AuthError, ConfigurationError
from machine_auth._core.multi import AnyVerifier
from machine_auth._http.assembly import Bindings, guard_for
from machine_auth._http.guard import Guard
from machine_auth._http.metadata import ResourceMetadata
from machine_auth._http.rule import Rule
from machine_auth.flask._hooks import Hooks


class MachineAuth:
    """Refuses requests that carry no valid machine token.

    The identity, or None, is `request.machine_identity`. Without `app`, call `init_app` later.

    exclude: paths that need no token, exact or ending in `/*`.
    required: if False, refuse nothing here, and leave that to the decorators.
    on_error: takes the request and the error; returns what a view would, or None.
    rules: what paths ask of a machine. A rule wins over `exclude` and `required`.
    token_header: the header that carries the token, in place of Authorization.
    binding: lets bound tokens in, with their proof. See `machine_auth.binding`.
    metadata: tells callers where to get a token (RFC 9728).
    """

    def __init__(
        self,
        app: flask.Flask | None = None,
        verifier: AnyVerifier | None = None,
        *,
        exclude: str | Iterable[str] = (),
        required: bool = True,
        on_error: Callable[[flask.Request, AuthError], object] | None = None,
        rules: Iterable[Rule] = (),
        token_header: str | None = None,
        binding: Bindings = None,
        metadata: ResourceMetadata | None = None,
    ) -> None:
        if verifier is None:
            raise ConfigurationError("MachineAuth needs a verifier: pass verifier=Verifier(...)")
        self._guard = guard_for(
            verifier,
            exclude=exclude,
            required=required,
            on_error=on_error,
            rules=rules,
            token_header=token_header,
            binding=binding,
            metadata=metadata,
        )
        if app is not None:
            self.init_app(app)

    def init_app(self, app: flask.Flask) -> None:
        """Protect the app."""
        if not isinstance(app, flask.Flask) or "machine_auth" in app.extensions:
            raise ConfigurationError("install MachineAuth once, on the Flask app itself")
        app.extensions["machine_auth"] = self
        Hooks(app, self._guard).install()


def guard_of(app: flask.Flask) -> Guard | None:
    """Return the guard of the app's extension, if it has one."""
    extension: MachineAuth | None = app.extensions.get("machine_auth")
    return None if extension is None else extension._guard  # noqa: SLF001 - a named accessor
