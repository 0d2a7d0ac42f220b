"""Random numbers that follow from ids, and so are the same on every night and machine."""

import hashlib
from collections.abc import Iterable

import numpy as np

from replay.arrays import Floats


def uniforms_of(ids: Iterable[object], salt: object) -> Floats:
    """A number from 0 to 1 for each id. Another `salt` gives other numbers."""
    digests = (hashlib.blake2b(f"{salt} {id_}".encode(), digest_size=4).digest() for id_ in ids)
    return np.frombuffer(b"".join(digests), "<u4").astype(np.float64) / 2**32
