"""vLLM's keyed uniforms, from Philox4x32-10 (Salmon et al. 2011).

Words have 32 bits and are held in int64, so the same code runs on numpy arrays and on torch tensors. A
product may wrap into the sign bit, but its 64 bits are still the right ones.
"""

from typing import Any

import numpy as np

from wmcore.randomness import Ints

MASK = 0xFFFFFFFF
_CONTEXT_TAG, _TOKEN_TAG = 0x574D4358, 0x574D544B


def philox(a: Any, b: Any, c: Any, d: Any, low: Any, high: Any) -> tuple[Any, Any, Any, Any]:
    """Four random words, from a counter of four words and a key of two."""
    for _ in range(10):
        left, right = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (right >> 32 ^ b ^ low) & MASK, right & MASK, (left >> 32 ^ d ^ high) & MASK, left & MASK
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return a, b, c, d


def context_words(keys: list[int], contexts: Ints) -> Ints:
    """[5, rows]: what a token's uniform takes from a row's key and context. One key may serve all rows."""
    low, high = np.array([(key & MASK, key >> 32) for key in keys], np.int64).T
    rows, width = contexts.shape
    state = tuple(np.full(rows, word, np.int64) for word in (_CONTEXT_TAG, width, 0, 0))
    for offset in range(0, width, 4):
        lanes = [contexts[:, offset + i] & MASK if offset + i < width else MASK - i for i in range(4)]
        a, b, c, d = (word ^ lane for word, lane in zip(state, lanes, strict=True))
        state = philox(a, b, c, d, low ^ offset, high)
    return np.stack([*state[:3], low ^ state[3], np.broadcast_to(high ^ _TOKEN_TAG, rows)])


def block_levels(context: Any, blocks: Any) -> list[Any]:
    """For tokens 4·block to 4·block + 3: the level, from 1 to 2**24. The uniform is level/(2**24 + 1)."""
    return [(word >> 8) + 1 for word in philox(blocks, *context)]


def token_levels(context: Any, tokens: Any) -> Any:
    return sum(level * (tokens & 3 == lane) for lane, level in enumerate(block_levels(context, tokens >> 2)))
