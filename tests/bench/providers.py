"""What a repeated token costs with each preset, against a verifier with Clerk's defaults."""

import time

from machine_auth import Verifier
from tests.bench.measuring import SIGNER, Rounds
from tests.bench.per_call import ROUNDS, bare_check, copies, timed
from tests.support.presets import PRESETS
from tests.support.tokens import Signer


def repeated_token(jwks_url, figures):
    """Both sides get the same claims, because a token's cost grows with its length."""
    cases, later = {"bare": bare_check(SIGNER.token())}, int(time.time()) + 7200
    for preset in PRESETS:
        subject = "mch_a".ljust(len(preset.machine["sub"]), "a")
        clerks_token = Signer(issuer=preset.issuer).token(
            **preset.machine | {"sub": subject, "exp": later}
        )
        clerk = Verifier(preset.issuer, jwks_url=jwks_url, verify_audience=False)
        cases[preset.name, "clerk"] = seen_before(clerk, clerks_token)
        cases[preset.name] = seen_before(preset.build(jwks_url=jwks_url), preset.token(exp=later))
    run = Rounds(cases, ROUNDS)
    for preset in PRESETS:
        ratio = run.ratio(preset.name, (preset.name, "clerk"))
        figures.cost(f"token seen before, providers.{preset.name} / Clerk's defaults", ratio)
        figures.duration(f"token seen before, providers.{preset.name}", run, preset.name)


def seen_before(verifier, token):
    verifier.verify(token)
    return timed(verifier.verify, copies(token, 5000))
