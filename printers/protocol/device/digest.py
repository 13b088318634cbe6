"""HTTP Digest authentication, as a client: RFC 7616."""

import hashlib
import re
import secrets
from collections.abc import Iterable
from urllib.parse import quote

Challenge = dict[str, str]

_HASHES = {"sha-512-256": "sha512_256", "sha-256": "sha256", "md5": "md5"}  # The best first.
# A scheme's name, or one of its parameters.
_ITEM = re.compile(r"""([^\s,=]++)(?:\s*+=\s*+(?:"((?:[^"\\]|\\.)*+)"?|([^\s,]*+)))?""")


def best_challenge(headers: Iterable[str]) -> Challenge | None:
    """Return the strongest supported Digest challenge in these WWW-Authenticate headers."""
    offered: list[Challenge] = []
    for header in headers:
        current: Challenge = {}
        for found in _ITEM.finditer(header):
            name, quoted, plain = found.groups()
            if quoted is not None or plain is not None:
                current[name.lower()] = plain or re.sub(r"\\(.)", r"\1", quoted or "")
            else:
                current = {}
                if name.lower() == "digest":
                    offered.append(current)
    usable = [each for each in offered if _is_usable(each)]
    return min(usable, key=lambda each: list(_HASHES).index(_hash_name(each)), default=None)


def answer(challenge: Challenge, user: str, password: str, target: str) -> str:
    """Return the Authorization header for a POST to `target`.

    Each challenge is answered only once, so the nonce count is always 1.
    """
    action = f"POST:{target}"
    client_nonce = secrets.token_hex(16)

    def hashed(*parts: str) -> str:
        return hashlib.new(_HASHES[_hash_name(challenge)], ":".join(parts).encode()).hexdigest()

    realm = challenge.get("realm", "")
    nonce = challenge["nonce"]
    secret = hashed(user, realm, password)
    if challenge.get("algorithm", "").lower().endswith("-sess"):
        secret = hashed(secret, nonce, client_nonce)
    quoted = {"realm": realm, "nonce": nonce, "uri": target}
    plain = {name: challenge[name] for name in challenge.keys() & {"algorithm"}}
    if user.isascii() and user.isprintable():
        quoted = {"username": user} | quoted
    else:
        plain["username*"] = f"UTF-8''{quote(user, safe='')}"
    if "qop" in challenge:
        plain |= {"qop": "auth", "nc": "00000001"}
        quoted["cnonce"] = client_nonce
        quoted["response"] = hashed(secret, nonce, "00000001", client_nonce, "auth", hashed(action))
    else:
        quoted["response"] = hashed(secret, nonce, hashed(action))
    if "opaque" in challenge:
        quoted["opaque"] = challenge["opaque"]
    fields = {name: '"' + re.sub(r'(["\\])', r"\\\1", text) + '"' for name, text in quoted.items()}
    return "Digest " + ", ".join(f"{name}={text}" for name, text in (fields | plain).items())


def _hash_name(challenge: Challenge) -> str:
    return challenge.get("algorithm", "md5").lower().removesuffix("-sess")


def _is_usable(challenge: Challenge) -> bool:
    # With auth-int alone the whole job would have to be hashed before its first byte is sent.
    protections = re.split(r"[\s,]+", challenge.get("qop", "auth").lower())
    is_text = all(each.isprintable() for each in challenge.values())
    return (
        "nonce" in challenge
        and _hash_name(challenge) in _HASHES
        and "auth" in protections
        and is_text
    )
