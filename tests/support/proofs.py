"""DPoP proofs and certificates, made without any of our code."""

import itertools
import json
import ssl
from hashlib import sha256

from tests.support.tokens import ABSENT, Signer, b64, without_absent

BASE = "https://jobs.example.com"
NUMBERS = itertools.count()


def hash_of(text):
    return b64(sha256(text if isinstance(text, bytes) else text.encode()).digest())


def thumbprint_of(certificate):
    return hash_of(ssl.PEM_cert_to_DER_cert(certificate.cert_chain_pems[0].bytes().decode()))


class Holder:
    """A caller with a key of its own."""

    def __init__(self, clock, name="holder", alg="ES256"):
        self.signer, self.clock = Signer(name, alg=alg), clock
        self.jwk = self.signer.jwk(kid=ABSENT, alg=ABSENT, use=ABSENT, key_ops=ABSENT)
        self.cnf = {"jkt": hash_of(json.dumps(self.jwk, sort_keys=True, separators=(",", ":")))}

    def proof(self, token, header=None, **claims):
        usual = {"jti": str(next(NUMBERS)), "htm": "GET", "htu": BASE + "/whoami"}
        usual |= {"iat": self.clock(), "ath": hash_of(token)}
        members = {"typ": "dpop+jwt", "alg": self.signer.alg, "jwk": self.jwk} | (header or {})
        return self.signer.sign(without_absent(members), without_absent(usual | claims))
