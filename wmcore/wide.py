"""Draws over a whole vocabulary on the CPU. They choose the tokens that `step.py` would.

One row at a time, so that every pass stays in the cache, and with passes whose output size depends
on the data, which would stall a GPU.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from wmcore.randomness import Floats, Ints, Words, scramble, to_uniform, token_words

Weights = NDArray[np.floating]


@lru_cache(maxsize=4)
def _vocabulary(size: int) -> Words:
    return token_words(np.arange(size))


def _ranks(keys: Words, size: int) -> Iterator[Ints]:
    """Each row's ranks in turn, in one buffer that the next row overwrites."""
    words, buffer = _vocabulary(size), np.empty(size, np.uint64)
    for key in keys:
        yield scramble(np.bitwise_xor(words, key, out=buffer))


def above(keys: Words, size: int, rank: int) -> NDArray[np.bool_]:
    result = np.empty((len(keys), size), np.bool_)
    for row, ranks in enumerate(_ranks(keys, size)):
        np.greater(ranks, rank, out=result[row])
    return result


def race(keys: Words, weights: Weights) -> Ints:
    """argmax log(u)/w, with logs taken only of the few tokens that can win."""
    columns = np.empty((len(keys), 1), np.int64)
    for row, ranks in enumerate(_ranks(keys, weights.shape[1])):
        w = weights[row]
        heaviest = w.argmax(keepdims=True)
        # To beat the heaviest token, another needs −log(u)/w below that token's, and 1 − u ≤ −log(u).
        # The slack covers rounding to float32.
        limit = float(-np.log(to_uniform(ranks[heaviest]))[0] / w[heaviest[0]])
        reach = w * np.float32(limit * 1.001 * 2.0**64)
        reach += ranks.astype(np.float32)
        able = np.append(np.flatnonzero(reach >= np.float32(0.99999 * 2.0**63)), heaviest)
        with np.errstate(divide="ignore"):
            columns[row] = able[(np.log(to_uniform(ranks[able])) / w[able]).argmax()]
    return columns


def quantile(keys: Words, probs: Weights, x: Floats) -> tuple[Ints, Floats, Floats]:
    """A histogram on the top byte of the rank finds the one bucket that has to be sorted."""
    columns, starts, ends = np.empty(x.shape, np.int64), np.empty(x.shape), np.empty(x.shape)
    shifted, cumulative = np.empty(probs.shape[1], np.uint64), np.zeros(257)
    for row, ranks in enumerate(_ranks(keys, probs.shape[1])):
        p = probs[row]
        np.right_shift(ranks.view(np.uint64), np.uint64(56), out=shifted)
        mass = np.bincount(shifted.view(np.int64), p, 256)
        # Ranks are signed: those with the top bit set come first.
        np.concatenate([mass[128:], mass[:128]]).cumsum(out=cumulative[1:])
        buckets, total = shifted.astype(np.uint8), cumulative[-1]
        for index, target in enumerate(x[row] * total):
            bucket = int(cumulative.searchsorted(target, "right")) - 1
            inside = (buckets == bucket ^ 128).nonzero()[0]
            inside = inside[p[inside] > 0]
            inside = inside[ranks[inside].argsort()]
            running = p[inside].cumsum(dtype=np.float64) + cumulative[bucket]
            at = min(int(running.searchsorted(target, "right")), len(inside) - 1)
            columns[row, index] = inside[at]
            starts[row, index], ends[row, index] = (running[at] - p[inside[at]]) / total, running[at] / total
    return columns, starts, ends
