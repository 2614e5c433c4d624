"""Why a token is refused, in words for the operator. Nothing here decides anything.

Whatever comes from a token goes through `quoted` or `listed`.
"""

from machine_auth._common.errors import AuthError, ForbiddenError, InvalidTokenError
from machine_auth._common.text import listed, quoted
from machine_auth._core.identity import MachineIdentity

_NOT_A_TOKEN = ("malformed_token", "opaque_token", "inactive_token")
_NOR_A_KEY = ". It is not a listed API key either"


def machine(identity: MachineIdentity) -> str:
    """Show a machine's id, and its name if it has one. In a user's test, it may be a stand-in."""
    machine_id, name = getattr(identity, "machine_id", None), getattr(identity, "name", None)
    has_name = isinstance(name, str) and name != machine_id
    return quoted(machine_id) + (f" ({quoted(name)})" if has_name else "")


def name_machine(error: AuthError, identity: MachineIdentity) -> None:
    """Record whose credential was refused, and say so in the hint unless that is the user's own."""
    error._machine_auth_machine = identity
    if not error._machine_auth_is_from_check and machine(identity) not in error.hint:
        error.hint = f"{machine(identity)}: {error.hint}"


def too_large(size: int, max_size: int) -> InvalidTokenError:
    return InvalidTokenError(
        "token_too_large", f"the token has {size} characters; max_token_size is {max_size}"
    )


def malformed(hint: str) -> InvalidTokenError:
    return InvalidTokenError("malformed_token", hint)


def not_finite(part: str) -> InvalidTokenError:
    code = "invalid_claim" if part == "payload" else "malformed_token"
    return InvalidTokenError(code, f"the {part} holds a number that is not finite")


def wrong_type(actual: object, allowed: tuple[str | None, ...]) -> InvalidTokenError:
    return malformed(f"typ is {quoted(actual)}; expected one of {', '.join(filter(None, allowed))}")


def wrong_algorithm(actual: object, allowed: tuple[str, ...]) -> InvalidTokenError:
    return InvalidTokenError(
        "unsupported_algorithm", f"alg is {quoted(actual)}; expected one of {', '.join(allowed)}"
    )


def wrong_issuer(actual: object, trusted: tuple[str, ...]) -> InvalidTokenError:
    hint = f"iss is {quoted(actual)}; expected {listed(trusted)}"
    if isinstance(actual, str) and (similar := _similar_issuer(actual, trusted)):
        hint += f": the issuer {difference_between(actual, similar)}"
    return InvalidTokenError("wrong_issuer", hint)


def not_a_tenant(actual: str, fixed: tuple[str, ...], tenant: str | None) -> InvalidTokenError:
    """`tenant` is a listed issuer with the same `loose_spelling`, if there is one."""
    hint = f"iss is {quoted(actual)}, which is not in the list of tenants"
    if fixed:
        hint += f", nor one of {listed(fixed)}"
    if similar := tenant or _similar_issuer(actual, fixed):
        hint += f": {quoted(similar)} {difference_between(actual, similar)}"
    return InvalidTokenError("wrong_issuer", hint)


def loose_spelling(issuer: str) -> str:
    """Leave out what people get wrong when they copy an issuer. This is only ever for a hint."""
    return issuer.lower().split("://")[-1].rstrip("/")


def difference_between(issuer: str, similar: str) -> str:
    """Say how two issuers with the same `loose_spelling` differ."""
    if issuer.rstrip("/") == similar.rstrip("/"):
        return "differs only by a final slash"
    also = "" if issuer.endswith("/") == similar.endswith("/") else ", and by a final slash"
    return f"differs only by its scheme or its case{also}"


def _similar_issuer(actual: str, trusted: tuple[str, ...]) -> str | None:
    spelling = loose_spelling(actual)
    return next((issuer for issuer in trusted if loose_spelling(issuer) == spelling), None)


def bad_signature(kid: str | None) -> InvalidTokenError:
    return InvalidTokenError(
        "bad_signature",
        f"the issuer's key for kid {quoted(kid)} did not sign this: "
        "the token was changed, or another key signed it",
    )


def unknown_key(kid: str | None, algorithm: str, known: tuple[str, ...]) -> InvalidTokenError:
    return InvalidTokenError(
        "unknown_key",
        f"no {algorithm} key matches kid {quoted(kid)}; the issuer's kids: {listed(known)}",
    )


def invalid_claim(hint: str) -> InvalidTokenError:
    return InvalidTokenError("invalid_claim", hint)


def no_subject(advice: str) -> InvalidTokenError:
    return invalid_claim(f"sub is missing: {advice}")


def no_fallback(name: str) -> InvalidTokenError:
    return invalid_claim(f"there is no sub, and the subject_fallback {quoted(name)} holds no id")


def unproven() -> InvalidTokenError:
    return invalid_claim(
        "cnf binds the token to a key, so it passes only a middleware with that binding"
    )


def expired(ago: float, leeway: float) -> InvalidTokenError:
    return InvalidTokenError(
        "expired",
        f"expired {ago:.0f} s ago (leeway is {leeway:g} s): "
        "the caller must renew its token, or one of the clocks is off",
    )


def not_yet_valid(wait: float, leeway: float) -> InvalidTokenError:
    return InvalidTokenError(
        "not_yet_valid",
        f"valid only in {wait:.0f} s (leeway is {leeway:g} s): this clock is behind the issuer's",
    )


def lifetime_too_long(lifetime: float, most: float) -> InvalidTokenError:
    return InvalidTokenError(
        "lifetime_too_long", f"the token lives {lifetime:.0f} s; max_lifetime is {most:g} s"
    )


def wrong_audience(actual: tuple[str, ...], ours: tuple[str, ...]) -> InvalidTokenError:
    if ours:
        return InvalidTokenError(
            "wrong_audience", f"aud is {listed(actual)}; expected {listed(ours)}"
        )
    return InvalidTokenError(
        "wrong_audience",
        f"aud is {listed(actual)}, but no audience is set: set the audience option to this "
        "service's own id. MACHINE_AUTH_AUDIENCE sets it only in Verifier.from_env",
    )


def no_audience(ours: tuple[str, ...], advice: str) -> InvalidTokenError:
    return InvalidTokenError("wrong_audience", f"aud is nothing; expected {listed(ours)}: {advice}")


def not_a_machine(hint: str) -> InvalidTokenError:
    return InvalidTokenError("not_a_machine", hint)


def wrong_prefix(subject: str, prefixes: tuple[str, ...]) -> InvalidTokenError:
    return not_a_machine(
        f"sub is {quoted(subject)}; expected an id after one of the subject_prefixes "
        f"{listed(prefixes)}"
    )


def failed_check(answer: object, identity: MachineIdentity) -> InvalidTokenError:
    said = "False" if answer is False else f"{quoted(answer)}, and only True passes,"
    return not_a_machine(f"check returned {said} for {machine(identity)}")


def revoked_machine(identity: MachineIdentity) -> InvalidTokenError:
    return InvalidTokenError(
        "revoked", f"the machine {machine(identity)} is on the revocation list"
    )


def revoked_token(token_id: str) -> InvalidTokenError:
    return InvalidTokenError(
        "revoked", f"the token id {quoted(token_id)} is on the revocation list"
    )


def not_listed(identity: MachineIdentity) -> ForbiddenError:
    return ForbiddenError("machine_not_allowed", f"{machine(identity)} is not in the registry")


def unknown_api_key() -> InvalidTokenError:
    return InvalidTokenError(
        "unknown_api_key",
        "the registry does not list this API key: `machine-auth hash-key` prints the line for one",
    )


def add_that_it_is_no_key(error: AuthError) -> None:
    """Add to the hint for a value that is not a JWT, where a registry lists API keys."""
    if error.code in _NOT_A_TOKEN and not error.hint.endswith(_NOR_A_KEY):
        error.hint += _NOR_A_KEY


def ambiguous_api_key(issuers: tuple[str, ...]) -> InvalidTokenError:
    return InvalidTokenError(
        "unknown_api_key",
        f"the API key is in the registries of {listed(issuers)}: list it for only one issuer",
    )


def api_key_of_tenant(issuer: str) -> InvalidTokenError:
    return InvalidTokenError(
        "unknown_api_key", f"the API key is the tenant {quoted(issuer)}'s, and tenants have none"
    )


def expired_api_key(identity: MachineIdentity, ago: float) -> InvalidTokenError:
    return InvalidTokenError(
        "expired",
        f"the API key of {machine(identity)} expired {ago:.0f} s ago: the caller must send a "
        "token, or the key needs a later until in the registry",
    )
