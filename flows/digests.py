"""Digests and seeds of plain values. Run folders depend on them, so they never change."""

import hashlib
import json
from typing import Any


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def seed_for(*parts: int | str) -> int:
    """A 64-bit seed that depends on `parts` alone."""
    return int(digest(*parts)[:16], 16)
