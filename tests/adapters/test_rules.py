"""One behavioural suite for rules, in every adapter."""

import flask
import pytest
from django.core import checks
from django.core.handlers.asgi import ASGIHandler
from django.test import override_settings
from werkzeug.middleware.dispatcher import DispatcherMiddleware

from machine_auth import ConfigurationError, MultiIssuerVerifier, Rule, asgi, wsgi
from machine_auth.django import get_verifier
from machine_auth.flask import MachineAuth
from tests.support.calling import call_asgi
from tests.support.tokens import ISSUER, Signer

MISSING = (401, "missing_token")


@pytest.mark.parametrize("prefix", ["", "/mounted"])
@pytest.mark.parametrize("opened", [{"required": False}, {"exclude": ["/*", "/public"]}])
def test_rule_closes_its_paths_and_leaves_the_rest(service, signer, opened, prefix):
    service.start(signer.verifier(), rules=[Rule("/public/*"), Rule("/café")], **opened)
    for path in ("/public", "/public/", "/public/page", "/public/none", "/café", "/café/"):
        assert service.request(path, prefix=prefix).summary == MISSING
    late, good = (f"Bearer {signer.token(**claims)}" for claims in ({"exp": 1}, {}))
    assert service.request("/public", late, prefix=prefix).summary == (401, "expired")
    assert service.reached == []
    assert service.request("/public", good, prefix=prefix).summary == (200, "mch_cron")
    for path in ("/", "/publicity", "/health"):
        assert service.request(path, prefix=prefix).summary == (200, None)


@pytest.mark.parametrize("order", [1, -1])
def test_every_matching_rule_applies(service, signer, order):
    partner = Signer("other", issuer="https://partner.test", clock=signer.clock)
    rules = [
        Rule("/*", issuer=ISSUER),
        Rule("/public/*", permissions=["a", "b"], any_permission=["c", "d"]),
        Rule("/public/page", machines=["mch_cron", "mch_worker"]),
        Rule("/public/page", claims={"region": "eu"}),
        Rule("/public/page", methods="post", permissions="write"),
        Rule("/public", machines="mch_nobody"),
    ]
    service.start(MultiIssuerVerifier(signer.verifier(), partner.verifier()), rules=rules[::order])
    good = {"permissions": "a b d", "region": "eu"}
    for who, method, changes, refusal in [
        (signer, "GET", {}, None),
        (signer, "POST", {"permissions": "a b c write"}, None),
        (signer, "POST", {}, "insufficient_permissions"),
        (signer, "GET", {"permissions": "a c d"}, "insufficient_permissions"),
        (signer, "GET", {"permissions": "a b"}, "insufficient_permissions"),
        (signer, "GET", {"sub": "mch_other"}, "machine_not_allowed"),
        (signer, "GET", {"region": "us"}, "claims_not_allowed"),
        (partner, "GET", {}, "machine_not_allowed"),
    ]:
        service.reached.clear()
        header = f"Bearer {who.token(**good | changes)}"
        answer = service.request("/public/page", header, method=method)
        assert answer.summary == ((403, refusal) if refusal else (200, "mch_cron"))
        assert len(service.reached) == (0 if refusal else 1)


def test_get_covers_head_and_no_other_method(service, signer):
    service.start(signer.verifier(), required=False, rules=[Rule("/health", methods=["GET"])])
    statuses = [service.request("/health", method=each).status for each in ("GET", "HEAD", "POST")]
    assert statuses == [401, 401, 200]


def test_rules_refusal_goes_through_on_error_and_names_the_permissions(service, signer):
    def on_error(request, error):
        return service.teapot() if error.code == "machine_not_allowed" else None

    rules = [Rule("/health", machines="mch_other"), Rule("/whoami", permissions=["a", "b"])]
    service.start(signer.verifier(), rules=tuple(rules), on_error=on_error)
    header = f"Bearer {signer.token()}"
    assert service.request("/health", header).status == 418
    assert service.request("/whoami", header).headers["WWW-Authenticate"].endswith('scope="a b"')


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        (["/api/*"], "list of Rule"),
        (None, "list of Rule"),
        ([Rule("/api/*", issuer=ISSUER + "/")], "the verifier has"),
    ],
)
def test_unusable_rules_stop_the_start(service, signer, rules, named):
    with pytest.raises(ConfigurationError, match=named):
        service.start(signer.verifier(), rules=rules).request("/")


BAD_PATHS = [
    "",
    "api",
    "*",
    "/api*",
    "/a/*/b",
    "/a/**",
    "/jobs/{id:int}",
    "/jobs/<id>",
    "/jobs/:id",
]
BAD_PATHS += ["/a?b=1", "/a%20b", "/a/../b", "/a/./*", "/a ", None]
BAD_PATHS += ["/{}", "/{a}{b}", "/{a}.json", "/v{a}", "/{a-b}", "/{1}", "/{a", "{a}", "/{a}/{a}"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        *(({"path": path}, "path") for path in BAD_PATHS),
        *(({"methods": methods}, "methods") for methods in ([], "POTS", "GET,POST", [1])),
        ({"permissions": [""]}, "permissions"),
        ({"any_permission": []}, "any_permission is empty"),
        ({"machines": []}, "machines is empty"),
        ({"machines": None}, "machines"),
        ({"issuer": ""}, "issuer"),
        ({"claims": {}}, "claims is empty"),
        ({"claims": {"iss": ISSUER}}, "not a custom claim"),
    ],
)
def test_rule_that_could_not_mean_what_it_says_is_refused(arguments, named):
    with pytest.raises(ConfigurationError, match=named):
        Rule(**{"path": "/api/*"} | arguments)


def test_django_warns_of_rules_without_the_middleware(signer):
    config = {"VERIFIER": signer.verifier(), "RULES": [Rule("/api/*")]}
    with override_settings(MACHINE_AUTH=config, MIDDLEWARE=[], REST_FRAMEWORK={}):
        found = [message.id for message in checks.run_checks(tags=["machine_auth"])]
    assert found == ["machine_auth.W006"]


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_app_mounted_in_front_of_flask_is_not_left_open_in_silence(signer, caplog, is_wrapped):
    app, options = flask.Flask(__name__), {"required": False, "rules": [Rule("/metrics/*")]}
    MachineAuth(app, signer.verifier(), **options)
    app.wsgi_app = DispatcherMiddleware(app.wsgi_app, {"/metrics": flask.Response()})
    if is_wrapped:
        app.wsgi_app = wsgi.MachineAuthMiddleware(app.wsgi_app, signer.verifier(), **options)
    statuses = [app.test_client().get(path).status_code for path in ("/", "/", "/metrics")]
    assert statuses[-1] == (401 if is_wrapped else 200)
    assert caplog.text.count("DispatcherMiddleware") == (not is_wrapped)


def test_django_setting_takes_no_generator(signer):
    config = {"VERIFIER": signer.verifier(), "RULES": iter([Rule("/api/*")])}
    with override_settings(MACHINE_AUTH=config), pytest.raises(ConfigurationError, match="a list"):
        get_verifier()


def test_asgi_middleware_around_django_allows_for_its_forced_script_name(signer):
    with override_settings(FORCE_SCRIPT_NAME="/shop"):
        app = asgi.MachineAuthMiddleware(
            ASGIHandler(), signer.verifier(), required=False, rules=[Rule("/api/*")]
        )
        assert call_asgi(app, "GET", "/shop/api/jobs", [], "").summary == MISSING


def test_order_of_an_objects_members_means_nothing_in_a_claim(service, signer):
    rule = Rule("/whoami", claims={"place": {"b": 1, "c": 2, "a": 3}})
    service.start(signer.verifier(), rules=[rule])
    for place, status in [({"c": 2, "b": 1, "a": 3}, 200), ({"c": 2, "b": True, "a": 3}, 403)]:
        assert service.request("/whoami", f"Bearer {signer.token(place=place)}").status == status
