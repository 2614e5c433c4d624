"""A token whose source knows how long it lives."""

from typing import Self

from machine_auth._common import options


class Token(str):
    """A token, and the seconds that it has left. A source must return one for an opaque token."""

    __slots__ = ("expires_in",)
    expires_in: float

    def __new__(cls, value: str, expires_in: float) -> Self:
        token = super().__new__(cls, options.text("a token", value))
        token.expires_in = options.seconds("expires_in", expires_in, allow_zero=True)
        return token

    def __reduce__(self) -> tuple[type[Self], tuple[str, float]]:
        return type(self), (str(self), self.expires_in)

    def __repr__(self) -> str:
        return f"Token(..., expires_in={self.expires_in!r})"
