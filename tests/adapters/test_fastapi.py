"""What is particular to FastAPI: dependencies, validation, streaming and OpenAPI."""

from __future__ import annotations

import functools
from collections.abc import AsyncIterable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

import pytest
from fastapi import APIRouter, Depends, FastAPI, Security, WebSocket
from pydantic import BaseModel, TypeAdapter
from starlette.endpoints import HTTPEndpoint
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import Response, StreamingResponse
from starlette.testclient import TestClient, WebSocketDenialResponse

from machine_auth import ConfigurationError, MachineIdentity
from machine_auth.fastapi import (
    MachineAuthMiddleware,
    machine_identity,
    requires_machine,
    requires_permissions,
)
from tests.support.versions import has, needs

Reader = Annotated[MachineIdentity, Security(machine_identity, scopes=["read"])]
needs_read = requires_permissions("read")
dependency_calls = []
GENERATORS = [
    pytest.param(path, marks=needs("fastapi", "0.134", "A generator as an endpoint"))
    for path in ("/stream", "/async-stream")
]


class Job(BaseModel):
    size: int


class Controller:
    @needs_read
    def show(self, limit: int = 3):
        return limit


@needs_read
class Endpoint(HTTPEndpoint):
    def get(self, request):
        return Response()


def make_app(verifier):
    app = FastAPI()
    app.add_middleware(MachineAuthMiddleware, verifier=verifier, required=False)

    @app.post("/jobs")
    @requires_machine("mch_cron")
    @requires_permissions("read", "write")
    def create(job: Job, _: Annotated[None, Depends(dependency)]):
        return job.size

    if has("fastapi", "0.134"):

        @app.get("/async-stream")
        @needs_read
        async def async_stream() -> AsyncIterable[int]:
            yield 1

        @app.get("/stream")
        @needs_read
        def stream() -> Iterable[int]:
            yield 1

    @app.get("/streaming-response")
    @needs_read
    def streaming_response() -> StreamingResponse:
        return StreamingResponse(iter(["1", "\n"]))

    @app.get("/stacked")
    @needs_read
    @requires_machine("mch_cron")
    @requires_permissions("write")
    def stacked(_: Annotated[None, Depends(dependency)]): ...

    @app.get("/both-forms")
    @requires_permissions("write")
    def both_forms(machine: Reader): ...

    @app.get("/dependency")
    def with_dependency(machine: Reader):
        return machine.machine_id

    @app.websocket("/decorated")
    @needs_read
    async def decorated(websocket: WebSocket):
        await websocket.accept()
        await websocket.send_text("mch_cron")

    @app.websocket("/injected")
    async def injected(websocket: WebSocket, machine: Reader):
        await websocket.accept()
        await websocket.send_text(machine.machine_id)

    router = APIRouter(dependencies=[Security(machine_identity, scopes=["read"])])
    router.get("/routed")(lambda: 1)
    app.include_router(router)
    app.get("/method")(Controller().show)
    app.add_route("/plain", needs_read(lambda request: Response()))
    app.add_route("/class", Endpoint)
    return app


def dependency():
    dependency_calls.append(1)


@pytest.fixture
def client(signer):
    with TestClient(make_app(signer.verifier())) as started:
        yield started


def test_refusal_comes_before_validation_and_other_dependencies(client, signer):
    dependency_calls.clear()
    assert client.post("/jobs", json={"size": "big"}).status_code == 401
    assert client.post("/jobs", json={"size": "big"}, headers=signer.bearer()).status_code == 403
    assert dependency_calls == []
    headers = signer.bearer(permissions="read write")
    assert client.post("/jobs", json={"size": "big"}, headers=headers).status_code == 422
    assert client.post("/jobs", json={"size": 7}, headers=headers).json() == 7


@pytest.mark.parametrize(
    "path",
    [*GENERATORS, "/streaming-response", "/dependency", "/routed", "/method", "/plain", "/class"],
)
def test_every_form_gives_the_usual_refusals(client, signer, path):
    assert client.get(path, headers=signer.bearer(permissions="read")).status_code == 200
    assert client.get(path).json()["code"] == "missing_token"
    refused = client.get(path + "?_machine_auth_identity=1", headers=signer.bearer())
    assert (refused.status_code, refused.json()) == (
        403,
        {"code": "insufficient_permissions", "message": "The machine lacks a required permission."},
    )


@pytest.mark.parametrize(
    "claims",
    [
        {"permissions": "write"},
        {"permissions": "read write", "sub": "mch_other"},
        {"permissions": "read"},
    ],
)
def test_each_decorator_of_a_stack_refuses_before_other_dependencies(client, signer, claims):
    dependency_calls.clear()
    assert client.get("/stacked", headers=signer.bearer(**claims)).status_code == 403
    assert dependency_calls == []
    assert client.get("/stacked", headers=signer.bearer(permissions="read write")).is_success


@pytest.mark.parametrize("path", [*GENERATORS, "/streaming-response"])
def test_streams_still_stream(client, signer, path):
    assert client.get(path, headers=signer.bearer(permissions="read")).text == "1\n"


@pytest.mark.parametrize("path", ["/decorated", "/injected"])
def test_websockets(client, signer, path):
    with client.websocket_connect(path, headers=signer.bearer(permissions="read")) as websocket:
        assert websocket.receive_text() == "mch_cron"
    with (
        pytest.raises(WebSocketDenialResponse) as denial,
        client.websocket_connect(path, headers=signer.bearer()),
    ):
        pass
    assert denial.value.status_code == 403


def scheme_with(*permissions):
    """Older versions of FastAPI list scopes for OAuth schemes only."""
    return {"MachineToken": list(permissions) if has("fastapi", "0.123") else []}


def test_openapi_shows_the_scheme_and_the_permissions_and_nothing_else(client):
    schema = client.get("/openapi.json").json()
    assert schema["components"]["securitySchemes"] == {
        "MachineToken": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}
    }
    assert schema["paths"]["/jobs"]["post"]["security"] == [scheme_with("read", "write")]
    assert schema["paths"]["/stacked"]["get"]["security"] == [scheme_with("read", "write")]


@pytest.mark.parametrize("path", [*GENERATORS, "/streaming-response", "/dependency", "/routed"])
def test_openapi_shows_each_form_alike(client, path):
    operation = client.get("/openapi.json").json()["paths"][path]["get"]
    assert operation["security"] == [scheme_with("read")]
    assert "parameters" not in operation


def test_openapi_offers_no_weaker_alternative_where_both_forms_meet(client):
    if has("fastapi", "0.123") and not has("fastapi", "0.123.8"):
        pytest.skip("these releases list the scopes of any two dependencies as alternatives")
    security = client.get("/openapi.json").json()["paths"]["/both-forms"]["get"]["security"]
    repeats = 1 if has("fastapi", "0.123.8") else 2
    assert security == [scheme_with("write", "read")] * repeats


def app_that_passes_arguments_on(signer, pass_on):
    """Its route needs `read`. `pass_on` gives the route's arguments to one that needs `admin`."""
    app = FastAPI()
    app.add_middleware(MachineAuthMiddleware, verifier=signer.verifier())
    for_admins = requires_permissions("admin")(lambda: "secret")

    @app.get("/")
    @functools.wraps(needs_read(lambda: None))
    def endpoint(**kwargs):
        return pass_on(for_admins, kwargs)

    return TestClient(app)


def test_endpoint_that_is_given_anothers_arguments_checks_its_own_requirement(signer):
    client = app_that_passes_arguments_on(signer, lambda other, kwargs: other(**kwargs))
    assert client.get("/", headers=signer.bearer(permissions="read admin")).json() == "secret"
    assert client.get("/", headers=signer.bearer(permissions="read")).status_code == 403


def test_endpoint_checks_its_requirement_on_a_thread_without_the_requests_context(signer):
    def on_a_new_thread(other, kwargs):
        with ThreadPoolExecutor() as pool:
            return pool.submit(other, **kwargs).result()

    client = app_that_passes_arguments_on(signer, on_a_new_thread)
    assert client.get("/", headers=signer.bearer(permissions="read admin")).json() == "secret"
    with pytest.raises(ConfigurationError):
        client.get("/", headers=signer.bearer(permissions="read"))


def test_arguments_from_an_earlier_request_do_not_let_another_machine_in(signer):
    seen = []

    def with_the_first_arguments(other, kwargs):
        seen.append(kwargs)
        return other(**seen[0])

    client = app_that_passes_arguments_on(signer, with_the_first_arguments)
    assert client.get("/", headers=signer.bearer(permissions="read admin")).json() == "secret"
    assert client.get("/", headers=signer.bearer(permissions="read")).status_code == 403


def test_decorator_above_the_route_stops_the_app_serving(signer):
    app, router = make_app(signer.verifier()), APIRouter()

    @needs_read
    @router.get("/misplaced")
    def misplaced():
        return "secret"

    inner = FastAPI()
    inner.include_router(router)
    app.mount("/inner", CORSMiddleware(inner))
    for _ in range(2):
        with pytest.raises(ConfigurationError, match="misplaced is above the route"):
            TestClient(app).get("/inner/misplaced", headers=signer.bearer())


class Receipt(BaseModel):
    by: MachineIdentity


@pytest.mark.parametrize(
    ("model", "wrap"),
    [
        *((model, lambda who: who) for model in (None, MachineIdentity, Any)),
        *((model, lambda who: {"by": who}) for model in (None, dict[str, Any], dict, Receipt)),
        (list[MachineIdentity], lambda who: [who]),
    ],
)
def test_endpoint_may_return_the_identity(signer, model, wrap):
    app, verifier, token = (
        FastAPI(),
        signer.verifier(),
        signer.token(permissions="read", region="eu"),
    )
    app.add_middleware(MachineAuthMiddleware, verifier=verifier, exclude="/openapi.json")

    @app.get("/", response_model=model)
    def whoami(machine: Reader):
        return wrap(machine)

    client = TestClient(app, headers={"Authorization": f"Bearer {token}"})
    assert client.get("/").json() == wrap(verifier.verify(token).to_dict())
    assert client.get("/openapi.json").status_code == 200


def test_no_body_or_query_passes_for_an_identity(signer):
    app, identity = FastAPI(), signer.verifier().verify(signer.token())

    @app.post("/forgot-the-dependency")
    def forgot(machine: MachineIdentity): ...

    @app.post("/body")
    def body(receipt: Receipt): ...

    client = TestClient(app)
    assert (
        client.post("/forgot-the-dependency?machine=a", json=identity.to_dict()).status_code == 422
    )
    assert client.post("/body", json={"by": identity.to_dict()}).status_code == 422
    assert Receipt(by=identity).model_dump() == {"by": identity}
    assert TypeAdapter(Any).dump_python([identity]) == [identity]
