"""Test tokens, signed by PyJWT so that our issuer and our verifier cannot share a mistake."""

import base64
import functools
import json
import time

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from machine_auth import AuthError, StaticKeys, Verifier

ISSUER = "https://issuer.test"
ABSENT = object()
LATER = 4_000_000_000
CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


@functools.cache
def private_key(kind, name):
    if kind in CURVES:
        return ec.generate_private_key(CURVES[kind]())
    if kind == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(65537, 1024 if name == "short" else 2048)


def without_absent(members):
    return {name: value for name, value in members.items() if value is not ABSENT}


class Signer:
    """One key. Signers with the same `name` and key type hold the same key."""

    def __init__(self, name="main", *, alg="RS256", kid=None, issuer=ISSUER, clock=time.time):
        self.alg, self.kid, self.issuer, self.clock = alg, kid or name, issuer, clock
        known_as = "EdDSA" if alg == "Ed25519" else alg
        self.key = private_key("RSA" if alg[1] == "S" and alg[0] in "RP" else known_as, name)
        self.algorithm = jwt.get_algorithm_by_name(known_as)

    def jwk(self, **changes):
        members = self.algorithm.to_jwk(self.key.public_key(), as_dict=True)
        return without_absent(members | {"kid": self.kid, "alg": self.alg, "use": "sig"} | changes)

    def pem(self):
        form = serialization.PublicFormat.SubjectPublicKeyInfo
        return self.key.public_key().public_bytes(serialization.Encoding.PEM, form).decode()

    def private_pem(self, form=serialization.PrivateFormat.PKCS8):
        plain = serialization.NoEncryption()
        return self.key.private_bytes(serialization.Encoding.PEM, form, plain).decode()

    def claims(self, **changes):
        now = int(self.clock())
        usual = {"iss": self.issuer, "sub": "mch_cron", "iat": now, "nbf": now - 5, "exp": now + 60}
        return without_absent(usual | {"jti": "token-1"} | changes)

    def header(self, **changes):
        return without_absent({"alg": self.alg, "typ": "JWT", "kid": self.kid} | changes)

    def token(self, header=None, **claims):
        return self.sign(self.header(**header or {}), self.claims(**claims))

    def sign(self, header, payload):
        """Sign anything at all: bytes as they are, other values as JSON."""
        parts = (p if isinstance(p, bytes) else json.dumps(p).encode() for p in (header, payload))
        signed = ".".join(map(b64, parts))
        return f"{signed}.{b64(self.algorithm.sign(signed.encode(), self.key))}"

    def bearer(self, **claims):
        return {"Authorization": f"Bearer {self.token(**claims)}"}

    def verifier(self, **options):
        if "jwks_url" not in options:
            options.setdefault("keys", StaticKeys(self.jwk()))
        return Verifier(self.issuer, **{"clock": self.clock} | options)


def outcome(verifier, token):
    """Return "ok" or the error code."""
    try:
        verifier.verify(token)
    except AuthError as error:
        return error.code
    return "ok"


async def aoutcome(verifier, token):
    try:
        await verifier.averify(token)
    except AuthError as error:
        return error.code
    return "ok"


def refusal(verifier, token):
    try:
        verifier.verify(token)
    except AuthError as error:
        return error
    raise AssertionError("the token was accepted")
