"""`assert_protected`, which fails a test if a route is open by mistake."""

from collections.abc import Iterable, Mapping

from machine_auth._common import options as checked
from machine_auth._common.errors import ConfigurationError
from machine_auth._common.text import one_line, quoted
from machine_auth._route_listing.apps import checked_app
from machine_auth._route_listing.table import RouteTable
from machine_auth.testing._clients import running
from machine_auth.testing._probe import row_failures, unrouted_failure, unrouted_requests


def assert_protected(
    app: object,
    *,
    public: str | Iterable[str] = (),
    unconfined: str | Iterable[str] = (),
    probe: bool = False,
    examples: Mapping[str, str] | None = None,
) -> None:
    """Raise an `AssertionError` unless every route of an app needs a machine token.

    The assertion also fails for the problems that `machine-auth routes` reports, such as a
    misplaced decorator or a rule that matches no route. So it does for a DRF requirement that has
    no effect, as in `IsAuthenticated | has_permissions(...)`.

    Once a rule's `path_claims` confine a name, such as `org`, it fails for each route that has a
    parameter of that name, unless that is a whole segment that a rule confines for the route's
    method. That rule may call the segment something else, if it has the same claim or function.
    It cannot see the parameters of an app that is listed as one route, such as Falcon's or Quart's.

    app: the ASGI or WSGI app. In Django, pass `get_wsgi_application()`.
    public: the routes that are meant to need no token. Each entry is a path as `machine-auth
        routes` lists it, with any host in front, or a prefix that ends in `/*`. An entry that
        matches no route also fails the assertion.
    unconfined: the routes whose parameter is meant to take any machine's value, written as in
        `public`. A public route need not be listed here too.
    probe: if True, this starts the app in this process, and sends each protected route requests
        that it should refuse. A view that is open by mistake then runs. If False, the assertion
        goes by what the app declares.
    examples: for the probe, a mapping from a path as it is listed to one that can be requested.
        A route needs one if no value can be made up for one of its parameters, or if every
        made-up path leads to another route.

    The probe sends a request without a token. For each of a route's requirements, it then sends a
    token that fails that one and meets the others, as far as they allow. `grants` do not limit
    these tokens. Any 401 or 403 passes, even one from the view itself. Other answers fail, except a
    405 for a method that the table does not name. If `check` refuses every machine that the probe
    makes up, only the request without a token is sent.

    On a route with `path_claims`, these tokens call their own machine's path where they can, and
    one more calls another's. A made-up machine is not used if one of those functions raises for it.

    The probe picks a path that no other route takes first, and skips a route that another hides
    completely. It cannot tell which requests a route class with its own `matches` takes, or an app
    that it cannot look into and that is mounted at the root, in front of other routes.

    The probe sends no headers of yours, so an app that picks its routes by a header needs a default
    for it. Django's routes are those of `ROOT_URLCONF`. If middleware sets `request.urlconf`,
    protect the views there with decorators.
    """
    __tracebackhide__ = True  # pytest then shows the caller's line
    entries = checked.strings("public", public, allow_empty=True)
    exceptions = checked.strings("unconfined", unconfined, allow_empty=True)
    if checked.flag("probe", probe):
        findings = _probed_findings(
            checked_app(app), entries, exceptions, _checked_examples(examples)
        )
    elif examples is not None:
        raise ConfigurationError("examples are only for the probe: pass probe=True as well")
    else:
        findings = _declared_findings(RouteTable.of(app), entries, exceptions)
    if findings:
        lines = [f"- {one_line(finding)}" for finding in findings]
        raise AssertionError("\n".join(["the app is not protected as expected:", *lines]))


def _checked_examples(examples: object) -> dict[str, str]:
    if examples is None:
        return {}
    if not isinstance(examples, Mapping):
        raise ConfigurationError("examples must map listed paths to paths that can be requested")
    for listed, example in examples.items():
        checked.text("each path in examples", listed)
        if "/" not in checked.text(f"examples[{quoted(listed)}]", example) or "://" in example:
            raise ConfigurationError(
                f"examples holds {quoted(example)}: write a path, with or without a host in front"
            )
    return dict(examples)


def _declared_findings(
    table: RouteTable,
    public: tuple[str, ...],
    unconfined: tuple[str, ...],
    unrouted: Iterable[str] = (),
) -> list[str]:
    findings = table.problems()
    for row in table.rows:
        if _is_listed(row.full_path, public):
            continue
        if not row.is_closed:
            findings.append(
                f"{row.method} {row.full_path} is {row.access}, and is not listed in public"
            )
        findings += [
            f"{row.method} {row.full_path} asks for {text} to no effect, because any machine "
            "passes the other side of the |. For people, use IsPerson in place of IsAuthenticated"
            for condition in row.route.conditions
            for text in condition.void
        ]
    for row in (*table.rows, *table.automatic_options_rows()):
        if not _is_listed(row.full_path, public + unconfined):
            findings += [
                f"{row.method} {row.full_path} has the parameter {name}, which no rule confines "
                "there. Give it a whole segment and a rule's path_claims, or list it in unconfined"
                for name in row.unconfined
            ]
    paths = [*(row.full_path for row in table.rows), *unrouted]
    for option, entries in (("public", public), ("unconfined", unconfined)):
        for entry in entries:
            if not any(_covers(entry, path) for path in paths):
                findings.append(f"{option} holds {quoted(entry)}, which matches no route")
    return findings


def _probed_findings(
    app: object, public: tuple[str, ...], unconfined: tuple[str, ...], examples: dict[str, str]
) -> list[str]:
    with running(app) as send:
        table = RouteTable.of(app)  # only now, since the app may add routes as it starts
        unrouted = unrouted_requests(table)
        findings = _declared_findings(table, public, unconfined, unrouted)
        for path in sorted(examples.keys() - {row.full_path for row in table.rows}):
            findings.append(f"examples holds {quoted(path)}, which matches no route")
        rows = [
            row for row in table.all_rows if row.is_closed and not _is_listed(row.full_path, public)
        ]
        findings += row_failures(table, rows, send, examples)
        for path, request in unrouted.items():
            if not _is_listed(path, public) and (failure := unrouted_failure(request, send)):
                findings.append(failure)
    return findings


def _is_listed(path: str, entries: tuple[str, ...]) -> bool:
    return any(_covers(entry, path) for entry in entries)


def _covers(entry: str, path: str) -> bool:
    return path == entry or (entry.endswith("/*") and path.startswith(entry.removesuffix("*")))
