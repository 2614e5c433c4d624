"""Trading a workload's own token, and the options that all three OAuth sources share."""

import copy
import functools
import itertools
from urllib.parse import parse_qs, parse_qsl, quote_plus

import httpx
import jwt
import pytest

from machine_auth import ConfigurationError
from machine_auth.client import (
    ClientCredentials,
    JWTBearer,
    MachineTokenAuth,
    TokenExchange,
    TokenRequestError,
)
from tests.client.test_client_assertions import GRANTED, SECRET, async_function, fail, failure_of
from tests.pickling.test_responses import answer_in_turn
from tests.support.authlib_jwt_bearer import jwt_bearer_server, verifier_for
from tests.support.http_server import hang_up, reply
from tests.support.services import jobs_api
from tests.support.tokens import ISSUER, Signer

GRANT = "urn:ietf:params:oauth:grant-type:"
TYPE = "urn:ietf:params:oauth:token-type:"
FIELD = {TokenExchange: "subject_token", JWTBearer: "assertion"}
PRIVATE_KEY = Signer().private_pem()


def a_jwt():
    return "a.b.c"


def forms_sent(server):
    return [dict(parse_qsl(each.body.decode(), keep_blank_values=True)) for each in server.requests]


@pytest.fixture(autouse=True)
def _issuer_grants_a_token(server):
    server.behaviour = reply(GRANTED)


@pytest.fixture(params=FIELD)
def trade(request):
    return request.param


@pytest.fixture(params=[ClientCredentials, *FIELD])
def any_source(request):
    """Make a source of each class for the client cron."""
    arguments = () if request.param is ClientCredentials else (a_jwt,)
    return functools.partial(request.param, *arguments, client_id="cron")


def test_jwt_is_traded_at_authlib_for_a_token_that_the_service_takes():
    platform, forger = Signer(), Signer("forger", kid="main")
    with (
        jwt_bearer_server(ISSUER, {"keys": [platform.jwk()]}) as issuer,
        jobs_api(verifier_for(issuer, "workload:")) as api,
    ):
        good, forged = (
            JWTBearer(
                functools.partial(signer.token, sub="workload:cron", aud=issuer),
                issuer=issuer,
                scope="jobs:read",
            )
            for signer in (platform, forger)
        )
        assert httpx.get(api, auth=MachineTokenAuth(good)).text == "workload:cron"
        with pytest.raises(TokenRequestError) as caught:
            forged()
    assert (caught.value.status, caught.value.code) == (400, "invalid_grant")


def test_request_without_a_client_holds_only_the_grant(server):
    token = TokenExchange(lambda: "a.b.c\n", token_url=server.url)()
    JWTBearer(a_jwt, token_url=server.url)()
    assert (token, token.expires_in) == ("opaque", 100)
    assert forms_sent(server) == [
        {
            "grant_type": GRANT + "token-exchange",
            "subject_token": "a.b.c",
            "subject_token_type": TYPE + "jwt",
        },
        {"grant_type": GRANT + "jwt-bearer", "assertion": "a.b.c"},
    ]
    assert [each.headers["Authorization"] for each in server.requests] == [None, None]


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ("access_token", TYPE + "access_token"),
        ("id_token", TYPE + "id_token"),
        (TYPE + "jwt", TYPE + "jwt"),
        ("https://example.com/pod-token", "https://example.com/pod-token"),
    ],
)
def test_token_type_is_a_short_name_or_a_uri(server, given, sent):
    TokenExchange(
        a_jwt, subject_token_type=given, requested_token_type=given, token_url=server.url
    )()
    (form,) = forms_sent(server)
    assert (form["subject_token_type"], form["requested_token_type"]) == (sent, sent)


@pytest.mark.parametrize("option", ["subject_token_type", "requested_token_type"])
@pytest.mark.parametrize("value", ["JWT", "access-token", "", "urn:a b", ["jwt"]])
def test_unknown_token_type_is_refused(option, value):
    with pytest.raises(ConfigurationError, match=f"{option} must be a URI, or one of jwt"):
        TokenExchange(a_jwt, issuer=ISSUER, **{option: value})


@pytest.mark.parametrize(
    ("options", "fields", "header"),
    [
        ({}, {"client_id"}, None),
        ({"client_secret": "s"}, set(), "Basic Y3Jvbjpz"),
        (
            {"client_secret": "s", "auth_method": "client_secret_post"},
            {"client_id", "client_secret"},
            None,
        ),
        (
            {"private_key": PRIVATE_KEY},
            {"client_id", "client_assertion", "client_assertion_type"},
            None,
        ),
    ],
    ids=["public", "basic", "post", "key"],
)
def test_client_may_name_or_authenticate_itself(server, trade, options, fields, header):
    trade(a_jwt, client_id="cron", token_url=server.url, **options)()
    (form,) = forms_sent(server)
    assert {name for name in form if name.startswith("client_")} == fields
    assert server.requests[0].headers["Authorization"] == header


def test_each_request_gets_a_new_token_even_within_one_call(server, trade):
    wants_nonce = reply({"error": "use_dpop_nonce"}, 400, DPoP_Nonce="n")
    granted = reply(GRANTED | {"token_type": "DPoP"})
    answer_in_turn(server, hang_up, wants_nonce, granted, granted)
    numbers = itertools.count(1)
    source = trade(lambda: f"a.b.{next(numbers)}", token_url=server.url, dpop=True)
    assert [source(), source()] == ["opaque", "opaque"]
    sent = [form[FIELD[trade]] for form in forms_sent(server)]
    assert sent == ["a.b.1", "a.b.2", "a.b.3", "a.b.4"]


def test_another_source_may_supply_an_opaque_subject_token(server):
    answer_in_turn(server, reply(GRANTED), reply(GRANTED | {"access_token": "traded"}))
    first = ClientCredentials("cron", SECRET, token_url=server.url)
    assert (
        TokenExchange(first, subject_token_type="access_token", token_url=server.url)() == "traded"
    )
    assert forms_sent(server)[1]["subject_token"] == "opaque"


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (fail, "raised PermissionError"),
        (lambda: "", "returned an empty string"),
        (lambda: " \n", "returned an empty string"),
        (lambda: None, "returned a NoneType"),
        (lambda: f"a.b.{SECRET}".encode(), "returned a bytes"),
        (lambda: SECRET, "returned text that is not a JWT"),
    ],
)
def test_failed_or_empty_input_is_named_and_nothing_is_sent(server, caplog, trade, function, cause):
    error, shown = failure_of(trade(function, token_url=server.url), caplog)
    assert f"{FIELD[trade]} {cause}" in str(error)
    assert (SECRET in shown, server.requests) == (False, [])


def test_opaque_subject_token_must_be_one_word(server):
    source = TokenExchange(
        lambda: '{"value": "a"}', subject_token_type="access_token", token_url=server.url
    )
    with pytest.raises(TokenRequestError, match="returned text that is not a token"):
        source()
    assert server.requests == []


def test_token_that_the_issuer_echoes_is_never_shown(server, caplog):
    # It holds the client's secret, so hiding that first would leave the rest in view.
    token = f"start+{SECRET}/finish"
    server.behaviour = reply({"error": token, "error_description": quote_plus(token)}, 400)
    source = TokenExchange(
        lambda: token,
        subject_token_type="access_token",
        client_id="cron",
        client_secret=SECRET,
        token_url=server.url,
    )
    error, shown = failure_of(source, caplog)
    assert (str(error).endswith("HTTP 400: ***: ***"), error.code) == (True, "***")
    assert "finish" not in shown


def test_only_an_exchange_may_give_a_token_that_is_no_access_token(server):
    server.behaviour = reply(GRANTED | {"token_type": "N_A"})
    with pytest.raises(TokenRequestError, match="token_type is N_A"):
        JWTBearer(a_jwt, token_url=server.url)()


@pytest.mark.parametrize("dpop", [False, True])
def test_token_of_the_type_n_a_is_for_another_grant_and_never_for_a_service(server, trade, dpop):
    grant = Signer().token()
    server.routes = {"/home": reply({"access_token": grant, "token_type": "N_A"})}
    first = TokenExchange(a_jwt, token_url=f"{server.url}/home", dpop=dpop)
    assert MachineTokenAuth(trade(first, token_url=server.url)).token() == "opaque"
    assert forms_sent(server)[1][FIELD[trade]] == grant
    for source in (first, lambda: first()):
        with pytest.raises(TokenRequestError, match="token_type is N_A"):
            httpx.get(f"{server.url}/service", auth=MachineTokenAuth(source))
    assert "/service" not in [each.path for each in server.requests]
    with pytest.raises(TypeError, match="N_A"):
        copy.copy(first())


def test_exchange_may_name_several_audiences(server):
    TokenExchange(a_jwt, token_url=server.url, audience=["jobs", "billing"])()
    assert parse_qs(server.requests[0].body.decode())["audience"] == ["jobs", "billing"]
    with pytest.raises(ConfigurationError, match="audience is empty"):
        TokenExchange(a_jwt, token_url=server.url, audience=[])
    with pytest.raises(ConfigurationError, match="may not set 'audience'"):
        TokenExchange(a_jwt, token_url=server.url, audience="a", extra_fields={"audience": "b"})


@pytest.mark.parametrize(
    ("kind", "assertion"),
    [(None, "a.b.c"), ("jwt-spiffe", "a.b.c"), ("saml2-bearer", "PHNhbWw-")],
)
def test_client_assertion_needs_no_client_id_and_may_have_another_type(
    server, any_source, kind, assertion
):
    prefix = "urn:ietf:params:oauth:client-assertion-type:"
    any_source(
        client_id=None,
        client_assertion=lambda: assertion,
        client_assertion_type=kind and prefix + kind,
        token_url=server.url,
    )()
    (form,) = forms_sent(server)
    assert {name: form[name] for name in form if name.startswith("client_")} == {
        "client_assertion": assertion,
        "client_assertion_type": prefix + (kind or "jwt-bearer"),
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"client_id": None, "client_secret": "s"}, "client_id must be given with client_secret"),
        ({"client_id": None, "private_key": PRIVATE_KEY}, "must be given with private_key"),
        ({"client_id": "", "client_assertion": a_jwt}, "client_id must be a non-empty"),
        ({"client_secret": "", "client_assertion": a_jwt}, "not an empty string"),
        ({"client_secret": async_function}, "client_secret must be a plain"),
        ({"client_secret": "s", "client_assertion_type": "urn:a"}, "only be used with client_ass"),
        ({"client_assertion": a_jwt, "client_assertion_type": "jwt-spiffe"}, "must be a URI"),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_unusable_way_to_authenticate_is_named(any_source, options, message):
    with pytest.raises(ConfigurationError, match=message):
        any_source(issuer=ISSUER, **options)


@pytest.mark.parametrize("function", ["a.b.hunter2", None, async_function])
def test_first_argument_must_be_a_plain_function(trade, function):
    with pytest.raises(ConfigurationError, match=f"^{FIELD[trade]} must be a plain") as caught:
        trade(function, issuer=ISSUER)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"issuer": None}, "give issuer or token_url"),
        ({"client_id": ""}, "client_id must be"),
        ({"client_secret": "s"}, "client_id must be"),
        ({"client_id": "a", "client_secret": "s", "private_key": PRIVATE_KEY}, "exactly one of"),
        ({"client_id": "a", "auth_method": "client_secret_post"}, "auth_method must be"),
        ({"client_id": "a", "auth_method": "private_key_jwt"}, "auth_method must be"),
        ({"key_id": "k"}, "key_id can only"),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_incomplete_options_are_refused(trade, options, message):
    with pytest.raises(ConfigurationError, match=message):
        trade(a_jwt, **{"issuer": ISSUER} | options)


def test_extra_fields_are_sent_as_they_were_given(server, any_source):
    fields = {"organization": "org_1&a=b"}
    source = any_source(client_secret="s", token_url=server.url, extra_fields=fields)
    fields["organization"] = "changed later"
    source()
    assert forms_sent(server)[0]["organization"] == "org_1&a=b"


def test_extra_fields_replace_none_of_ours(server, any_source):
    options = {"token_url": server.url, "scope": "a", "audience": "b", "resource": "https://c"}
    any_source(private_key=PRIVATE_KEY, **options)()
    any_source(client_secret="s", auth_method="client_secret_post", **options)()
    for name in itertools.chain(*forms_sent(server)):
        with pytest.raises(ConfigurationError, match=f"may not set '{name}'"):
            any_source(client_secret="s", extra_fields={name: "x"}, **options)


@pytest.mark.parametrize("fields", ["a=b", [("a", "b")], {"a": 1}, {"a": None}, {1: "b"}])
def test_extra_fields_must_be_a_dict_of_strings(any_source, fields):
    with pytest.raises(ConfigurationError, match="extra_fields"):
        any_source(client_secret="s", issuer=ISSUER, extra_fields=fields)


@pytest.mark.parametrize("typ", [None, "client-authentication+jwt"])
def test_assertion_names_the_issuer_and_goes_to_the_token_url(server, any_source, typ):
    any_source(
        private_key=PRIVATE_KEY, issuer=ISSUER, token_url=f"{server.url}/t", assertion_typ=typ
    )()
    assert [each.path for each in server.requests] == ["/t"]
    assertion = forms_sent(server)[0]["client_assertion"]
    assert jwt.decode(assertion, Signer().pem(), ["RS256"], audience=ISSUER)["aud"] == ISSUER
    assert jwt.get_unverified_header(assertion)["typ"] == (typ or "JWT")


@pytest.mark.parametrize(
    "options",
    [
        {"client_secret": "s", "assertion_typ": "JWT"},
        {"client_assertion": a_jwt, "assertion_typ": "JWT"},
        {"private_key": PRIVATE_KEY, "assertion_typ": ""},
    ],
    ids=["secret", "supplied", "empty"],
)
def test_assertion_typ_that_would_have_no_effect_is_refused(any_source, options):
    with pytest.raises(ConfigurationError, match="assertion_typ"):
        any_source(issuer=ISSUER, **options)
