"""Key agreement, authenticated encryption and the generator of masks, all from `cryptography`."""

import secrets
from collections.abc import Iterable

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedmix.errors import FedmixError

KEY_BYTES, NONCE_BYTES, TAG_BYTES = 32, 12, 16
WORD_BYTES = 4  # a mask is a whole number of words


def new_secret() -> bytes:
    """From the operating system, and never from the fit's seed, which the server knows."""
    return secrets.token_bytes(KEY_BYTES)


def public_key(secret: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def agreed_keys(secret: bytes, publics: Iterable[bytes], terms: bytes = b"") -> list[bytes]:
    """With the owner of each public key, who gets the same for the same terms: X25519 and HKDF."""
    own = X25519PrivateKey.from_private_bytes(secret)
    try:
        points = [own.exchange(X25519PublicKey.from_public_bytes(public)) for public in publics]
    except ValueError:
        raise FedmixError("a public key is not valid") from None
    info = b"fedmix sum" + terms
    return [HKDF(SHA256(), KEY_BYTES, None, info).derive(point) for point in points]


def seal(key: bytes, text: bytes, sender: int, receiver: int) -> bytes:
    nonce = secrets.token_bytes(NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, text, b"%d %d" % (sender, receiver))


def unseal(key: bytes, sealed: bytes, sender: int, receiver: int) -> bytes:
    nonce, text = sealed[:NONCE_BYTES], sealed[NONCE_BYTES:]
    try:
        return AESGCM(key).decrypt(nonce, text, b"%d %d" % (sender, receiver))
    except (InvalidTag, ValueError):
        raise FedmixError("another node's shares were damaged on the way") from None


def summed_masks(seeds: Iterable[bytes], size: int) -> int:
    """Each seed's mask is so many bytes of AES-256 in counter mode, read as one integer."""
    zeros, stream = bytes(size), bytearray(size + algorithms.AES.block_size)
    words = np.frombuffer(stream, "<u4", size // WORD_BYTES)
    sums = np.zeros(len(words), "<u8")  # word by word, so that the carries are made only once
    for seed in seeds:
        Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor().update_into(zeros, stream)
        sums += words
    low, carries = (
        int.from_bytes(half.tobytes(), "little") for half in sums.view("<u4").reshape(-1, 2).T
    )
    return low + (carries << 8 * WORD_BYTES)
