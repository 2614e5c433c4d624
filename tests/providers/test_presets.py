"""Each preset accepts its provider's machines and nobody else, whatever the options."""

import copy
import pickle

import pytest

from machine_auth import ConfigurationError, MultiIssuerVerifier, Verifier
from machine_auth._core.provider import Provider
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.binding import DPoP
from machine_auth.testing import fake_issuer
from tests.support.calling import call_asgi
from tests.support.http_server import reply
from tests.support.opaque import OpaqueIssuer
from tests.support.presets import BY_NAME, OBJECT_ID, PERSON_ID, PRESETS, TENANT, WORKFLOW
from tests.support.tokens import ABSENT, Signer, outcome, refusal


def test_machine_is_accepted_with_its_permissions(preset):
    verifier = preset.verifier(grants=preset.grants or None)
    identity = verifier.verify(preset.token())
    assert type(verifier) is Verifier
    assert (identity.machine_id, identity.permissions) == (preset.machine["sub"], {"jobs:read"})


def test_permissions_claim_of_clerk_is_not_read(preset):
    assert "admin" not in preset.verifier().verify(preset.token(permissions="admin")).permissions


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"check": lambda machine: True},
        {"check": None, "subject_prefixes": None},
        {"verify_audience": False, "token_cache_size": 0},
    ],
    ids=["alone", "check", "no check", "other options"],
)
def test_person_is_refused_whatever_the_options(preset, options):
    verifier = preset.verifier(**options)
    assert outcome(verifier, preset.token()) == "ok"
    for person in preset.people:
        assert outcome(verifier, preset.token(**person)) == "not_a_machine"


def test_subject_prefixes_only_narrow_the_test(preset):
    assert outcome(preset.verifier(subject_prefixes="other"), preset.token()) == "not_a_machine"
    for person in preset.people:
        prefix = (preset.machine | person)["sub"][0]
        verifier = preset.verifier(subject_prefixes=prefix)
        assert outcome(verifier, preset.token(**person)) == "not_a_machine"


def test_subject_fallback_cannot_make_a_machine(preset):
    token = preset.token(sub=ABSENT, nickname=preset.machine["sub"])
    assert outcome(preset.verifier(subject_fallback="nickname"), token) == "not_a_machine"


@pytest.mark.parametrize("name", [preset.name for preset in PRESETS if preset.id_token])
def test_id_token_is_refused_even_with_the_right_audience(name):
    preset = BY_NAME[name]
    assert outcome(preset.verifier(), preset.token(**preset.id_token)) == "not_a_machine"


B2C_PERSON = {"sub": PERSON_ID, "oid": PERSON_ID, "ver": "1.0", "roles": ABSENT}


@pytest.mark.parametrize(
    ("name", "issuer", "changes"),
    [
        ("entra", f"https://example.b2clogin.com/{TENANT}/v2.0/", B2C_PERSON),
        ("entra", f"https://login.example.com/tfp/{TENANT}/b2c_1_signin/v2.0/", B2C_PERSON),
        ("entra", f"https://login.example.com/{TENANT}/v2.0/", B2C_PERSON | {"idtyp": "app"}),
        ("entra", "https://login.example.com/adfs", B2C_PERSON | {"nonce": "n"}),
        ("entra", f"https://{TENANT}.ciamlogin.com/{TENANT}/v2.0", {"sub": "pairwise"}),
        ("okta", "https://example.okta.com", {"sub": "00u1", "cid": ABSENT}),
        (
            "cognito",
            "https://cognito-identity.amazonaws.com",
            {"sub": f"eu-west-1:{PERSON_ID}", "token_use": ABSENT, "client_id": ABSENT},
        ),
        ("google", "https://securetoken.google.com/example", {"sub": "a-firebase-uid"}),
        ("github_actions", "https://gitlab.com", {"project_id": "456", "repository_id": ABSENT}),
    ],
)
def test_id_token_of_a_related_product_is_refused(name, issuer, changes):
    preset = BY_NAME[name]
    token = preset.token(iss=issuer, **changes)
    assert outcome(preset.verifier(issuer=issuer), token) == "not_a_machine"


def test_token_for_another_audience_is_refused(preset):
    """A real ID token is one of these, since its audience is the client that asked for it."""
    assert outcome(preset.verifier(), preset.token(aud="another-client")) == "wrong_audience"


def test_other_tenant_is_refused_even_with_the_same_key(preset):
    expected = "wrong_issuer" if "iss" in preset.other_tenant else "not_a_machine"
    assert outcome(preset.verifier(), preset.token(**preset.other_tenant)) == expected


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("auth0", {"azp": ABSENT, "client_id": "a1b2"}),
        ("entra", {"idtyp": "app", "oid": ABSENT}),
        ("keycloak", {"typ": "DPoP"}),
        ("keycloak", {"typ": ABSENT}),
        ("github_actions", {"sub": "repo:example/shop:ref:refs/heads/main"}),
        ("github_actions", {"sub": "repository_owner:example"}),
        ("okta", {"sub": "mch_not-clerks", "cid": "mch_not-clerks"}),
    ],
)
def test_other_forms_of_a_machines_token_are_accepted(name, changes):
    assert outcome(BY_NAME[name].verifier(), BY_NAME[name].token(**changes)) == "ok"


def test_hint_says_what_a_machines_token_looks_like():
    okta = BY_NAME["okta"]
    assert refusal(okta.verifier(), okta.token(sub="ann\n")).hint == (
        "sub is 'ann\\n'; expected an Okta client's own token, "
        "whose cid equals its sub and which has no uid"
    )


def test_providers_test_runs_once_per_token_and_the_users_check_on_every_request(
    preset, monkeypatch
):
    tested, checked, rejection_reason = [], [], Provider.rejection_reason

    def counting(provider, claims):
        tested.append(claims["sub"])
        return rejection_reason(provider, claims)

    def first_two_only(machine):
        checked.append(machine)
        return len(checked) <= 2

    monkeypatch.setattr(Provider, "rejection_reason", counting)
    verifier, token = preset.verifier(check=first_two_only), preset.token()
    assert [outcome(verifier, token) for _ in range(3)] == ["ok", "ok", "not_a_machine"]
    assert (len(tested), len(checked)) == (1, 3)


def test_async_check_is_refused(preset):
    async def later(machine): ...

    with pytest.raises(ConfigurationError, match="check must be a plain function"):
        preset.verifier(check=later)


def test_users_options_win_over_the_presets(preset):
    verifier = preset.verifier(permissions_claim="mine", max_lifetime=600)
    assert verifier.verify(preset.token(mine="a b")).permissions == {"a", "b"}
    assert outcome(verifier, preset.token(exp=4_000_000_000)) == "lifetime_too_long"


def test_keys_are_discovered_on_first_use(preset, server):
    server.routes = {
        "/.well-known/openid-configuration": reply(
            {"issuer": server.url, "jwks_uri": f"{server.url}/keys"}
        ),
        "/keys": reply({"keys": [Signer().jwk()]}),
    }
    verifier = preset.build(issuer=server.url)
    assert server.requests == []
    assert outcome(verifier, preset.token(iss=server.url)) == "ok"
    assert [request.path for request in server.requests] == list(server.routes)


def test_jwks_url_takes_the_place_of_discovery(preset, server):
    server.publish(Signer())
    assert outcome(preset.build(jwks_url=f"{server.url}/keys"), preset.token()) == "ok"
    assert [request.path for request in server.requests] == ["/keys"]


@pytest.mark.parametrize(
    ("name", "issuer"),
    [
        ("auth0", "https://login.example.com/"),
        ("entra", f"https://sts.windows.net/{TENANT}/"),
        ("cognito", "https://issuer-cognito-idp.eu-west-1.amazonaws.com/eu-west-1_example"),
        ("github_actions", "https://token.actions.githubusercontent.com/example-inc"),
        ("google", "accounts.google.com"),
    ],
)
def test_other_issuer_form_replaces_the_usual_one(name, issuer):
    preset = BY_NAME[name]
    verifier = preset.build(issuer=issuer)
    with fake_issuer(verifier) as fake:
        assert verifier.verify(fake.create_token()).issuer == issuer
        assert outcome(verifier, preset.token()) == "wrong_issuer"


def test_introspected_token_gets_the_providers_test_too(preset, clock):
    with OpaqueIssuer("oauth", clock) as issuer:
        verifier = preset.verifier(introspection=issuer.introspection(), clock=clock)
        assert outcome(verifier, issuer.mint("machine", **preset.machine)) == "ok"
        person = issuer.mint("person", **preset.machine | preset.people[0])
        assert outcome(verifier, person) == "not_a_machine"


def test_presets_combine_and_each_keeps_its_own_test():
    verifier = MultiIssuerVerifier(*(preset.verifier() for preset in PRESETS))
    for preset in PRESETS:
        assert outcome(verifier, preset.token()) == "ok"
        assert outcome(verifier, preset.token(**preset.people[0])) == "not_a_machine"
    with fake_issuer(verifier) as fake:
        for preset in PRESETS:
            assert verifier.verify(fake.create_token(issuer=preset.issuer)).issuer == preset.issuer


def test_fake_issuers_tokens_carry_the_markers(preset):
    verifier, machine_id = preset.build(), preset.machine["sub"]
    with fake_issuer(verifier) as fake:
        assert outcome(verifier, fake.create_token()) == "ok"
        assert verifier.verify(fake.create_token(machine_id)).machine_id == machine_id
        assert outcome(verifier, fake.create_token(expired=True)) == "expired"
        person = fake.create_token(claims=preset.people[0])
        assert outcome(verifier, person) == "not_a_machine"


@pytest.mark.parametrize(
    ("name", "given", "machine_id"),
    [
        ("auth0", "cron", "cron@clients"),
        ("kubernetes", "cron", "system:serviceaccount:default:cron"),
        ("github_actions", WORKFLOW, WORKFLOW),
        ("keycloak", "mch_test", OBJECT_ID),
    ],
)
def test_fake_issuer_completes_a_machine_id(name, given, machine_id):
    verifier = BY_NAME[name].build()
    with fake_issuer(verifier) as fake:
        assert verifier.verify(fake.create_token(given)).machine_id == machine_id


@pytest.mark.parametrize("name", ["keycloak", "google", "aws"])
def test_fake_issuer_does_not_get_an_unlisted_machine_in(name):
    verifier = BY_NAME[name].build()
    with fake_issuer(verifier) as fake:
        assert outcome(verifier, fake.create_token(PERSON_ID)) == "not_a_machine"


def test_fake_issuers_dpop_headers_carry_the_markers(preset):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 204, "headers": []})
        await send({"type": "http.response.body"})

    verifier = preset.build()
    protected = MachineAuthMiddleware(app, verifier, binding=DPoP("https://a.test", required=True))
    with fake_issuer(verifier) as fake:
        headers = fake.dpop_headers("GET", "https://a.test/jobs")
        assert call_asgi(protected, "GET", "/jobs", list(headers.items()), "").status == 204


def lacks_the_claim_banned(machine):
    return "banned" not in machine.claims


@pytest.mark.parametrize(
    "duplicate", [lambda each: pickle.loads(pickle.dumps(each)), copy.deepcopy]
)
def test_copy_keeps_the_providers_test_and_the_users_check(preset, duplicate):
    verifier = duplicate(preset.build(check=lacks_the_claim_banned))
    with fake_issuer(verifier) as fake:
        assert outcome(verifier, fake.create_token()) == "ok"
        assert outcome(verifier, fake.create_token(claims=preset.people[0])) == "not_a_machine"
        assert outcome(verifier, fake.create_token(claims={"banned": True})) == "not_a_machine"
