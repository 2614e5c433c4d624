"""What a registry does to a machine's token, and how it is configured."""

import copy
import pickle

import pytest
from django.test import override_settings

from machine_auth import (
    ConfigurationError,
    ForbiddenError,
    MachineRegistry,
    MultiIssuerVerifier,
    Tenants,
    Verifier,
)
from machine_auth.asgi import MachineAuthMiddleware
from machine_auth.django import get_verifier
from machine_auth.revocation import MemoryRevocations
from tests.support.opaque import KINDS, OpaqueIssuer
from tests.support.presets import PRESETS
from tests.support.registries import KEY, Table, keys, usual_document, usual_machines, write_list
from tests.support.tokens import ABSENT, ISSUER, Signer, outcome, refusal

REGISTRY = MachineRegistry(usual_document, claims="org")  # for Django's dotted path


def test_machine_that_is_not_listed_is_forbidden(verifier, signer):
    error = refusal(verifier, signer.token(sub="mch_other"))
    assert isinstance(error, ForbiddenError)
    assert (error.code, error.hint) == ("machine_not_allowed", "'mch_other' is not in the registry")
    assert verifier.stats().cached_tokens == 0


@pytest.mark.parametrize(
    ("options", "held"), [({}, {"read"}), ({"permissions_claim": None}, {"read", "write"})]
)
def test_permissions_work_as_grants_do(table, signer, options, held):
    token = signer.token(permissions=["read", "admin"])
    with_grants = signer.verifier(grants={"mch_cron": ["read", "write"]}, **options)
    with_registry = signer.verifier(registry=table.registry(), **options)
    assert with_registry.verify(token).permissions == with_grants.verify(token).permissions == held


def test_owned_claims_come_from_the_entry_and_never_from_the_token(table, signer):
    table.machines["mch_plain"], seen = {}, []
    verifier = signer.verifier(registry=table.registry(), check=lambda it: not seen.append(it))
    for sub in ("mch_cron", "mch_plain", "mch_other"):
        outcome(verifier, signer.token(sub=sub, org="mine", region="eu"))
    own = {"region": "eu"}
    assert [identity.claims for identity in seen] == [own | {"org": "acme"}, own, own]


def test_owned_claim_that_a_token_has_twice_is_removed(table, signer):
    table.machines["mch_cron"] = {}
    payload = '{"org": 1, "iss": "%s", "sub": "mch_cron", "exp": 4e9, "\\u006frg": 2}'
    token = signer.sign(signer.header(), (payload % ISSUER).encode())
    assert signer.verifier(registry=table.registry()).verify(token).claims == {}


def test_every_other_refusal_comes_before_that_of_an_unlisted_machine(table, signer):
    store = MemoryRevocations()
    store.revoke_machine("mch_revoked")
    verifier = signer.verifier(
        registry=table.registry(),
        revocations=store,
        subject_prefixes=None,
        check=lambda identity: identity.claims["kind"] == "machine",
    )
    tokens = {
        "expired": signer.token(sub="mch_other", exp=1),
        "revoked": signer.token(sub="mch_revoked"),
        "not_a_machine": signer.token(sub="user_ann", kind="person"),
        "machine_not_allowed": signer.token(sub="mch_other", kind="machine"),
    }
    assert [outcome(verifier, token) for token in tokens.values()] == list(tokens)
    assert refusal(verifier, tokens["not_a_machine"]).hint.endswith("not in the registry")
    assert outcome(verifier, signer.token(sub="mch_other")) == "machine_not_allowed"
    with pytest.raises(KeyError):
        verifier.verify(signer.token())


def test_token_that_is_refused_anyway_needs_no_list(table, verifier, signer):
    table.go_down()
    tokens = {
        "not_a_machine": signer.token(sub="user_ann"),
        "bad_signature": Signer("stranger", kid="main").token(),
        "wrong_issuer": signer.token(iss="https://other.test"),
    }
    assert [outcome(verifier, token) for token in tokens.values()] == list(tokens)


def test_name_is_shown_beside_the_id_as_text(table, signer):
    table.machines["mch_cron"]["name"] = "a\nb\x1b[2J"
    verifier = signer.verifier(registry=table.registry(), check=lambda _: False)
    hint = refusal(verifier, signer.token()).hint
    assert hint == r"check returned False for 'mch_cron' ('a\nb\x1b[2J')"
    assert repr(signer.verifier(registry=table.registry()).verify(signer.token())).isprintable()


def test_without_a_registry_the_name_is_the_id(signer):
    identity = signer.verifier().verify(signer.token())
    assert (identity.name, identity.credential) == ("mch_cron", "token")


@pytest.mark.parametrize("change", [{"name": "other"}, {"claims": {"org": "bolt"}}])
def test_entry_is_part_of_an_identitys_equality_and_pickle(table, verifier, signer, change):
    before = verifier.verify(signer.token())
    table.machines["mch_cron"] |= change
    table.latest.refresh()
    after = verifier.verify(signer.token())
    assert before != after
    for identity in (before, after, verifier.verify(KEY)):
        loaded = pickle.loads(pickle.dumps(identity))
        assert loaded == identity == copy.deepcopy(identity)
        assert (loaded.name, loaded.credential) == (identity.name, identity.credential)
        assert loaded.to_dict() == identity.to_dict()


def test_machine_that_subject_fallback_names_is_looked_up(table, signer):
    verifier = signer.verifier(registry=table.registry(), subject_fallback="client_id")
    assert verifier.verify(signer.token(sub=ABSENT, client_id="mch_cron")).name == "nightly"


@pytest.mark.parametrize("preset", PRESETS, ids=lambda preset: preset.name)
def test_every_preset_takes_a_registry(preset):
    table = Table({"legacy": {"permissions": ["all"], "api_keys": keys(KEY)}})
    # These mark a machine at some provider, whose test must still see them.
    registry = table.registry(claims=["cid", "oid", "token_use", "client_id", "repository_id"])
    verifier = preset.verifier(registry=registry)
    assert outcome(verifier, preset.token()) == "machine_not_allowed"
    table.machines[preset.machine["sub"]] = {"permissions": ["jobs:read"]}
    registry.refresh()
    assert verifier.verify(preset.token()).permissions == {"jobs:read"}
    assert {outcome(verifier, preset.token(**each)) for each in preset.people} <= {"not_a_machine"}
    assert verifier.verify(KEY).permissions == {"all"}


@pytest.mark.parametrize("kind", KINDS)
def test_opaque_token_goes_by_the_list_without_another_call(table, clock, kind):
    with OpaqueIssuer(kind, clock) as issuer:
        verifier, token = issuer.verifier(registry=table.registry()), issuer.mint()
        identity = verifier.verify(token)
        assert (identity.name, identity.permissions) == ("nightly", {"read"})
        assert identity.claims["org"] == "acme"
        del table.machines["mch_cron"]
        table.latest.refresh()
        assert (outcome(verifier, token), issuer.asked) == ("machine_not_allowed", [token])


@pytest.mark.parametrize(
    ("claims", "options", "cause"),
    [
        ((), {"grants": {}}, "grants and registry are both set"),
        ("sub", {}, "'sub', which verification reads"),
        ("cnf", {}, "'cnf', which verification reads"),
        ("permissions", {}, "'permissions', the permissions_claim"),
        ("realm", {"permissions_claim": ("realm", "roles")}, "'realm', the permissions_claim"),
        ("azp", {"subject_fallback": "azp"}, "'azp', the subject_fallback"),
    ],
)
def test_conflicting_options_stop_the_start(table, signer, claims, options, cause):
    with pytest.raises(ConfigurationError, match=cause):
        signer.verifier(registry=table.registry(claims=claims), **options)


async def load_later():
    return {}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: MachineRegistry({"machines": {}}), "path of a TOML file, or a function"),
        (lambda: MachineRegistry(load_later), "not an async one"),
        (lambda: MachineRegistry("a\0b"), "not a valid path"),
        (lambda: MachineRegistry(dict, ttl=0), "ttl must be"),
        (lambda: Verifier(ISSUER, registry="machines.toml"), "must be MachineRegistry"),
    ],
)
def test_bad_option_is_named(make, cause):
    with pytest.raises(ConfigurationError, match=cause):
        make()


def test_registry_belongs_to_one_issuer(table):
    registry = table.registry()
    with pytest.raises(ConfigurationError, match="max_token_size"):
        Verifier("https://typo.test", registry=registry, max_token_size=0)
    for _ in range(2):
        Verifier(ISSUER, registry=registry)
    with pytest.raises(ConfigurationError, match="give each issuer its own"):
        Verifier("https://other.test", registry=registry)


@pytest.mark.parametrize("value", [REGISTRY, f"{__name__}.REGISTRY"])
def test_djangos_setting_is_the_object_or_its_dotted_path(value):
    with override_settings(MACHINE_AUTH={"ISSUER": ISSUER, "REGISTRY": value}):
        assert get_verifier().verify(KEY).machine_id == "legacy"


def test_djangos_setting_is_not_a_files_path():
    with (
        override_settings(MACHINE_AUTH={"ISSUER": ISSUER, "REGISTRY": "no_such_list.toml"}),
        pytest.raises(ConfigurationError, match="for a file, write MachineRegistry"),
    ):
        get_verifier()


class TestEnvironment:
    @pytest.fixture(autouse=True)
    def _variables(self, monkeypatch, tmp_path):
        monkeypatch.setattr("machine_auth._environment._accounted_for", set())
        monkeypatch.setenv("MACHINE_AUTH_ISSUER", ISSUER)
        monkeypatch.setenv("CLERK_JWT_KEY", Signer().pem())
        path = write_list(tmp_path / "machines.toml", usual_machines())
        monkeypatch.setenv("MACHINE_AUTH_REGISTRY", f'"{path}"')
        monkeypatch.setenv("MACHINE_AUTH_REGISTRY_CLAIMS", "org, tier")
        monkeypatch.setenv("MACHINE_AUTH_PERMISSIONS_CLAIM", "none")

    def test_variables_give_the_registry(self, caplog):
        identity = Verifier.from_env().verify(Signer().token(tier=1))
        assert (identity.permissions, identity.claims) == ({"read", "write"}, {"org": "acme"})
        assert caplog.records == []

    def test_variable_serves_only_the_issuer_that_the_environment_names(self):
        assert Verifier.from_env(issuer=ISSUER).verify(Signer().token()).claims == {"org": "acme"}
        with pytest.raises(ConfigurationError, match="REGISTRY is one issuer's list"):
            Verifier.from_env(issuer="https://partner.test")

    def test_variable_serves_only_one_of_the_issuers_in_code(self, monkeypatch):
        monkeypatch.delenv("MACHINE_AUTH_ISSUER")
        partner = Signer(issuer="https://partner.test")
        ours, theirs = Verifier.from_env(issuer=ISSUER), Verifier.from_env(issuer=partner.issuer)
        with pytest.raises(ConfigurationError, match="REGISTRY is one issuer's list"):
            MultiIssuerVerifier(ours, theirs)
        MultiIssuerVerifier(ours, Verifier.from_env(issuer=partner.issuer, registry=None))
        tenants = Tenants(lambda: {partner.issuer: None}, lambda *_: theirs)
        error = refusal(MultiIssuerVerifier(ours, tenants=tenants), partner.token())
        assert (error.status, "is one issuer's list" in error.hint) == (503, True)

    def test_claims_without_a_registry_stop_the_start(self, monkeypatch):
        monkeypatch.delenv("MACHINE_AUTH_REGISTRY")
        with pytest.raises(ConfigurationError, match="but MACHINE_AUTH_REGISTRY is not"):
            Verifier.from_env()

    @pytest.mark.parametrize("value", ["org tier", "org;tier", '["org", "tier"]'])
    def test_claims_with_another_separator_stop_the_start(self, monkeypatch, value):
        monkeypatch.setenv("MACHINE_AUTH_REGISTRY_CLAIMS", value)
        with pytest.raises(ConfigurationError, match="CLAIMS must be names with commas"):
            Verifier.from_env()

    @pytest.mark.parametrize(("owned", "warnings"), [(["org"], 1), (["org", "tier"], 0)])
    def test_claims_that_a_registry_in_code_lacks_draw_a_warning(
        self, monkeypatch, caplog, owned, warnings
    ):
        monkeypatch.delenv("MACHINE_AUTH_REGISTRY")
        Verifier.from_env(registry=Table({}).registry(claims=owned))
        assert caplog.text.count("does not own those claims") == warnings

    def test_bad_file_names_the_variable(self, monkeypatch):
        monkeypatch.delenv("MACHINE_AUTH_REGISTRY_CLAIMS")
        with pytest.raises(ConfigurationError, match=r"^MACHINE_AUTH_REGISTRY: .*claim 'org'"):
            Verifier.from_env()

    def test_verifier_that_ignores_them_draws_a_warning_for_each(self, caplog):
        MachineAuthMiddleware(None, Signer().verifier())
        named = {
            record.args[0].strip("'").removeprefix("MACHINE_AUTH_") for record in caplog.records
        }
        assert named == {"REGISTRY", "REGISTRY_CLAIMS", "PERMISSIONS_CLAIM"}
