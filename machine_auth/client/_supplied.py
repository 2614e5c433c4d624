"""Tokens and secrets that come from a function of the user's, so that they may rotate."""

import inspect

from machine_auth._common import pasted
from machine_auth._common.errors import ConfigurationError, LoadError
from machine_auth.client._errors import TokenRequestError

EMPTY_FILE = "if it reads a file, that file is empty"
NOT_UTF8 = "if it reads a file, save that as UTF-8, since PowerShell may write UTF-16"


class SuppliedText:
    """Calls the user's function for each request.

    name: the argument that took the function. The form field for its result has the same name.
    kind: what the function returns, for messages.
    """

    def __init__(self, name: str, function: object, kind: str) -> None:
        self.name = name
        self._kind = kind
        if not callable(function) or inspect.iscoroutinefunction(function):
            raise ConfigurationError(
                f"{name} must be a plain (not async) function that returns a {kind}, "
                "such as Path(file).read_text"
            )
        self._function = function

    def get(self) -> str:
        """Return the text for one request, without white space around it, or raise LoadError."""
        try:
            text = self._function()
        except TokenRequestError as error:
            # The function is another token source of ours, whose errors hold no secret.
            raise LoadError(f"{self.name} failed: {error}", retry_after=error.retry_after) from None
        except UnicodeDecodeError:
            raise LoadError(f"{self.name} raised UnicodeDecodeError: {NOT_UTF8}") from None
        except Exception as error:
            # Only the type is shown, because the message may hold the token or a secret.
            raise LoadError(f"{self.name} raised {type(error).__name__}") from None
        if not isinstance(text, str):
            returned = type(text).__name__
            raise LoadError(f"{self.name} returned a {returned}, not a {self._kind} in a str")
        if pasted.has_surrogates(text):
            raise LoadError(f"{self.name} returned text with bytes that are not UTF-8")
        if not pasted.bare(text):
            raise LoadError(
                f"{self.name} returned an empty string, not a {self._kind}: {EMPTY_FILE}"
            )
        return text.strip()


class SuppliedToken(SuppliedText):
    """Takes the token out of the function's text.

    is_jwt: whether the token has to be a JWT.
    """

    def __init__(self, name: str, function: object, *, is_jwt: bool) -> None:
        super().__init__(name, function, "JWT" if is_jwt else "token")
        self._form = pasted.COMPACT_JWT if is_jwt else pasted.VISIBLE_ASCII

    def get(self) -> str:
        """Return the token for one request, or raise LoadError."""
        token = pasted.token_in(super().get(), self._form)
        # Whatever else the function returned may be some other secret, so it is not sent.
        if token is None:
            raise LoadError(f"{self.name} returned text that is not a {self._kind}")
        return token
