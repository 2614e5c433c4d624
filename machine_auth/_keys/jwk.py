"""Key sets, imported key by key, so that one bad entry cannot take the rest down."""

import json
import logging
import re
from collections.abc import Mapping
from typing import Any

from joserfc.errors import JoseError
from joserfc.jwk import JWKRegistry
from joserfc.util import urlsafe_b64encode

from machine_auth._common.pasted import json_fault
from machine_auth._common.text import decoded, quoted, unwrapped
from machine_auth._keys.key_set import KEY_KINDS, KeySet, PublicKey, canonical
from machine_auth._keys.pem import (
    PRIVATE_KEY,
    UnusableKeyError,
    from_base64,
    jwk_from_der,
    key_text,
)

logger = logging.getLogger("machine_auth")

_FENCE = re.compile(r"[\s\ufeff]*+(?:`{3,}|~{3,})[ \w]*+\s*+\{")
_MAX_KEYS = 1000
_MIN_RSA_BITS = 2048
_PUBLIC_MEMBERS = {"RSA": ("n", "e"), "EC": ("x", "y"), "OKP": ("x",)}
_PRIVATE_MEMBERS = ("d", "p", "q", "dp", "dq", "qi")


def document_or_pem(source: object) -> Mapping[str, Any] | str:
    """Read a key as a user gives it, public or private. Return its JSON object, or else its PEM."""
    if isinstance(source, Mapping):
        return source
    if not isinstance(source, str | bytes):
        raise UnusableKeyError(f"it is a {type(source).__name__}, not a str, bytes or dict")
    text = key_text(source)
    # JSON may hold a PEM in a string, and the lines above a PEM may hold a brace.
    starts_as_json = unwrapped(text).startswith("{") or _FENCE.match(text)
    if starts_as_json or ("{" in text and "-----BEGIN" not in text):
        return parse_document(text)
    return text


def parse_document(source: str | bytes) -> dict[str, Any]:
    """Read a JSON object, whatever its encoding."""
    whole = decoded(source)
    text, document, problem = unwrapped(whole), None, ""
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if _FENCE.match(whole):
            problem = ", because it is in a Markdown fence: remove its first and last lines"
        elif not text:
            problem = ", because it is empty"
        else:
            in_whole = json.JSONDecodeError(error.msg, whole, whole.index(text) + error.pos)
            problem = f" ({json_fault(in_whole)})"
    except (ValueError, RecursionError):
        pass
    if not isinstance(document, dict):
        raise UnusableKeyError(f"it is not a JSON object{problem}")
    return document


def refuse_map_of_pems(document: Mapping[str, Any]) -> None:
    """Google publishes its keys in this form too, at the URL that most guides give."""
    values = document.values()
    if values and all(isinstance(each, str) and each.startswith("-----BEGIN") for each in values):
        raise UnusableKeyError(
            "it maps key ids to PEM, as Google's v1 certificates do: use the JWKS URL instead, "
            "https://www.googleapis.com/oauth2/v3/certs (for IAP, .../public_key-jwk)"
        )


def import_key_set(entries: object) -> KeySet:
    """Import the usable entries and log the rest. Raise if none is usable."""
    if not isinstance(entries, list | tuple):
        raise UnusableKeyError('it has no "keys" list')
    if len(entries) > _MAX_KEYS:
        raise UnusableKeyError(f"it holds more than {_MAX_KEYS} keys")
    keys, skipped = [], []
    for position, entry in enumerate(entries, 1):
        try:
            keys.append(import_key(entry))
        except UnusableKeyError as reason:
            kid = entry.get("kid") if isinstance(entry, dict) else None
            skipped.append(f"key {quoted(kid) if kid else position}: {reason}")
    reasons = "; ".join(skipped[:5]) + ("; and more" if len(skipped) > 5 else "")
    if not keys:
        raise UnusableKeyError(f"it holds no usable key ({reasons or 'the list is empty'})")
    if skipped:
        logger.warning("skipped %d of %d keys: %s", len(skipped), len(entries), reasons)
    return KeySet(keys)


def import_key(entry: object) -> PublicKey:
    """Import one JWK, or raise UnusableKeyError."""
    if not isinstance(entry, dict):
        raise UnusableKeyError("it is not an object")
    jwk = {name: value for name, value in entry.items() if value is not None}
    if "x5c" in jwk and "n" not in jwk and "x" not in jwk:
        chain = jwk["x5c"]
        leaf = chain[0] if isinstance(chain, list) and chain else None
        jwk = jwk_from_der(from_base64(leaf)) | jwk
    _check_purpose(jwk)
    algorithms = _algorithms_for(jwk)

    members = {name: from_base64(jwk.get(name)) for name in _PUBLIC_MEMBERS[jwk["kty"]]}
    signature_size = None
    if jwk["kty"] == "RSA":
        bits = int.from_bytes(members["n"]).bit_length()
        if bits < _MIN_RSA_BITS:
            raise UnusableKeyError(f"it is RSA with {bits} bits, under {_MIN_RSA_BITS}")
        signature_size = (bits + 7) // 8

    # Only the numbers go to joserfc, which is stricter about the rest than real issuers are.
    bare: dict[str, Any] = {name: jwk[name] for name in ("kty", "crv") if name in jwk}
    bare |= {name: urlsafe_b64encode(value).decode() for name, value in members.items()}
    try:
        material = JWKRegistry.import_key(bare)
    except (JoseError, ValueError):
        raise UnusableKeyError("its members do not form a valid key") from None
    return PublicKey(jwk.get("kid") or None, algorithms, material, signature_size)


def _check_purpose(jwk: dict[str, Any]) -> None:
    if any(name in jwk for name in _PRIVATE_MEMBERS):
        raise UnusableKeyError(PRIVATE_KEY)
    if jwk.get("use", "sig") not in ("sig", "jwt-svid"):
        raise UnusableKeyError(f"its use is {quoted(jwk['use'])}, not signing")
    operations = jwk.get("key_ops", ["verify"])
    if not isinstance(operations, list) or "verify" not in operations:
        raise UnusableKeyError("its key_ops do not include verify")
    if not isinstance(jwk.get("kid", ""), str):
        raise UnusableKeyError("its kid is not a string")


def _algorithms_for(jwk: dict[str, Any]) -> frozenset[str]:
    kind = (jwk.get("kty"), jwk.get("crv"))
    algorithms = frozenset(
        name
        for name, needed in KEY_KINDS.items()
        if needed == kind and canonical(jwk.get("alg", name)) == canonical(name)
    )
    if not algorithms:
        described = (f"{name} {quoted(jwk.get(name))}" for name in ("kty", "crv", "alg"))
        note = ": EdDSA means Ed25519 only" if jwk.get("crv") == "Ed448" else ""
        raise UnusableKeyError(f"no accepted algorithm fits its {', '.join(described)}{note}")
    return algorithms
