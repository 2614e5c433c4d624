"""The calling side's one error."""

from machine_auth._common.errors import MachineAuthError


class TokenRequestError(MachineAuthError):
    """No token could be had. The message holds the issuer's own, and never a secret.

    `status` and `code` are the issuer's, or None. `retry_after` is the seconds to wait, or 0.
    """

    def __init__(
        self,
        message: str,
        *,
        status: int | None = None,
        code: str | None = None,
        retry_after: float = 0,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.retry_after = retry_after
