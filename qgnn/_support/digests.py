"""Short hashes. Checkpoints store them, so they must never change."""

import hashlib


def short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
