"""What a rule's `path_claims` cost a request, and that neither rules nor values add to it."""

import functools

from machine_auth import MachineRegistry, Rule
from machine_auth.asgi import MachineAuthMiddleware
from tests.bench.measuring import SIGNER, Rounds, usual_token
from tests.bench.per_call import ROUNDS, asgi_case, bare_check

MANY = 10_000
ORG = f"org-{MANY - 1}"


def confined_request(jwks_url, figures):
    """Each request goes through the ASGI middleware to an app that does nothing."""
    token, all_orgs = usual_token(), [f"org-{n}" for n in range(MANY)]

    def case(rules, orgs=ORG):
        entry = {"permissions": ["jobs:read"], "claims": {"org_id": orgs}}
        listed = {"machines": {"mch_cron": entry}}
        registry = MachineRegistry(lambda: listed, claims=["org_id"], ttl=3600)
        verifier = SIGNER.verifier(jwks_url=jwks_url, registry=registry)
        verifier.verify(token)
        wrap = functools.partial(MachineAuthMiddleware, verifier=verifier, rules=rules)
        return asgi_case(wrap, token, f"/orgs/{ORG}/invoices/42")

    def confining(source, path="/orgs/{org}/*"):
        return Rule(path, path_claims={"org": source}, exempt_permission="orgs:all")

    def answering(values):
        return [confining(lambda machine: values)]

    by_claim = [confining("org_id")]
    others = [confining("org_id", f"/orgs/{{org}}/area-{n}/*") for n in range(MANY // 2)]
    others += [confining("org_id", f"/area-{n}/{{org}}/*") for n in range(MANY // 2)]
    cases = {
        "bare": bare_check(token),
        "plain": case([Rule("/orgs/*", permissions="jobs:read")]),
        "claim": case(by_claim),
        "function": case(answering(ORG)),
        "few rules": case([*by_claim, others[0], others[-1]]),
        "many rules": case([*by_claim, *others]),
        "many values": case(by_claim, all_orgs),
        "large set": case(answering(set(all_orgs))),
    }
    run = Rounds(cases, ROUNDS)
    figures.duration("request under a plain rule", run, "plain")
    for name in ("claim", "function"):
        figures.cost(f"request confined by a {name} / under a plain rule", run.ratio(name, "plain"))
    figures.cost(f"confined request, {MANY:,} rules / 3", run.ratio("many rules", "few rules"))
    figures.cost(f"confined request, {MANY:,} values / one", run.ratio("many values", "claim"))
    figures.cost(f"function's set of {MANY:,} values / one", run.ratio("large set", "function"))
    long_list = case(answering(all_orgs))  # It is read through, so one round takes seconds.
    figures.report(f"function's list of {MANY:,} values, in µs", long_list() * 1e6)
