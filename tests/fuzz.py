"""Coverage-guided fuzzing: python -m tests.fuzz {token,pem,key_set,binding} SECONDS"""

import base64
import contextlib
import json
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["machine_auth", "joserfc"]):
    from machine_auth import AuthError, ConfigurationError, StaticKeys
    from machine_auth.binding import ClientCertificate, DPoP
    from machine_auth.wsgi import MachineAuthMiddleware
    from tests.binding.test_certificate import CNF, FORMS, OURS
    from tests.keys.test_import import PASTINGS, certificate
    from tests.support.proofs import BASE, Holder, hash_of
    from tests.support.tokens import Signer, outcome

SIGNERS = [Signer(alg=alg) for alg in ("EdDSA", "ES256", "RS256")]
VERIFIER = SIGNERS[0].verifier(verify_audience=False, max_lifetime=1e9)
TOKENS = [signer.token(exp=4e9) for signer in SIGNERS]
ISSUED = SIGNERS[0].token()
HOLDER = Holder(lambda: 0, alg="EdDSA")
BOUND, CERTIFIED = (SIGNERS[0].token(cnf=cnf, nbf=0, exp=60) for cnf in (HOLDER.cnf, CNF))
AT_TIME_0 = SIGNERS[0].verifier(clock=lambda: 0)


def binding(data):
    """As a proof, as a signed proof's header and claims, and as a proxy's certificate header."""
    statuses, bindings = [], [DPoP(BASE), ClientCertificate(header="X")]
    app = MachineAuthMiddleware(lambda *_: statuses.append("ok") or [], AT_TIME_0, binding=bindings)
    header, _, claims = data.partition(b"\n")
    signed, text = HOLDER.signer.sign(header, claims), data.decode("latin-1")
    for authorization, proof in [
        (f"DPoP {BOUND}", text),
        (f"DPoP {BOUND}", signed),
        (f"Bearer {CERTIFIED}", ""),
    ]:
        environ = {"REQUEST_METHOD": "GET", "PATH_INFO": "/whoami", "HTTP_X": text}
        app(
            environ | {"HTTP_AUTHORIZATION": authorization, "HTTP_DPOP": proof},
            lambda status, *_: statuses.append(status[:3]),
        )
    assert statuses[0] == "401"
    assert statuses[1] == "401" or json.loads(claims)["ath"] == hash_of(BOUND)
    assert statuses[2] in ("ok", "401")


def token(data):
    """As it is, and then signed, so that the rules behind the signature are reached too."""
    text = data.decode(errors="surrogateescape")
    assert outcome(VERIFIER, text) != "ok" or text == ISSUED
    header, _, payload = data.partition(b"\n")
    with contextlib.suppress(AuthError):
        identity = VERIFIER.verify(SIGNERS[0].sign(header, payload))
        json.dumps(identity.to_dict(), allow_nan=False, ensure_ascii=False).encode()


def keys(data):
    """Import, then use: a key that imports must not blow up a verification."""
    with contextlib.suppress(ConfigurationError):
        verifier = SIGNERS[0].verifier(keys=StaticKeys(data))
        for each in TOKENS:
            outcome(verifier, each)


def seeds(target):
    for signer in SIGNERS:
        if target == "token":
            claims = signer.claims(aud=["a"], permissions="a b", note={"é": [1.5, None]})
            yield f"{json.dumps(signer.header(cat='cl_B7d4PD333AAA'))}\n{json.dumps(claims)}"
            yield ISSUED
        elif target == "binding":
            header, claims, _ = HOLDER.proof(BOUND, {"jwk": signer.jwk()}).split(".")
            own = HOLDER.proof(BOUND).partition(".")[0]
            for each in (header, own):
                yield b"\n".join(base64.urlsafe_b64decode(part + "==") for part in (each, claims))
            yield from (form(OURS) for form in FORMS.values())
        elif target == "pem":
            for pem in (signer.pem(), signer.private_pem(), certificate(signer)):
                yield from (paste(pem) for paste in PASTINGS.values())
        else:
            x5c = ["".join(certificate(signer).splitlines()[1:-1])]
            yield json.dumps({"keys": [signer.jwk(), {"x5c": x5c}]})
            yield json.dumps(signer.jwk(key_ops=["verify"]))


def main(target, seconds):
    warnings.simplefilter("error")
    logging.disable()
    corpus = Path(tempfile.mkdtemp(prefix=f"machine-auth-fuzz-{target}-"))
    for number, seed in enumerate(seeds(target)):
        (corpus / str(number)).write_bytes(seed if isinstance(seed, bytes) else seed.encode())
    flags = [f"-max_total_time={seconds}", "-timeout=5", f"-artifact_prefix={corpus}/"]
    atheris.Setup(
        [sys.argv[0], str(corpus), *flags], {"token": token, "binding": binding}.get(target, keys)
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
