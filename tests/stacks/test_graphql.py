"""Strawberry sends the text of a resolver's error to the caller."""

import pytest
import strawberry
from fastapi import FastAPI
from starlette.testclient import TestClient
from strawberry.fastapi import GraphQLRouter

from machine_auth.starlette import MachineAuthMiddleware, get_identity, requires_permissions


@strawberry.type
class Query:
    @strawberry.field
    def me(self, info: strawberry.Info) -> str:
        return get_identity(info.context["request"]).machine_id

    @strawberry.field
    def jobs(self, info: strawberry.Info) -> str:
        return requires_permissions("read")(lambda request: "secret")(info.context["request"])


@pytest.mark.parametrize(
    ("field", "claims", "code"),
    [
        ("me", {"iss": "private"}, "wrong_issuer"),
        ("jobs", {"permissions": "private"}, "insufficient_permissions"),
    ],
)
def test_hint_reaches_the_log_and_not_the_caller(signer, caplog, field, claims, code):
    app = FastAPI()
    app.add_middleware(MachineAuthMiddleware, verifier=signer.verifier(), required=False)
    app.include_router(GraphQLRouter(strawberry.Schema(Query)), prefix="/graphql")
    query, headers = {"query": f"{{{field}}}"}, signer.bearer(**claims)
    response = TestClient(app).post("/graphql", json=query, headers=headers)
    assert response.json()["errors"][0]["message"].startswith(code)
    assert "private" not in response.text
    assert "'private'" in caplog.text
