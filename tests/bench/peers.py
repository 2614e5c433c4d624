"""Other libraries at their best: keys loaded once, checking the signature, iss and the times."""

import contextlib

import joserfc.jwk
import joserfc.jws
import joserfc.jwt
import jwt

from tests.bench.measuring import SIGNER
from tests.support.tokens import ISSUER


def with_joserfc():
    key = joserfc.jwk.RSAKey.import_key(SIGNER.pem())
    registry = joserfc.jws.JWSRegistry(algorithms=["RS256"])
    required = {"essential": True}
    rules = joserfc.jwt.JWTClaimsRegistry(
        iss=required | {"value": ISSUER}, exp=required, sub=required
    )
    return lambda token: rules.validate(joserfc.jwt.decode(token, key, registry=registry).claims)


def with_pyjwt():
    key = SIGNER.key.public_key()
    return lambda token: jwt.decode(token, key, algorithms=["RS256"], issuer=ISSUER)


def with_python_jose():
    import jose.jwk
    import jose.jwt

    key = jose.jwk.construct(SIGNER.pem(), "RS256")
    return lambda token: jose.jwt.decode(token, key, algorithms=["RS256"], issuer=ISSUER)


def with_clerk():
    from clerk_backend_api.security import VerifyTokenOptions, verify_token

    options = VerifyTokenOptions(jwt_key=SIGNER.pem())  # it takes a key only as PEM
    return lambda token: verify_token(token, options)


def with_oxyjwt():
    import oxyjwt

    key = oxyjwt.DecodingKey.from_rsa_pem(SIGNER.pem())
    return lambda token: oxyjwt.decode(token, key, algorithms=["RS256"], issuer=ISSUER)


def with_ryjwt():
    import ryjwt

    return ryjwt.PublicKey(SIGNER.pem().encode(), algorithms=["RS256"], issuer=ISSUER).decode


def installed():
    found = {}
    for name, build in {
        "ryjwt": with_ryjwt,
        "oxyjwt": with_oxyjwt,
        "joserfc": with_joserfc,
        "python-jose": with_python_jose,
        "PyJWT": with_pyjwt,
        "clerk-backend-api": with_clerk,
    }.items():
        with contextlib.suppress(ModuleNotFoundError):
            found[name] = build()
    return found
