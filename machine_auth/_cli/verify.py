"""Check a token as a service would, and say why it is refused."""

import argparse
import inspect
import json
import logging
import time
from dataclasses import asdict, dataclass
from typing import Any

from machine_auth._cli.console import Exit, extract_token, read_input, readable_time
from machine_auth._cli.importing import import_object
from machine_auth._common.errors import AuthError, ConfigurationError, UnavailableError
from machine_auth._common.text import one_line
from machine_auth._common.times import is_time
from machine_auth._core.identity import MachineIdentity, is_from_api_key
from machine_auth._core.issuers import Issuers
from machine_auth._core.parsing import DEFAULT_MAX_TOKEN_SIZE, unverified_claims
from machine_auth._core.permission_hints import reasons_for_withheld
from machine_auth._multi_issuer import AnyVerifier
from machine_auth._verifier import Verifier

logger = logging.getLogger("machine_auth")


@dataclass(frozen=True, slots=True)
class _Machine:
    """What an accepted machine ends up with, which may not be what its token says.

    permissions_hint: why it lacks permissions that the token or the service names, or has none.
    owned_claims: each claim that the registry owns, with None if the machine's entry lacks it.
    """

    id: str
    name: str
    credential: str
    permissions: list[str]
    permissions_hint: str | None
    owned_claims: dict[str, Any]


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument(
        "token", nargs="*", metavar="TOKEN", help="or a whole header line (default: standard input)"
    )
    parser.add_argument("--issuer", metavar="URL", help="default: MACHINE_AUTH_ISSUER")
    parser.add_argument("--jwks-url", metavar="URL", help="default: MACHINE_AUTH_JWKS_URL")
    parser.add_argument(
        "--audience", action="append", help="may be repeated (default: MACHINE_AUTH_AUDIENCE)"
    )
    parser.add_argument(
        "--verifier", metavar="MODULE:NAME", help="use your app's own, with all its options"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.epilog = (
        "Exit codes: 0 accepted, 1 refused, 2 bad usage, 3 keys, revocations or issuer unavailable."
    )


def run(args: argparse.Namespace) -> Exit:
    """Print the claims, what the machine ends up with, and then the verdict."""
    verifier = _make_verifier(args)
    token = extract_token(read_input(args.token))
    # The verifier's warnings would only repeat the hint that is printed below.
    logger.addHandler(logging.NullHandler())
    claims = _decode_claims(token)
    machine = error = None
    try:
        identity = verifier.verify(token)
        # An opaque token cannot be decoded, so its claims are those that the issuer reported.
        # An API key may look like a JWT, but no one has checked what it says.
        if not claims or is_from_api_key(identity):
            claims = identity._machine_auth_all_claims()
        if isinstance(identity, MachineIdentity):  # The app's own `verify` may return another kind.
            machine = _machine_from(identity, Issuers.of(verifier))
    except AuthError as refusal:
        error = refusal
    if args.json:
        _print_json(claims, machine, error)
    else:
        _print_text(claims, machine, error)
    if error is None:
        return Exit.OK
    return Exit.UNAVAILABLE if isinstance(error, UnavailableError) else Exit.REFUSED


def _make_verifier(args: argparse.Namespace) -> AnyVerifier:
    """The issuer comes from the flags, the environment or the app, and never from the token."""
    flags = {"issuer": args.issuer, "jwks_url": args.jwks_url, "audience": args.audience}
    given = {name: value for name, value in flags.items() if value is not None}
    if args.verifier is None:
        return Verifier.from_env(**given)
    if given:
        raise ConfigurationError("--verifier has its own issuer, keys and audience: drop the flags")
    found = import_object(
        args.verifier, argument="--verifier", example="myapp.auth:verifier", is_factory=_is_function
    )
    if not isinstance(found, AnyVerifier):
        raise ConfigurationError(
            f"--verifier: {args.verifier} is a {type(found).__name__}, not a verifier"
        )
    return found


def _is_function(value: Any) -> bool:
    """Look through decorators such as `functools.cache`, whose result is not a function."""
    return inspect.isroutine(inspect.unwrap(value))


def _decode_claims(token: str) -> dict[str, Any] | None:
    try:
        return unverified_claims(token)
    except AuthError:
        return None


def _machine_from(identity: MachineIdentity, issuers: Issuers) -> _Machine:
    engine = issuers.engine_for(identity.issuer)
    registry = engine.trust.registry if engine else None
    owned = sorted(registry.owned_claims) if registry else []
    return _Machine(
        id=identity.machine_id,
        name=identity.name,
        credential=identity.credential,
        permissions=sorted(identity.permissions),
        permissions_hint=(reasons_for_withheld(engine, identity) or None) if engine else None,
        owned_claims={name: identity.claims.get(name) for name in owned},
    )


def _print_json(
    claims: dict[str, Any] | None, machine: _Machine | None, error: AuthError | None
) -> None:
    report = {
        "accepted": error is None,
        "code": error and error.code,
        "hint": error and error.hint,
        # A refused token's claims get another key, so that no script takes them for verified.
        "unverified_claims" if error else "claims": claims,
        "machine": machine and asdict(machine),
    }
    print(json.dumps(report, indent=2))


def _print_text(
    claims: dict[str, Any] | None, machine: _Machine | None, error: AuthError | None
) -> None:
    if claims is not None:
        print("Claims (UNVERIFIED):" if error else "Claims:")
        for name, value in claims.items():
            line = f"  {name}: {_as_json(value)}"
            if name in ("iat", "nbf", "exp") and is_time(value):
                line += f" ({readable_time(value, time.time())})"
            if machine and name in machine.owned_claims and value != machine.owned_claims[name]:
                line += " (ignored: the registry owns this claim)"
            _print_line(line)
    if machine is not None:
        _print_machine(machine)
    if error is None:
        print("Verdict: accepted")
    else:
        verdict = "undecided" if isinstance(error, UnavailableError) else "refused"
        print(f"Verdict: {verdict} ({error.code})\nHint: {error.hint}")


def _print_machine(machine: _Machine) -> None:
    print("Machine:")
    _print_line(f"  name: {_as_json(machine.name)}")
    _print_line(f"  credential: {machine.credential}")
    why = f" ({machine.permissions_hint})" if machine.permissions_hint else ""
    _print_line(f"  permissions: {_as_json(machine.permissions)}{why}")
    if machine.owned_claims:
        _print_line(f"  claims from the registry: {_as_json(machine.owned_claims)}")


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _print_line(line: str) -> None:
    print(one_line(line, DEFAULT_MAX_TOKEN_SIZE))
