"""FastAPI's dependencies: what is enforced, what OpenAPI lists, and what the route table shows."""

import inspect
import itertools
import random
from typing import Annotated

import pytest
from fastapi import APIRouter, Depends, FastAPI, Request, Security, WebSocket
from starlette.testclient import TestClient

import machine_auth.fastapi
import machine_auth.starlette
from machine_auth import ConfigurationError, MachineIdentity
from machine_auth.fastapi import (
    MachineAuthMiddleware,
    get_identity,
    machine_identity,
    requires_any_permission,
    requires_claims,
    requires_machine,
    requires_permissions,
)
from machine_auth.testing import acting_as, assert_protected
from tests.support.calling import messages_from, scope_for
from tests.support.route_tables import table_of
from tests.support.versions import has

PERMISSIONS = ["a", "b", "c", "d"]
HOLDINGS = [set(each) for size in range(5) for each in itertools.combinations(PERMISSIONS, size)]


def new_app(signer, **options):
    app = FastAPI(openapi_url=None, **options)
    app.add_middleware(MachineAuthMiddleware, verifier=signer.verifier(), required=False)
    return app


class RandomTree:
    """An app with one endpoint and one WebSocket, under a random tree of dependencies.

    A dependency often occurs twice, under different scopes, where FastAPI's cache comes into play.
    """

    def __init__(self, seed, signer, *, has_overrides):
        self.random = random.Random(seed)
        self.made = []
        # For each callable: the choices that it requires itself, and its own dependencies.
        self.nodes = {machine_identity: ([], []), get_identity: ([], [])}
        on_app, on_include, on_router, on_route = places = [self.several(1) for _ in range(4)]
        parameters, (decorators, choices) = self.several(2), self.decorators(0.3)
        self.nodes["root"] = (choices, [*itertools.chain(*places), *parameters])

        async def socket(websocket, **_):
            await websocket.accept()

        websocket = inspect.Parameter(
            "websocket", inspect.Parameter.KEYWORD_ONLY, annotation=WebSocket
        )

        async def endpoint(**_): ...

        router, outer = APIRouter(dependencies=on_router), APIRouter()
        router.get("/", dependencies=on_route)(built(endpoint, parameters, decorators))
        router.websocket("/", dependencies=on_route)(
            built(socket, parameters, decorators, websocket)
        )
        outer.include_router(router, dependencies=on_include)
        self.app = new_app(signer, dependencies=on_app)
        self.app.include_router(outer)
        if has_overrides:
            original = self.random.choice([*self.made, get_identity])
            self.made = []  # the replacement must not depend on the original
            self.app.dependency_overrides[original] = self.function(0)

    def names(self, count):
        return self.random.sample(PERMISSIONS, count)

    def decorator(self):
        """Return a decorator, and the sets of permissions that it needs one of each of."""
        one, two = self.names(1), self.names(2)
        return self.random.choice(
            [
                (requires_permissions(*one), [set(one)]),
                (requires_any_permission(*two), [set(two)]),
                (requires_machine(), [None]),
            ]
        )

    def decorators(self, probability):
        found = [self.decorator() for _ in range(2) if self.random.random() < probability]
        return [each for each, _ in found], [each for _, choices in found for each in choices]

    def several(self, depth):
        count = self.random.choice([0, 0, 1, 1, 2]) if depth else 0
        return [self.dependency(depth) for _ in range(count)]

    def dependency(self, depth):
        kind = self.random.choice(["again", "again", "function", "function", "decorator", "ours"])
        if kind == "again" and self.made:
            call = self.random.choice(self.made)
        elif kind == "ours":
            call = self.random.choice([machine_identity, get_identity])
        elif kind == "decorator":
            call, choices = self.decorator()
            self.nodes[call] = (choices, [])
            self.made.append(call)
        else:
            call = self.function(self.random.choice([depth, depth - 1]))
        if self.random.random() < 0.4:
            return Security(call, scopes=self.names(1))
        return Depends(call)

    def function(self, depth):
        async def dependency(**_): ...

        parameters, (decorators, choices) = self.several(depth), self.decorators(0.3)
        call = built(dependency, parameters, decorators)
        self.nodes[call] = (choices, parameters)
        self.made.append(call)
        return call

    def expected(self, call="root", scopes=()):
        """Return the sets of which a machine needs one permission each. None is any machine."""
        call = self.app.dependency_overrides.get(call, call)
        choices, below = self.nodes[call]
        found = list(choices)
        if choices or call in (machine_identity, get_identity):
            found += [None, *({scope} for scope in scopes)]
        for each in below:
            found += self.expected(
                each.dependency, (*scopes, *(getattr(each, "scopes", None) or ()))
            )
        return found


def built(function, dependencies, decorators, *first):
    parameters = [
        inspect.Parameter(f"p{number}", inspect.Parameter.KEYWORD_ONLY, default=each)
        for number, each in enumerate(dependencies)
    ]
    function.__signature__ = inspect.Signature([*first, *parameters])
    for decorate in decorators:
        function = decorate(function)
    return function


def admitted_by(choices):
    return [held for held in HOLDINGS if all(each is None or each & held for each in choices)]


def choices_in(row):
    for text in row["requires"]:
        label, _, names = text.rpartition(" (")[0].replace(", ", ",").rpartition(" ")
        names = names.split(",")
        yield from [set(names)] if label == "any permission" else ({name} for name in names)


def gets_in(app, kind, headers):
    scope = scope_for("/", headers.items(), type=kind)
    first = {"type": "http.request" if kind == "http" else "websocket.connect"}
    answer = messages_from(app, scope, first)[0]
    return answer.get("status") == 200 or answer["type"] == "websocket.accept"


@pytest.mark.parametrize("has_overrides", [False, True])
def test_requests_openapi_and_the_table_agree_on_random_trees(signer, has_overrides):
    headers = {frozenset(held): signer.bearer(permissions=sorted(held)) for held in HOLDINGS}
    outcomes = set()
    for seed in range(30):
        tree = RandomTree(seed, signer, has_overrides=has_overrides)
        expected = tree.expected()
        admitted, accepted = (
            [held for held, each in headers.items() if gets_in(tree.app, kind, each)]
            for kind in ("http", "websocket")
        )
        assert gets_in(tree.app, "http", {}) == (not expected), seed
        assert accepted == admitted, seed
        outcomes.add(tuple(admitted))
        rows = table_of(tree.app)["routes"]
        assert [row["access"] != "open" for row in rows] == [bool(expected)] * 2, seed
        shown = [admitted_by(list(choices_in(row))) for row in rows]
        if has("fastapi", "0.122.1"):
            assert [admitted, *shown] == [admitted_by(expected)] * 3, seed
        else:  # neighbours share their scopes, so more may be needed, and never less
            for each in (admitted, *shown):
                assert all(held in admitted_by(expected) for held in each), seed
            assert set(PERMISSIONS) in admitted, seed
        if has("fastapi", "0.123.8") and not has_overrides:  # OpenAPI ignores overrides
            security = tree.app.openapi()["paths"]["/"]["get"].get("security", [])
            listed = {name for each in security for name in each["MachineToken"]}
            assert listed == {name for each in expected if len(each or ()) == 1 for name in each}
            assert all(listed <= held for held in admitted), seed
    assert len(outcomes) > 10


@pytest.mark.parametrize(("held", "status"), [("a", 200), ("b", 403), ("", 403)])
def test_scope_is_enforced_although_it_is_one_of_a_choice_that_was_met_before(signer, held, status):
    app, either = new_app(signer), requires_any_permission("a", "b")(lambda: None)
    app.get("/", dependencies=[Depends(either), Security(either, scopes=["a"])])(lambda: None)
    assert TestClient(app).get("/", headers=signer.bearer(permissions=held)).status_code == status


def test_choice_stays_a_choice_below_another_scope(signer):
    app, either = new_app(signer), requires_any_permission("a", "b")
    app.get("/", dependencies=[Security(either, scopes=["c"])])(lambda: None)
    assert TestClient(app).get("/", headers=signer.bearer(permissions="b c")).is_success
    assert table_of(app)["routes"][0]["requires"] == [
        "any permission a, b (dependency)",
        "permissions c (dependency)",
    ]


def test_decorated_method_of_a_dependency_shows_in_the_table(signer):
    class Tenant:
        @requires_permissions("a")
        def __call__(self): ...

    app = new_app(signer)
    app.get("/", dependencies=[Security(Tenant(), scopes=["b"])])(lambda: None)
    assert TestClient(app).get("/", headers=signer.bearer(permissions="a")).status_code == 403
    assert table_of(app)["routes"][0]["requires"] == [
        "permissions a (dependency)",
        "permissions b (dependency)",
    ]


@pytest.mark.parametrize(
    ("dependency", "stranger"),
    [
        (requires_permissions("a"), 403),
        (requires_any_permission("a", "b"), 403),
        (requires_machine("mch_cron"), 403),
        (requires_claims({"tier": 1}), 403),
        (get_identity, 200),
    ],
)
def test_decorators_and_get_identity_are_dependencies(signer, dependency, stranger):
    app = new_app(signer)

    @app.post("/")
    def whoami(machine: Annotated[MachineIdentity, Depends(dependency)]):
        return machine.machine_id

    client, url = TestClient(app), "/?optional=true&view=a&_machine_auth_identity=a"
    assert client.post(url, headers=signer.bearer(permissions="a", tier=1)).json() == "mch_cron"
    assert client.post(url, headers=signer.bearer(sub="mch_other")).status_code == stranger
    assert client.post(url, json={"optional": True}).status_code == 401
    operation = app.openapi()["paths"]["/"]["post"]
    assert "security" in operation
    assert operation.keys().isdisjoint({"parameters", "requestBody"})
    assert_protected(app, probe=True)


@pytest.mark.parametrize(
    ("dependency", "advice"),
    [
        (requires_permissions, r"write requires_permissions\(...\)"),
        (requires_any_permission, r"write requires_any_permission\(...\)"),
        (requires_machine, r"write requires_machine\(...\)"),
        (requires_claims, r"write requires_claims\(...\)"),
        (machine_auth.starlette.requires_permissions("a"), "decorators from machine_auth.fastapi"),
        (machine_auth.starlette.get_identity, "get_identity from machine_auth.fastapi"),
    ],
)
def test_what_is_not_a_dependency_stops_the_app_with_the_right_spelling(dependency, advice):
    with pytest.raises(ConfigurationError, match=advice):
        FastAPI().post("/", dependencies=[Depends(dependency)])(lambda: None)


NEEDS_ADMIN = requires_permissions("admin")
FOR_STARLETTE = machine_auth.starlette.requires_permissions("admin")


def as_default(machine: MachineIdentity = NEEDS_ADMIN): ...
def as_annotation(machine: Annotated[object, NEEDS_ADMIN] = None): ...
def as_quoted_annotation(machine: "Annotated[Request, requires_machine('mch_other')]"): ...
def from_starlette(machine=FOR_STARLETTE): ...
def as_identity(machine=get_identity): ...


@pytest.mark.parametrize("place", ["endpoint", "nested", "app", "include"])
@pytest.mark.parametrize(
    "function", [as_default, as_annotation, as_quoted_annotation, from_starlette, as_identity]
)
def test_check_without_depends_stops_the_app_with_the_right_spelling(signer, function, place):
    def above(_: Annotated[None, Depends(function)]): ...

    def dependencies(at):
        return [Depends(function)] if place == at else []

    app, router = new_app(signer, dependencies=dependencies("app")), APIRouter()
    router.get("/")({"endpoint": function, "nested": above}.get(place, lambda: None))
    app.include_router(router, dependencies=dependencies("include"))
    advice = rf"machine of {function.__name__} .* write Depends\(requires_permissions\(\.\.\.\)\)"
    with pytest.raises(ConfigurationError, match=advice):
        TestClient(app).get("/", headers=signer.bearer())
    with pytest.raises(AssertionError, match=advice):
        assert_protected(app)


@pytest.mark.parametrize("module", [machine_auth.fastapi, machine_auth.starlette])
def test_optional_identity_is_none_without_a_valid_token(signer, module):
    def whoami(request: Request):
        machine = module.get_identity(request, optional=True)
        return machine and machine.machine_id

    app, without_middleware = new_app(signer), FastAPI()
    for each in (app, without_middleware):
        each.get("/")(whoami)
    client = TestClient(app)
    answers = [
        client.get("/", headers=each) for each in (signer.bearer(), signer.bearer(exp=1), {})
    ]
    assert [answer.json() for answer in answers] == ["mch_cron", None, None]
    with pytest.raises(ConfigurationError, match="middleware"):
        TestClient(without_middleware).get("/")
    with acting_as("mch_test"):
        assert whoami({}) == "mch_test"
