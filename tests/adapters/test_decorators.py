"""One behavioural suite for the decorators of every framework, on sync and async views."""

import importlib
import inspect

import pytest

from machine_auth import ConfigurationError, MultiIssuerVerifier
from tests.support.apps import FRAMEWORKS, Service
from tests.support.tokens import ABSENT, Signer

SCOPE = 'Bearer error="insufficient_scope"'


@pytest.fixture(params=[False, True], ids=["sync", "async"])
def is_async(request):
    return request.param


@pytest.fixture(params=FRAMEWORKS)
def service(request, is_async):
    made = Service(request.param, is_async)
    with made.stack:
        yield made


@pytest.fixture(params=["starlette", "fastapi", "flask", "django"])
def module(request):
    return importlib.import_module(f"machine_auth.{request.param}")


def test_each_decorator_admits_only_whom_it_names(service, signer):
    service.start(signer.verifier())
    lacking, stranger = "insufficient_permissions", "machine_not_allowed"
    for path, sub, permissions, refusal in [
        ("/all", "mch_a", "read write more", None),
        ("/all", "mch_a", "read", lacking),
        ("/all", "mch_a", "write", lacking),
        ("/all", "mch_a", "* READ WRITE", lacking),
        ("/any", "mch_a", "admin", None),
        ("/any", "mch_a", "write", None),
        ("/any", "mch_a", "read", lacking),
        ("/any", "mch_a", "", lacking),
        ("/named", "mch_worker", "", None),
        ("/named", "mch_cron2", "admin", stranger),
        ("/named", "mch_cro", "", stranger),
        ("/stacked", "mch_cron", "read", None),
        ("/stacked", "mch_cron", "", lacking),
        ("/stacked", "mch_a", "read", stranger),
        ("/public/machines", "mch_a", "", None),
    ]:
        service.reached.clear()
        answer = service.request(path, f"Bearer {signer.token(sub=sub, permissions=permissions)}")
        assert answer.summary == ((403, refusal) if refusal else (200, sub))
        assert service.reached == ([] if refusal else [path])


def test_challenge_names_the_permissions_in_a_form_that_a_header_can_hold(service, signer):
    service.start(signer.verifier())
    for path, challenge in [
        ("/all", f'{SCOPE}, scope="read write"'),
        ("/odd", f'{SCOPE}, scope="a%20%22b%22%0D%0A%C3%A9"'),
        ("/named", SCOPE),
    ]:
        answer = service.request(path, f"Bearer {signer.token(sub='mch_a')}")
        assert answer.headers["WWW-Authenticate"] == challenge
        assert answer.headers["Cache-Control"] == "no-store"


@pytest.mark.parametrize("options", [{"required": False}, {"exclude": "/public/*"}], ids=str)
def test_decorator_answers_with_the_reason_that_the_middleware_kept(service, signer, options):
    service.start(signer.verifier(), **options)
    late = f"Bearer {signer.token(exp=1)}"
    assert service.request("/public/machines").summary == (401, "missing_token")
    assert service.request("/public/machines", late).summary == (401, "expired")
    assert service.reached == []


def test_on_error_covers_decorators(service, signer):
    service.start(signer.verifier(), on_error=lambda request, error: service.teapot())
    assert service.request("/all", f"Bearer {signer.token()}").status == 418


def test_decorator_without_the_middleware_is_an_error(service, signer):
    with pytest.raises(ConfigurationError, match="middleware"):
        service.start(None).request("/named", f"Bearer {signer.token()}")
    assert service.reached == []


def view(request, job_id: int = 0) -> str:
    """Does a job."""


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda module: module.requires_permissions(), "empty"),
        (lambda module: module.requires_any_permission(), "empty"),
        (lambda module: module.requires_permissions(""), "non-empty"),
        (lambda module: module.requires_permissions(["a"]), "string"),
        (lambda module: module.requires_machine(None), "string"),
        (lambda module: module.requires_permissions(view), "parentheses"),
        (lambda module: module.requires_any_permission(view), "parentheses"),
        (lambda module: module.requires_machine(view), "parentheses"),
        (lambda module: module.requires_machine()("view"), "function or a class"),
        (lambda module: module.requires_machine()(dict), "class-based view"),
    ],
)
def test_misuse_fails_at_import(module, misuse, message):
    with pytest.raises(ConfigurationError, match=message):
        misuse(module)


def test_view_keeps_its_name_and_signature(module):
    wrapper = module.requires_permissions("a")(view)
    assert (wrapper.__name__, wrapper.__doc__) == ("view", "Does a job.")
    parameters = inspect.signature(wrapper).parameters.values()
    own = [parameter for parameter in parameters if not parameter.name.startswith("_")]
    assert own == list(inspect.signature(view).parameters.values())


def test_requires_claims_compares_values_and_their_types(service, signer):
    service.start(signer.verifier())
    good = {"region": "eu", "tier": 1, "deep": {"on": [True]}, "permissions": "read"}
    for path, changes, refusal in [
        ("/claims", {}, None),
        ("/claims", {"region": ["us", "eu"], "tier": [0, 1]}, None),
        *(
            ("/claims", {"region": value}, "claims_not_allowed")
            for value in (ABSENT, None, "EU", "eu us", [], [["eu"]], {"eu": 1})
        ),
        *(("/claims", {"tier": value}, "claims_not_allowed") for value in (True, 1.0, "1", [True])),
        ("/claims/stacked", {}, None),
        ("/claims/stacked", {"deep": {"on": [1]}}, "claims_not_allowed"),
        ("/claims/stacked", {"permissions": ""}, "insufficient_permissions"),
    ]:
        service.reached.clear()
        answer = service.request(path, f"Bearer {signer.token(**good | changes)}")
        assert answer.summary == ((403, refusal) if refusal else (200, "mch_cron"))
        assert service.reached == ([] if refusal else [path])


def test_partner_who_mints_our_machines_id_does_not_pass_for_it(service, signer):
    partner = Signer("other", issuer="https://partner.test")
    service.start(MultiIssuerVerifier(signer.verifier(), partner.verifier()))
    for path, from_partner in [("/named", 200), ("/ours", 403), ("/any-of-ours", 403)]:
        assert service.request(path, f"Bearer {signer.token()}").status == 200
        assert service.request(path, f"Bearer {partner.token()}").status == from_partner
    answer = service.request("/ours", f"Bearer {signer.token(sub='mch_other')}")
    assert answer.summary == (403, "machine_not_allowed")


@pytest.mark.parametrize(
    ("claims", "named"),
    [
        ({}, "empty"),
        ({"sub": "mch_a"}, "not a custom claim"),
        ({"a": {1}}, "JSON"),
        (print, "dict"),
    ],
)
def test_unusable_claims_or_issuer_are_refused_at_import(module, claims, named):
    with pytest.raises(ConfigurationError, match=named):
        module.requires_claims(claims)
    with pytest.raises(ConfigurationError, match="issuer"):
        module.requires_machine("mch_a", issuer="")


def test_hint_points_from_a_dotted_claim_to_the_tuple(service, signer, caplog):
    service.start(signer.verifier(permissions_claim="realm.roles"))
    for claims, status, hints in [
        ({"realm.roles": "read write"}, 200, 0),
        ({"realm.roles": "read"}, 403, 0),
        ({"realm": {"roles": "read write"}}, 403, 1),
    ]:
        assert service.request("/all", f"Bearer {signer.token(**claims)}").status == status
        assert caplog.text.count("permissions_claim=('realm', 'roles')") == hints


def test_decorators_refusal_is_counted_once(service, signer):
    verifier = signer.verifier()
    service.start(verifier, required=False)
    service.request("/all")
    service.request("/all", f"Bearer {signer.token()}")
    service.request("/")
    assert verifier.stats().refusals == {"missing_token": 1, "insufficient_permissions": 1}
