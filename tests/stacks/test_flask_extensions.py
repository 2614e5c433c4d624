"""Flask-RESTX, Flask-RESTful, Flask-WTF and OpenTelemetry, outside test mode."""

import flask
import flask_restful
import flask_restx
import pytest
from opentelemetry import trace
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from machine_auth import ForbiddenError
from machine_auth.flask import MachineAuth, get_identity, requires_permissions


@pytest.fixture(params=["ours-first", "ours-last"])
def build(request, signer):
    def with_library(library, **api_options):
        app = flask.Flask(__name__)
        auth = MachineAuth(verifier=signer.verifier(), required=False)

        class Method(library.Resource):
            @requires_permissions("read")
            def get(self, action):
                return {"own": signer.verifier().verify, "crash": int}.get(action, str)("junk")

        @requires_permissions("read")
        class Whole(library.Resource):
            def get(self):
                return get_identity().machine_id

        if request.param == "ours-first":
            auth.init_app(app)
        api = library.Api(app, **api_options)
        api.add_resource(Method, "/method/<action>")
        api.add_resource(Whole, "/whole")
        if request.param == "ours-last":
            auth.init_app(app)
        return api, app.test_client()

    return with_library


@pytest.mark.parametrize("library", [flask_restx, flask_restful])
def test_resources_refuse_as_views_do(build, library, signer, caplog):
    _, client = build(library)
    reader = signer.bearer(permissions="read")
    for path in ("/method/ok", "/whole"):
        assert client.get(path).json["code"] == "missing_token"
        refused = client.get(path, headers=signer.bearer())
        assert (refused.status_code, refused.json["code"]) == (403, "insufficient_permissions")
        assert client.get(path, headers=reader).status_code == 200
    own = client.get("/method/own", headers=reader)
    assert (own.status_code, own.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert "Traceback" not in caplog.text
    assert client.get("/method/crash", headers=reader).status_code == 500
    assert "Traceback" in caplog.text


@pytest.mark.parametrize(
    ("kind", "status_for", "expected"),
    [
        (ForbiddenError, lambda error: 418, 418),
        (Exception, lambda error: 500, 403),
        (Exception, lambda error: getattr(error, "code", 500), 403),  # ours is no status
    ],
)
def test_restx_handlers(build, signer, kind, status_for, expected):
    api, client = build(flask_restx)
    api.errorhandler(kind)(lambda error: ({}, status_for(error)))
    assert client.get("/whole", headers=signer.bearer()).status_code == expected


def test_restful_table_of_errors_has_its_way(build, signer):
    _, client = build(flask_restful, errors={"ForbiddenError": {"status": 418}})
    assert client.get("/whole", headers=signer.bearer()).status_code == 418


def test_csrf_recipe_spares_only_a_verified_machine(documented, signer):
    documented.site.secret_key = "only for tests"
    documented.site.post("/")(lambda: "done")
    callers = [signer.bearer(), signer.bearer(exp=1), {}]
    client = documented.site.test_client()
    assert [client.post("/", headers=each).status_code for each in callers] == [200, 400, 400]


def test_span_recipe_covers_a_refused_request(documented, signer):
    spans, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(spans))
    trace.set_tracer_provider(provider)
    FlaskInstrumentor().instrument_app(documented.app)
    assert documented.app.test_client().get("/", buffered=True).status_code == 401
    (span,) = spans.get_finished_spans()
    assert (span.kind, span.attributes["http.status_code"]) == (trace.SpanKind.SERVER, 401)
