"""`acting_as`, for tests that call a view as a plain function."""

import contextlib
import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from machine_auth._common import options as checked
from machine_auth._common.context import RequestContext
from machine_auth._core.identity import MachineIdentity
from machine_auth._core.issuers import Issuers
from machine_auth._http.refusal import Responder
from machine_auth._http.state import AuthState
from machine_auth.issuer._clerk.claims import DEFAULT_EXPIRY


@contextlib.contextmanager
def acting_as(
    machine_id: str = "mch_test",
    *,
    permissions: str | Iterable[str] = (),
    claims: Mapping[str, Any] | None = None,
) -> Iterator[MachineIdentity]:
    """Let a test call decorated views directly, as this machine, within a `with` block.

    The block gets the machine's `MachineIdentity`. The decorators and `get_identity` use that
    identity only in a view that is called directly, and not for a request that the app has routed.
    If a view refuses the machine, it raises an `AuthError`.

    machine_id: the id of the machine that is calling.
    permissions: the permissions that the machine holds.
    claims: custom claims. They may also set `aud`, or replace `iss`, which is `https://issuer.test`
        by default.
    """
    names = checked.strings("permissions", permissions, allow_empty=True)
    now = int(time.time())
    all_claims: dict[str, Any] = {
        "iss": "https://issuer.test",
        "iat": now,
        "exp": now + DEFAULT_EXPIRY,
    }
    if names:
        all_claims["permissions"] = list(names)
    all_claims |= json.loads(checked.json_object("claims", {} if claims is None else claims))
    all_claims["sub"] = checked.text("machine_id", machine_id)
    identity = MachineIdentity(
        all_claims,
        payload=checked.json_object("claims", all_claims),
        audience=checked.strings("aud", all_claims.get("aud", ()), allow_empty=True),
        permissions=frozenset(names),
    )
    responder = Responder(
        issuers=Issuers(),
        vary="Authorization",
        schemes=("Bearer",),
        metadata_url=None,
        on_error=None,
        counts=defaultdict(int),
    )
    state = AuthState(
        responder, method="", path="", scheme="Bearer", identity=identity, is_for_test=True
    )
    context = RequestContext(state)
    with context:
        try:
            yield identity
        finally:
            # A block that ends in another task or thread cannot reset the context that it began in.
            context.state = None
