"""Shamir's secret sharing (1979): any `threshold` shares give a secret, and fewer tell nothing."""

import math
import secrets
from collections.abc import Sequence
from functools import lru_cache

PRIME = 2**256 + 297  # the first above every secret
SECRET_BYTES, SHARE_BYTES = 32, 33


def split(secret: bytes, holders: int, threshold: int) -> list[bytes]:
    """Holder i gets the value at i + 1 of a random polynomial whose value at 0 is the secret."""
    coefficients = [secrets.randbelow(PRIME) for _ in range(threshold - 1)]
    coefficients.append(int.from_bytes(secret))
    shares = []
    for x in range(1, holders + 1):
        value = 0
        for coefficient in coefficients:
            value = value * x + coefficient
        shares.append((value % PRIME).to_bytes(SHARE_BYTES))
    return shares


def combine(holders: tuple[int, ...], shares: Sequence[bytes]) -> bytes:
    terms = zip(_lagrange_weights(holders), shares, strict=True)
    value = sum(weight * int.from_bytes(share) for weight, share in terms) % PRIME
    return value.to_bytes(SHARE_BYTES)[-SECRET_BYTES:]


@lru_cache(maxsize=1)  # all the secrets of a sum come from the same holders
def _lagrange_weights(holders: tuple[int, ...]) -> list[int]:
    return [
        math.prod(other + 1 for other in holders if other != own)
        * pow(math.prod(other - own for other in holders if other != own), -1, PRIME)
        % PRIME
        for own in holders
    ]
