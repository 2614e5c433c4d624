"""Checks what the route table says with real requests."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

from machine_auth._common.errors import ConfigurationError
from machine_auth._http.authenticator import Authenticator
from machine_auth._http.requirements import Requirement
from machine_auth._route_listing.confinement import RouteConfinement
from machine_auth._route_listing.coverage import MiddlewareCoverage, RuleMatch
from machine_auth._route_listing.precedence import Precedence, may_serve
from machine_auth._route_listing.routes import ANY_METHOD, Condition, Route
from machine_auth._route_listing.table import RouteTable, Row
from machine_auth.testing._clients import CallApp, ProbeRequest, ProbeResponse
from machine_auth.testing._confined import ConfinedRequest
from machine_auth.testing._examples import example_of, hosts_for
from machine_auth.testing._machines import ProbedIssuers, ProbeMachines
from machine_auth.testing._requests import CannotProbeError, requests_for
from machine_auth.testing._trust import temporary_keys

_UNROUTED_PATH = "/machine-auth-probe"


@dataclasses.dataclass(frozen=True, slots=True)
class _Check:
    """One condition or confinement of a row that a token is to fail, and what it is to meet."""

    token_described: str
    to_meet: Sequence[Requirement]
    to_fail: Sequence[Requirement] = ()
    confinement_to_fail: RouteConfinement | None = None


def row_failures(
    table: RouteTable, rows: list[Row], send: CallApp, examples: Mapping[str, str]
) -> Iterator[str]:
    """Send each closed row the requests that it should refuse, and describe those it does not."""
    precedence = Precedence(table.routes)
    locations = [row.route.location for row in rows if _needs_tokens(row)]
    authenticators = {each.authenticator for at in locations for each in at.middlewares}
    named = _named_issuers(rows)
    issuers = {each: ProbedIssuers.among(each.issuers, named) for each in authenticators}
    engines = {engine for each in issuers.values() for engine in each.engines.values()}
    with temporary_keys(engines, for_probe=True) as signers:
        machines = {each: ProbeMachines(each, issuers[each], signers) for each in authenticators}
        options = {each: MiddlewareCoverage(each) for each in authenticators}
        for row in rows:
            try:
                requests = requests_for(row.route, examples.get(row.full_path), precedence)
                failure = _failure_of(row, requests, send, "no token")
                if failure is None and _needs_tokens(row) and row.route.location.middlewares:
                    failure = _failure_with_tokens(
                        row, requests, send, machines, options, precedence
                    )
            except CannotProbeError as error:
                failure = f"it cannot be probed: {error}"
            if failure is not None:
                yield f"{row.method} {row.full_path} is {row.access}, but {failure}"


def _needs_tokens(row: Row) -> bool:
    return bool(row.restrictions) or any(each.match.covers_all for each in row.confined_by)


def _named_issuers(rows: list[Row]) -> list[str]:
    conditions = [condition for row in rows for condition in row.restrictions]
    return sorted({each.issuer for one in conditions for each in one.requirements if each.issuer})


def _failure_with_tokens(
    row: Row,
    requests: list[ProbeRequest],
    send: CallApp,
    all_machines: Mapping[Authenticator, ProbeMachines],
    options: Mapping[Authenticator, MiddlewareCoverage],
    precedence: Precedence,
) -> str | None:
    """Test each condition by itself, since another's refusal would hide that it never runs."""
    middlewares = row.route.location.middlewares
    # The innermost middleware supplies the identity that the view sees.
    machines = all_machines[middlewares[-1].authenticator]
    if machines.failure_reason is not None:
        raise CannotProbeError(f"the verifier refuses a made-up token: {machines.failure_reason}")
    header_names = {each.authenticator.token_header for each in middlewares}
    partial = _partial_rules(row.route, options)
    token_for = functools.cache(machines.token_for)  # most methods get the same machine
    was_tested = not requests
    for check in _checks_for(row):
        with_tokens = []
        for request in requests:
            to_meet = [*check.to_meet, *_requirements_for(request, partial)]
            confined = ConfinedRequest(row, request, precedence, check.confinement_to_fail)
            if found := machines.failing_only(check.to_fail, to_meet, confined):
                machine, fitted = found
                headers = dict.fromkeys(header_names, f"Bearer {token_for(machine)}")
                with_tokens.append(dataclasses.replace(fitted, headers=headers))
                was_tested = True
        if failure := _failure_of(row, with_tokens, send, check.token_described):
            return failure
    if not was_tested and machines.tenant_failure_reason is not None:
        raise CannotProbeError(f"it needs a tenant's token: {machines.tenant_failure_reason}")
    return None


def _checks_for(row: Row) -> Iterator[_Check]:
    for condition in row.restrictions:
        others = [
            each for one in row.restrictions if one is not condition for each in one.requirements
        ]
        yield _Check(_token_described(row, condition), others, to_fail=condition.requirements)
    requirements = [each for one in row.restrictions for each in one.requirements]
    for confined in row.confined_by:
        if confined.match.covers_all:
            described = f"the token of a machine that has another {confined.confinement.parameter}"
            yield _Check(described, requirements, confinement_to_fail=confined)


def _partial_rules(
    route: Route, options: Mapping[Authenticator, MiddlewareCoverage]
) -> list[RuleMatch]:
    """Return the rules that cover only some of a route's requests, and so are not restrictions."""
    return [
        match
        for middleware in route.location.middlewares
        for match in options[middleware.authenticator].coverage_of(route, middleware).rules
        if not match.covers_all
    ]


def _requirements_for(request: ProbeRequest, rules: list[RuleMatch]) -> list[Requirement]:
    return [
        requirement
        for match in rules
        if match.covers_method(request.method)
        for requirement in match.rule.requirements
    ]


def _token_described(row: Row, condition: Condition) -> str:
    if len(row.restrictions) == 1:
        return "a token that does not meet its requirements"
    return f'a token that does not meet "{condition.text} ({condition.source})"'


def _failure_of(
    row: Row, requests: list[ProbeRequest], send: CallApp, credentials: str
) -> str | None:
    """Describe the first answer that is not a refusal, or return None if there is none."""
    # The table does not see a decorator such as `require_GET`, which may answer 405 before ours
    # runs. That is fine for a method that the route does not name, as long as it takes another.
    allowed_405s = 1 if row.route.is_implied else len(requests) - 1
    for request in requests:
        answer = send(request)
        if _is_refusal(answer):
            continue
        if answer.status == 405 and allowed_405s:
            allowed_405s -= 1
            continue
        request_line = f"{request.method} {request.host}{request.path}"
        return f"{request_line} with {credentials} {_outcome(answer)}"
    return None


def _is_refusal(answer: ProbeResponse) -> bool:
    if answer.status == 101:  # the view has accepted the WebSocket, so a refusal came too late
        return False
    return bool(answer.refusals) or answer.status in (401, 403)


def _outcome(answer: ProbeResponse) -> str:
    if answer.status == 101:
        return "was accepted"
    if isinstance(answer.crash, ConfigurationError):
        return f"raised ConfigurationError: {answer.crash}"
    if answer.crash is not None:  # its message may quote the token, or one of the app's secrets
        return f"raised {type(answer.crash).__name__}"
    if answer.status is None:
        return "got no response"
    if answer.status == 404:
        return "got 404. If that comes before the check, give a path that exists in examples"
    return f"got {answer.status}"


def unrouted_requests(table: RouteTable) -> dict[str, ProbeRequest]:
    """Return a request that no route takes, for the app and for each app that is mounted in it.

    The keys are the paths as the table would list them.
    """
    served = [row.route.location for row in table.rows if row.method in ("GET", ANY_METHOD)]
    requests = {}
    for route in table.routes:
        location = route.location
        if location.route_paths:  # only an app's answer for no route has none
            continue
        hosts, prefix = hosts_for(location), example_of(location.mount_pattern)
        if not hosts or prefix is None:
            continue
        host, path = hosts[0], prefix + _UNROUTED_PATH
        if not any(may_serve(each, host, path) for each in served):
            name = location.host + location.mount_path + _UNROUTED_PATH
            requests[name] = ProbeRequest("GET", host, path)
    return requests


def unrouted_failure(request: ProbeRequest, send: CallApp) -> str | None:
    """Describe the answer, if the app serves a path that it has no route for."""
    answer = send(request)
    if answer.status is None or not 200 <= answer.status < 300 or _is_refusal(answer):
        return None
    return (
        f"no route has {request.host}{request.path}, but GET with no token got {answer.status}, "
        "so the app serves paths that the table does not list"
    )
