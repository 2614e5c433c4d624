"""From an adapter's options to its guard. An option's code is imported only by those who use it."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from machine_auth._core.multi import AnyVerifier
from machine_auth._http.guard import Guard
from machine_auth._http.metadata import resource_of
from machine_auth._http.request import HeaderName
from machine_auth._http.rule import Rule


class Binding:
    """What the `binding` option takes. `machine_auth.binding` has the two kinds."""


Bindings: TypeAlias = Binding | Iterable[Binding] | None


def guard_for(
    verifier: AnyVerifier,
    *,
    exclude: str | Iterable[str] = (),
    required: bool = True,
    on_error: Callable[..., object] | None = None,
    rules: Iterable[Rule] = (),
    token_header: str | None = None,
    binding: Bindings = None,
    metadata: object = None,
    asgi_app: object = None,
) -> Guard:
    """Check the options, and return a guard that applies them."""
    ways_in: dict[str, object] = {"bearer_methods_supported": ["header"]}
    if binding is None:
        guard = Guard(verifier, exclude, required, on_error)
    else:
        from machine_auth.binding._guard import BoundGuard

        guard = BoundGuard(verifier, exclude, required, on_error, binding, token_header)
        ways_in |= guard.ways_in()
    if token_header is not None:
        from machine_auth._http.token_header import reader_of

        guard.token_in, guard.header = reader_of(token_header), HeaderName(token_header)
    if rules := list(rules) if isinstance(rules, Iterable) else [rules]:
        from machine_auth._http.rule_book import RuleBook

        guard.last_step = RuleBook(rules, tuple(guard.engines), asgi_app).apply
    if metadata is not None:
        from machine_auth._http.publishing import publish

        publish(resource_of(metadata), ways_in, guard)
    guard.has_rules = bool(rules)
    return guard
