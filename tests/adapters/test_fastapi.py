"""What is particular to FastAPI: dependencies, validation, streaming and OpenAPI."""

from __future__ import annotations

from collections.abc import AsyncIterable, Iterable
from typing import Annotated, Any

import pytest
from fastapi import APIRouter, Depends, FastAPI, Security, WebSocket
from pydantic import BaseModel, TypeAdapter
from starlette.endpoints import HTTPEndpoint
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import Response
from starlette.testclient import TestClient, WebSocketDenialResponse

from machine_auth import ConfigurationError, MachineIdentity
from machine_auth.fastapi import (
    MachineAuthMiddleware,
    machine_identity,
    requires_machine,
    requires_permissions,
)

Reader = Annotated[MachineIdentity, Security(machine_identity, scopes=["read"])]
needs_read = requires_permissions("read")
dependency_calls = []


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

    @app.get("/async-stream")
    @needs_read
    async def async_stream() -> AsyncIterable[int]:
        yield 1

    @app.get("/stream")
    @needs_read
    def stream() -> Iterable[int]:
        yield 1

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
    "path", ["/stream", "/async-stream", "/dependency", "/routed", "/method", "/plain", "/class"]
)
def test_every_form_gives_the_usual_refusals(client, signer, path):
    assert client.get(path, headers=signer.bearer(permissions="read")).status_code == 200
    assert client.get(path).json()["code"] == "missing_token"
    refused = client.get(path + "?_machine_auth_0=1&_machine_auth_1=1", headers=signer.bearer())
    assert (refused.status_code, refused.json()) == (
        403,
        {"code": "insufficient_permissions", "message": "The machine lacks a required permission."},
    )


def test_streams_still_stream(client, signer):
    for path in ("/stream", "/async-stream"):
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


def test_openapi_shows_the_scheme_and_the_permissions_and_nothing_else(client):
    schema = client.get("/openapi.json").json()
    assert schema["components"]["securitySchemes"] == {
        "MachineToken": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}
    }
    assert schema["paths"]["/jobs"]["post"]["security"] == [{"MachineToken": ["read", "write"]}]
    for path in ("/dependency", "/routed", "/stream"):
        assert schema["paths"][path]["get"]["security"] == [{"MachineToken": ["read"]}]
        assert "parameters" not in schema["paths"][path]["get"]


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
