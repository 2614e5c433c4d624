"""Each claim rule, on both sides of its boundary."""

import json

import pytest

from tests.support.clocks import Clock
from tests.support.tokens import ABSENT, outcome, refusal

NOW = Clock().now
BAD_TIMES = [True, "1800000060", None, [NOW], 10**400, 253_402_300_800, -62_135_596_801]
BAD_TIMES += [float("inf"), float("nan")]


@pytest.mark.parametrize(
    "claims",
    [
        {"exp": ABSENT},
        {"sub": ABSENT},
        *({name: value} for name in ("exp", "nbf", "iat") for value in BAD_TIMES),
        *({name: value} for name in ("sub", "jti") for value in (7, None, ["mch_cron"])),
        *(
            {name: value}
            for name in ("aud", "permissions")
            for value in (0, False, {}, ["a", 1], [None])
        ),
        {"cnf": {"jkt": "thumbprint"}},
        {"cnf": None},
        {"ratio": float("nan")},
    ],
    ids=lambda claims: next(iter(claims)),
)
def test_missing_or_mistyped_claim_is_invalid(signer, claims):
    assert (
        outcome(signer.verifier(verify_audience=False), signer.token(**claims)) == "invalid_claim"
    )


def test_number_that_overflows_a_float_is_invalid(signer):
    payload = json.dumps(signer.claims(exp=123)).replace("123", "1e999").encode()
    assert outcome(signer.verifier(), signer.sign(signer.header(), payload)) == "invalid_claim"


def test_times_at_the_ends_of_the_calendar_become_datetimes(signer):
    identity = signer.verifier().verify(signer.token(exp=253_402_300_799, nbf=-62_135_596_800))
    assert (identity.not_before.year, identity.expires_at.year) == (1, 9999)


@pytest.mark.parametrize(
    ("options", "claims", "expected"),
    [
        ({}, {"exp": NOW - 4.999}, "ok"),
        ({}, {"exp": NOW - 5}, "expired"),
        ({"leeway": 0}, {"exp": NOW + 0.001}, "ok"),
        ({"leeway": 0}, {"exp": NOW}, "expired"),
        ({}, {"nbf": NOW + 5}, "ok"),
        ({}, {"nbf": NOW + 5.001}, "not_yet_valid"),
        ({}, {"nbf": NOW, "iat": NOW + 50}, "ok"),
        ({}, {"nbf": ABSENT, "iat": NOW + 5}, "ok"),
        ({}, {"nbf": ABSENT, "iat": NOW + 6}, "not_yet_valid"),
        ({}, {"nbf": ABSENT, "iat": ABSENT, "jti": ABSENT}, "ok"),
        ({"max_lifetime": 60}, {"iat": NOW - 30, "exp": NOW + 30}, "ok"),
        ({"max_lifetime": 60}, {"iat": NOW - 31, "exp": NOW + 30}, "lifetime_too_long"),
        ({"max_lifetime": 60}, {"iat": ABSENT, "exp": NOW + 60}, "ok"),
        ({"max_lifetime": 60}, {"iat": ABSENT, "exp": NOW + 61}, "lifetime_too_long"),
        ({"max_lifetime": 60}, {"iat": NOW + 300, "exp": NOW + 360}, "ok"),
        ({"max_lifetime": 60}, {"iat": NOW + 301, "exp": NOW + 361}, "lifetime_too_long"),
        ({"clock": lambda: float("nan")}, {}, "expired"),
    ],
)
def test_time_rules(signer, options, claims, expected):
    assert outcome(signer.verifier(**options), signer.token(**claims)) == expected


def test_time_hints_say_how_far_off(signer):
    assert "expired 42 s ago" in refusal(signer.verifier(), signer.token(exp=NOW - 42)).hint
    assert "in 30 s" in refusal(signer.verifier(), signer.token(nbf=NOW + 30)).hint


@pytest.mark.parametrize(
    ("audience", "aud", "expected"),
    [
        ("api", "api", "ok"),
        ("api", ["web", "api"], "ok"),
        (["web", "api"], "api", "ok"),
        *(
            ("api", aud, "wrong_audience")
            for aud in ("a", "ap", "apis", "API", "api web", [], ABSENT)
        ),
        *((None, aud, "ok") for aud in (ABSENT, [], "")),
        *((None, aud, "wrong_audience") for aud in ("api", ["api"], [""])),
    ],
)
def test_audience_rule(signer, audience, aud, expected):
    token = signer.token(aud=aud)
    assert outcome(signer.verifier(audience=audience), token) == expected
    assert outcome(signer.verifier(audience=audience, verify_audience=False), token) == "ok"


def test_unexpected_audience_hint_names_the_option(signer):
    assert "audience option" in refusal(signer.verifier(), signer.token(aud="api")).hint


@pytest.mark.parametrize("sub", ["mch_a", "mch_2xhFjEI5X2qWRvtV13BzSj8H6Dk", "mch_" + "a" * 92])
def test_machine_subject_passes(signer, sub):
    assert signer.verifier().verify(signer.token(sub=sub)).machine_id == sub


@pytest.mark.parametrize(
    "sub",
    ["", "mch_", "user_1", "MCH_a", "xmch_a", "mch_a-b", "mch_a\n", "mch_é", "mch_" + "a" * 93],
)
def test_other_subject_is_not_a_machine(signer, sub):
    assert outcome(signer.verifier(), signer.token(sub=sub)) == "not_a_machine"


@pytest.mark.parametrize(
    ("prefixes", "sub", "expected"),
    [
        ("svc:", "svc:any text", "ok"),
        ("svc:", "svc:\n", "ok"),
        ("svc.", "svcx1", "not_a_machine"),
        ("svc:", "svc:", "not_a_machine"),
        ("svc:", "sam", "not_a_machine"),
        ("svc:", "mch_cron", "not_a_machine"),
        (["svc:", "mch_"], "mch_cron", "ok"),
        (None, "anyone", "ok"),
        (None, "", "not_a_machine"),
        (None, "mch_a-b", "not_a_machine"),
    ],
)
def test_subject_prefixes(signer, prefixes, sub, expected):
    verifier = signer.verifier(subject_prefixes=prefixes, check=lambda _: True)
    assert outcome(verifier, signer.token(sub=sub)) == expected


@pytest.mark.parametrize(
    ("cat", "expected"),
    [
        ("cl_B7d4PD333AAA", "ok"),
        *((cat, "not_a_machine") for cat in ("cl_B7d4PD111AAA", "cl_B7d4PD222AAA", None, "", [])),
    ],
)
def test_clerk_category_binds_only_clerk_subjects(signer, cat, expected):
    verifier = signer.verifier(subject_prefixes=["mch_", "svc:"])
    assert outcome(verifier, signer.token({"cat": cat})) == expected
    assert outcome(verifier, signer.token({"cat": cat}, sub="svc:a")) == "ok"


async def always(identity):
    return True


@pytest.mark.parametrize(
    "check", [lambda _: False, lambda _: 1, lambda _: None, lambda i: always(i)]
)
def test_only_true_passes_the_check(signer, check):
    assert outcome(signer.verifier(check=check), signer.token()) == "not_a_machine"


def test_check_runs_once_for_every_request_cached_or_not(signer):
    answers = iter([True, False, True])
    verifier, token = signer.verifier(check=lambda _: next(answers)), signer.token()
    assert [outcome(verifier, token) for _ in range(3)] == ["ok", "not_a_machine", "ok"]


def test_exception_in_check_propagates(signer):
    with pytest.raises(KeyError):
        signer.verifier(check=lambda identity: identity.claims["absent"]).verify(signer.token())


@pytest.mark.parametrize(
    ("options", "claims", "held"),
    [
        ({}, {}, set()),
        ({}, {"permissions": ["a", "b c"]}, {"a", "b c"}),
        ({}, {"permissions": " a  b\tc "}, {"a", "b\tc"}),
        ({}, {"scopes": "mch_api"}, set()),
        ({"permissions_claim": "scope"}, {"scope": "a", "permissions": ["b"]}, {"a"}),
        ({"permissions_claim": "x.y"}, {"x.y": "a", "x": {"y": "b"}}, {"a"}),
        ({"permissions_claim": ("x", "y")}, {"x": {"y": ["a"]}}, {"a"}),
        ({"permissions_claim": ("x", "y")}, {"x": {}}, set()),
        ({"permissions_claim": None}, {"permissions": 7}, set()),
        ({"grants": {"mch_cron": ["a", "b"]}}, {"permissions": ["b", "admin"]}, {"b"}),
        ({"grants": {"mch_cron": "ab"}}, {"permissions": ["a", "ab"]}, {"ab"}),
        ({"grants": {"mch_cron": ["*"]}}, {"permissions": ["a"]}, set()),
        ({"grants": {"mch_cron": []}}, {"permissions": ["a"]}, set()),
        ({"grants": {"mch_other": ["a"]}}, {"permissions": ["a"]}, set()),
        ({"grants": {}}, {"permissions": ["a"]}, set()),
        ({"grants": {"mch_cron": ["a"]}, "permissions_claim": None}, {"permissions": ["b"]}, {"a"}),
    ],
)
def test_permissions_held(signer, options, claims, held):
    assert signer.verifier(**options).verify(signer.token(**claims)).permissions == held


def test_nested_permissions_claim_must_lie_in_an_object(signer):
    verifier = signer.verifier(permissions_claim=("x", "y"))
    assert outcome(verifier, signer.token(x=["y"])) == "invalid_claim"
