"""Parameters in rules, `path_claims` and `exempt_permission`, with the options that they meet."""

import asyncio
import contextlib
import enum
import hashlib
import uuid

import pytest
from django.http import JsonResponse
from django.urls import re_path

from machine_auth import (
    ConfigurationError,
    ForbiddenError,
    MachineRegistry,
    MultiIssuerVerifier,
    Rule,
    StaticKeys,
    asgi,
    wsgi,
)
from tests.support.apps import DJANGO_MIDDLEWARE
from tests.support.calling import call_wsgi, messages_from, scope_for
from tests.support.copies import COPIERS
from tests.support.pickled_apps import idle_websocket, plain_wsgi
from tests.support.presets import BY_NAME
from tests.support.route_tables import django_site
from tests.support.tenants import Customers, issuer_of
from tests.support.tokens import ABSENT, ISSUER, Signer

ADMITTED, REFUSED = (200, "svc_cron"), (403, "claims_not_allowed")
BY_CLAIM = {"path_claims": {"org": "org_id"}}
ORG_RULE = Rule("/orgs/{org}/*", **BY_CLAIM, exempt_permission="orgs:all")
PARTNER = "https://partner.test"


@pytest.fixture
def verifier(signer):
    """Its issuer is not Clerk, so it alone decides what a token claims."""
    return signer.verifier(subject_prefixes="svc_")


@pytest.fixture
def ask(signer, verifier):
    def ask(rules, url, method="GET", **claims):
        app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, rules=rules)
        return call_wsgi(
            app, method, url, signer.bearer(sub="svc_cron", **claims).items(), ""
        ).summary

    return ask


def get(app, url, headers):
    return call_wsgi(app, "GET", url, headers.items(), "").summary


def registry_of(machines, **options):
    return MachineRegistry(lambda: {"machines": machines}, **{"claims": ["org_id"]} | options)


def by_function(function, **options):
    return [Rule("/orgs/{org}/*", path_claims={"org": function}, **options)]


@pytest.mark.parametrize("prefix", ["", "/mounted"])
def test_machine_is_confined_in_every_adapter(service, signer, verifier, prefix):
    rule = Rule("/public/{org}", **BY_CLAIM, exempt_permission="orgs:all")
    service.start(verifier, required=False, rules=[rule])

    def answer(**claims):
        header = f"Bearer {signer.token(sub='svc_cron', **claims)}"
        return service.request("/public/page", header, prefix=prefix).summary

    assert [answer(org_id="other"), answer()] == [REFUSED, REFUSED]
    assert service.request("/public/page", prefix=prefix).summary == (401, "missing_token")
    assert service.reached == []
    assert [answer(org_id="page"), answer(permissions="orgs:all")] == [ADMITTED, ADMITTED]
    assert service.request("/public", prefix=prefix).summary == (200, None)


@pytest.mark.parametrize(
    ("rule_path", "covered", "left_open"),
    [
        (
            "/a/{x}",
            ["/a/1", "/a/1/", "//a//1", "/a/./1", "/a/{x}"],
            ["/a", "/a/", "/a/1/b", "/b/1"],
        ),
        ("/a/{x}/*", ["/a/1", "/a/1/b/c"], ["/a", "/ab/1"]),
        ("/{x}/b/{y}", ["/a/b/c", "/b/b/b"], ["/a/c/c", "/a/b", "/b/c"]),
    ],
)
def test_parameter_matches_any_one_segment(ask, rule_path, covered, left_open):
    rules = [Rule(rule_path, permissions="read")]
    assert {ask(rules, url) for url in covered} == {(403, "insufficient_permissions")}
    assert {ask(rules, url) for url in left_open} == {ADMITTED}
    assert {ask(rules, url, permissions="read") for url in covered} == {ADMITTED}


@pytest.mark.parametrize("order", [1, -1])
def test_literal_and_template_rules_all_apply(ask, order):
    paths = ["/a/b", "/a/{y}", "/{x}/b", "/{x}/{y}", "/{other}/*"]
    rules = [Rule(each, permissions=each) for each in paths][::order]
    assert ask(rules, "/a/b", permissions=paths) == ADMITTED
    for lacking in paths:
        assert ask(rules, "/a/b", permissions=list(set(paths) - {lacking}))[0] == 403
    assert ask(rules, "/a/c", permissions=["/a/{y}", "/{x}/{y}", "/{other}/*"]) == ADMITTED


class Number(int, enum.Enum):
    SEVEN = 7


SEGMENTS = [
    "acme",
    "ACME",
    "ac",
    "7",
    "007",
    "+7",
    "7.0",
    "-7",
    "0",
    "-0",
    "1",
    "True",
    "None",
    "*",
]


@pytest.mark.parametrize(
    ("value", "allowed"),
    [
        ("acme", ["acme"]),
        (7, ["7"]),
        ("7", ["7"]),
        (["acme", -7, 0], ["acme", "-7", "0"]),
        ("*", ["*"]),
        ([True, None, 7.0, ["acme"], {"acme": 1}, ""], []),
        *((each, []) for each in (ABSENT, None, True, 7.0, "", [], {"acme": 1}, "acme 7")),
    ],
)
def test_segment_must_equal_the_claim_or_an_item_of_it(ask, value, allowed):
    answers = {each: ask([ORG_RULE], f"/orgs/{each}/jobs", org_id=value) for each in SEGMENTS}
    assert answers == {each: ADMITTED if each in allowed else REFUSED for each in SEGMENTS}


@pytest.mark.parametrize(
    ("value", "allowed"),
    [
        *((kind(["acme", 7, 0]), ["acme", "7", "0"]) for kind in (list, tuple, set, frozenset)),
        *((kind([True, 7.0, None, b"acme"]), []) for kind in (list, set)),
        (Number.SEVEN, ["7"]),
        ({Number.SEVEN, -7}, ["7", "-7"]),
        *((each, []) for each in (True, None, range(9), {"acme": 1}, b"acme", uuid.UUID(int=7))),
    ],
)
def test_segment_must_equal_the_functions_answer_or_an_item_of_it(ask, value, allowed):
    rules, segments = by_function(lambda machine: value), [*SEGMENTS, "7" * 5000]
    answers = {each: ask(rules, f"/orgs/{each}") for each in segments}
    assert answers == {each: ADMITTED if each in allowed else REFUSED for each in segments}


def test_functions_large_set_is_looked_up_and_not_read_through(ask):
    class Unreadable(set):
        def __iter__(self):
            raise AssertionError("it was read through")

    values = Unreadable([*range(10_000), "acme"])
    rules = by_function(lambda machine: values)
    assert [ask(rules, "/orgs/9999"), ask(rules, "/orgs/acme")] == [ADMITTED, ADMITTED]


def test_each_confined_segment_goes_by_its_own_claim(ask):
    rules = [Rule("/{region}/{org}/teams/{team}", path_claims={"team": "teams", "org": "org_id"})]
    claims = {"org_id": "acme", "teams": ["ops"]}
    assert ask(rules, "/eu/acme/teams/ops", **claims) == ADMITTED
    for url in ("/eu/ops/teams/acme", "/eu/acme/teams/acme", "/acme/bolt/teams/ops"):
        assert ask(rules, url, **claims) == REFUSED


@pytest.mark.parametrize(
    "url",
    [
        *("/orgs/acme/../acme", "/orgs/acme/%2e%2e/bolt", "/orgs/acme/a\\..\\b", "/x/../y"),
        *("/orgs/./acme", "/orgs/acme\\bolt", "/orgs/%61cme", "/orgs/acme/a\n", "/orgs/acme.json"),
    ],
)
def test_path_that_can_be_read_as_anothers_is_refused_unless_the_machine_is_exempt(ask, url):
    assert ask([ORG_RULE], url, org_id=["acme", ".."]) == REFUSED
    assert ask([ORG_RULE], url, permissions="orgs:all") == ADMITTED


def test_rule_confines_only_its_methods(ask):
    rules = [Rule("/orgs/{org}", methods="POST", **BY_CLAIM)]
    for url in ("/orgs/bolt", "/orgs/../bolt"):
        assert [ask(rules, url, method) for method in ("GET", "POST")] == [ADMITTED, REFUSED]


def test_exempt_machine_skips_path_claims_and_nothing_else(ask):
    rules = by_function(lambda machine: 1 / 0, exempt_permission="all", permissions="read")
    assert ask(rules, "/orgs/bolt", permissions="all read") == ADMITTED
    assert ask(rules, "/orgs/bolt", permissions="all") == (403, "insufficient_permissions")
    rules.append(Rule("/orgs/{org}", **BY_CLAIM))
    assert ask(rules, "/orgs/bolt", permissions="all read") == REFUSED


@pytest.mark.parametrize("error", [KeyError("acme"), ForbiddenError.because("no")], ids=repr)
def test_function_that_raises_lets_no_one_in(service, signer, verifier, error):
    def owner(machine):
        raise error

    service.start(verifier, required=False, rules=[Rule("/{org}", path_claims={"org": owner})])
    with pytest.raises(type(error)):
        service.request("/health", f"Bearer {signer.token(sub='svc_cron')}")
    assert service.request("/health").summary == (401, "missing_token")
    assert service.reached == []


def test_function_is_asked_again_for_a_cached_token(signer, verifier):
    owners = {"svc_cron": "acme"}
    rules = by_function(lambda machine: owners[machine.machine_id])
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, rules=rules)
    headers = signer.bearer(sub="svc_cron")
    assert get(app, "/orgs/acme", headers) == ADMITTED
    owners["svc_cron"] = "bolt"
    assert [get(app, f"/orgs/{each}", headers) for each in ("acme", "bolt")] == [REFUSED, ADMITTED]


@pytest.mark.parametrize(
    ("url", "claim", "hint"),
    [
        ("/orgs/b\x1b", "acme", "asked for 'b\\x1b' as {org}, and its 'org_id' claim gives 'acme'"),
        ("/orgs/b", 1.5, "its 'org_id' claim gives no text or integer"),
        ("/orgs/b", list(range(1000)), "' and more"),
        ("/orgs/..", "acme", "its path may not have .."),
    ],
    ids=["other", "none", "many", "dots"],
)
def test_hint_says_what_was_asked_for_and_what_is_allowed(ask, caplog, url, claim, hint):
    assert ask([ORG_RULE], url, org_id=claim) == REFUSED
    (line,) = [each for each in caplog.messages if "claims_not_allowed" in each]
    assert hint in line
    assert len(line) < 200


def test_braces_in_exclude_are_literal_and_draw_a_warning(verifier, caplog):
    def app(environ, start_response):
        start_response("200 OK", [("Content-Type", "application/json")])
        return [b"{}"]

    protected = wsgi.MachineAuthMiddleware(app, verifier, exclude=["/orgs/{org}", "/health"])
    (warning,) = caplog.messages
    assert "'/orgs/{org}', whose braces match only themselves" in warning
    assert [get(protected, url, {})[0] for url in ("/orgs/acme", "/orgs/{org}")] == [401, 200]


async def async_function(machine): ...


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"path": "/orgs/<org>/*"}, r"as in /orgs/\{org\}/\*"),
        ({"path": "/orgs/*", **BY_CLAIM}, "the path has nothing in braces"),
        ({"path_claims": {"og": "org_id"}}, "names 'og', but the path has 'org'"),
        *(({"path_claims": each}, "must map a parameter") for each in ({}, "org_id", ["org"])),
        *(({"path_claims": {"org": each}}, "name, or a function") for each in (None, ["a"], 7)),
        ({"path_claims": {"org": ""}}, "non-empty"),
        ({"path_claims": {"org": "sub"}}, "lambda machine: machine.machine_id"),
        ({"path_claims": {"org": async_function}}, "not an async one"),
        ({"exempt_permission": "all"}, "skips only path_claims"),
        *(({**BY_CLAIM, "exempt_permission": each}, "non-empty string") for each in ("", ["a"])),
    ],
)
def test_mistake_in_a_rule_says_what_to_write(arguments, advice):
    with pytest.raises(ConfigurationError, match=advice):
        Rule(**{"path": "/orgs/{org}/*"} | arguments)


def start(verifier, **options):
    return wsgi.MachineAuthMiddleware(
        plain_wsgi, verifier, rules=[Rule("/orgs/{org}/*", **options)]
    )


CLERK_PREFIXES = ["mch_", None, "mch_prod", "m", ["svc_", "mch_"]]
EXEMPTING = {"path_claims": {"org": lambda machine: "acme"}, "exempt_permission": "orgs:all"}


@pytest.mark.parametrize("prefixes", CLERK_PREFIXES, ids=str)
def test_claim_that_a_clerk_machine_could_write_stops_the_start(signer, prefixes):
    for options in ({}, {"grants": {}}, {"registry": registry_of({}, claims=["region"])}):
        with pytest.raises(ConfigurationError, match=r"may be Clerk.*claims=\['org_id'\]"):
            start(signer.verifier(check=bool, subject_prefixes=prefixes, **options), **BY_CLAIM)
    start(
        signer.verifier(check=bool, subject_prefixes=prefixes, registry=registry_of({})), **BY_CLAIM
    )
    start(
        signer.verifier(check=bool, subject_prefixes=prefixes),
        path_claims={"org": lambda machine: "a"},
    )


@pytest.mark.parametrize("prefixes", CLERK_PREFIXES, ids=str)
def test_exemption_that_a_clerk_machine_could_write_stops_the_start(signer, prefixes):
    for options in ({}, {"permissions_claim": lambda claims: []}):
        with pytest.raises(ConfigurationError, match="a registry or grants"):
            start(signer.verifier(check=bool, subject_prefixes=prefixes, **options), **EXEMPTING)
    for options in ({"grants": {}}, {"registry": registry_of({})}, {"permissions_claim": None}):
        start(signer.verifier(check=bool, subject_prefixes=prefixes, **options), **EXEMPTING)


def test_every_adapter_refuses_to_start(service, signer):
    with pytest.raises(ConfigurationError, match=r"the rule for '/orgs/\{org\}/\*'.*may be Clerk"):
        service.start(signer.verifier(), rules=[ORG_RULE]).request("/")


def test_presets_issuer_is_trusted_with_claims_and_permissions(signer):
    preset = BY_NAME["auth0"]
    verifier = preset.build(keys=StaticKeys(signer.pem()))
    app = start(verifier, **BY_CLAIM, exempt_permission="orgs:all")
    headers = {"Authorization": f"Bearer {preset.token(org_id='acme')}"}
    assert [get(app, f"/orgs/{each}", headers)[0] for each in ("acme", "bolt")] == [200, 403]


@pytest.mark.parametrize("order", [1, -1])
def test_all_issuers_must_own_the_claim_or_none(signer, order):
    partner = Signer("partner", issuer=PARTNER, clock=signer.clock)

    def both(ours, theirs):
        members = [signer.verifier(**ours), partner.verifier(subject_prefixes="svc_", **theirs)]
        return MultiIssuerVerifier(*members[::order])

    with pytest.raises(ConfigurationError, match=f"a token of '{PARTNER}' could bring its own"):
        start(both({"registry": registry_of({})}, {}), **BY_CLAIM)
    with pytest.raises(ConfigurationError, match=f"'{ISSUER}' may be Clerk"):
        start(both({}, {}), **BY_CLAIM)
    start(both({"subject_prefixes": "svc_"}, {}), **BY_CLAIM)

    def listing(machine_id, org):
        return {"registry": registry_of({machine_id: {"claims": {"org_id": org}}})}

    app = start(both(listing("mch_cron", "acme"), listing("svc_cron", "bolt")), **BY_CLAIM)
    for headers, statuses in [
        (signer.bearer(org_id="bolt"), [200, 403]),
        (partner.bearer(sub="svc_cron", org_id="acme"), [403, 200]),
    ]:
        assert [get(app, f"/orgs/{each}", headers)[0] for each in ("acme", "bolt")] == statuses


def test_rule_for_one_issuer_does_not_depend_on_the_others(signer):
    partner = Signer("partner", issuer=PARTNER, clock=signer.clock)
    verifier = MultiIssuerVerifier(signer.verifier(), partner.verifier(subject_prefixes="svc_"))
    app = start(verifier, issuer=PARTNER, **BY_CLAIM, exempt_permission="orgs:all")
    claims = {"org_id": "acme", "permissions": "orgs:all"}
    assert get(app, "/orgs/acme", signer.bearer(**claims)) == (403, "machine_not_allowed")
    assert get(app, "/orgs/acme", partner.bearer(sub="svc_cron", **claims)) == ADMITTED
    with pytest.raises(ConfigurationError, match="may be Clerk"):
        start(verifier, issuer=ISSUER, **BY_CLAIM)


def test_registry_decides_for_tokens_and_api_keys(signer, caplog):
    key = "k" * 40
    digest = {"sha256": hashlib.sha256(key.encode()).hexdigest()}
    entry = {"name": "billing", "claims": {"org_id": ["acme", 7]}, "api_keys": [digest]}
    machines = {"mch_cron": entry, "mch_admin": {"permissions": ["orgs:all"]}}
    registry = registry_of(machines)
    verifier = signer.verifier(registry=registry)
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, rules=[ORG_RULE], api_key_header="X-Key")

    def statuses(headers):
        return [get(app, f"/orgs/{each}", headers)[0] for each in ("acme", "7", "bolt")]

    callers = [signer.bearer(org_id="bolt", permissions="orgs:all"), {"X-Key": key}]
    assert [statuses(each) for each in callers] == [[200, 200, 403]] * 2
    assert "'mch_cron' ('billing') asked for 'bolt'" in caplog.text
    assert statuses(signer.bearer(sub="mch_admin", permissions="orgs:all")) == [200] * 3
    assert statuses(signer.bearer(sub="mch_admin", org_id="acme")) == [403] * 3
    entry["claims"] = {"org_id": "bolt"}
    registry.refresh()
    assert [statuses(each) for each in callers] == [[403, 403, 200]] * 2


def test_tenants_machine_matches_no_claim_and_is_never_exempt(signer, verifier, caplog):
    customers, owners = Customers(signer.clock, "acme"), {issuer_of("acme"): "acme"}
    rules = [
        ORG_RULE,
        Rule(
            "/customers/{name}",
            path_claims={"name": lambda machine: owners.get(machine.issuer)},
            exempt_permission="orgs:all",
        ),
    ]
    app = wsgi.MachineAuthMiddleware(plain_wsgi, customers.verifier(verifier), rules=rules)
    urls = ["/orgs/acme", "/customers/acme", "/customers/bolt"]
    claims = {"org_id": "acme", "permissions": "orgs:all"}
    tenant, ours = (
        customers.signer("acme").bearer(**claims),
        signer.bearer(sub="svc_cron", **claims),
    )
    assert [get(app, url, tenant)[0] for url in urls] == [403, 200, 403]
    assert "a tenant's claims never count" in caplog.text
    assert [get(app, url, ours)[0] for url in urls] == [200, 200, 200]


@pytest.mark.parametrize("change", ["registry", "function", "function raises"])
def test_open_connection_ends_when_its_path_is_no_longer_the_machines(signer, change):
    machines, owners = {"mch_cron": {"claims": {"org_id": "acme"}}}, {"mch_cron": "acme"}
    registry = registry_of(machines)
    rules = [ORG_RULE] if change == "registry" else by_function(lambda m: owners[m.machine_id])
    verifier = signer.verifier(registry=registry)
    app = asgi.MachineAuthMiddleware(idle_websocket, verifier, rules=rules, reverify_every=0.001)

    def move():
        machines["mch_cron"] = {"claims": {"org_id": "bolt"}}
        if change == "registry":
            asyncio.get_running_loop().run_in_executor(None, registry.refresh)
        elif change == "function":
            owners["mch_cron"] = "bolt"
        else:
            owners.clear()

    scope = scope_for("/orgs/acme/feed", signer.bearer().items(), type="websocket")
    accept, close = messages_from(app, scope | {"after_accepting": move})
    assert (accept["type"], close["type"]) == ("websocket.accept", "websocket.close")
    assert close["reason"] == ("" if change == "function raises" else "claims_not_allowed")


def region_of(machine):
    return machine.claims["region"]


@pytest.mark.parametrize("has_served", [False, True], ids=["new", "used"])
@pytest.mark.parametrize("copier", COPIERS)
def test_copy_of_a_middleware_confines_as_the_original_does(copier, has_served):
    signer = Signer()
    rules = [ORG_RULE, Rule("/regions/{region}", path_claims={"region": region_of})]
    verifier = signer.verifier(subject_prefixes="svc_")
    app = wsgi.MachineAuthMiddleware(plain_wsgi, verifier, rules=COPIERS[copier](rules))
    headers = signer.bearer(sub="svc_cron", org_id="acme", region="eu")
    if has_served:
        assert get(app, "/orgs/acme", headers) == ADMITTED
    copy = COPIERS[copier](app)
    urls = ["/orgs/acme", "/orgs/bolt", "/regions/eu", "/regions/us"]
    assert [get(copy, url, headers) for url in urls] == [ADMITTED, REFUSED] * 2
    assert (
        get(copy, "/orgs/bolt", signer.bearer(sub="svc_cron", permissions="orgs:all")) == ADMITTED
    )


@pytest.mark.parametrize(
    ("url", "method", "is_user"),
    [
        ("/orgs/acme/jobs", "GET", True),
        ("/orgs/acme/jobs", "POST", False),
        ("/orgs", "GET", False),
        ("/page", "GET", False),
        # A rule is applied to these only in case they lead to its routes.
        ("/page\n", "GET", False),
        ("/page\n\n", "GET", False),
        ("/orgs/acme/../../page", "GET", False),
    ],
)
def test_machine_is_djangos_user_only_where_a_template_surely_covers_the_path(
    signer, verifier, url, method, is_user
):
    def view(request, **_):
        return JsonResponse({"machine": request.user.is_authenticated})

    rules = [Rule("/orgs/{org}/*", methods="GET", **BY_CLAIM, exempt_permission="orgs:all")]
    middleware = [
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        DJANGO_MIDDLEWARE,
    ]
    options = {"rules": rules, "required": False, "user_on_open_paths": False}
    with contextlib.ExitStack() as stack:
        app = django_site(stack, [re_path("", view)], verifier, middleware=middleware, **options)
        headers = signer.bearer(sub="svc_cron", permissions="orgs:all")
        assert call_wsgi(app, method, url, headers.items(), "").summary == (200, is_user)
