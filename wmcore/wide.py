"""Draws over a whole vocabulary on the CPU. They choose the tokens that `step.py` would.

One row at a time, so that every pass stays in the cache, and with passes whose output size depends
on the data, which would stall a GPU.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray

from wmcore.randomness import Floats, Ints, Words, scramble, to_uniform, token_words

Weights = NDArray[np.floating]

_BUCKET_ORDER = np.arange(256) ^ 128  # Ranks are signed: those with the top bit set come first.


@lru_cache(maxsize=4)
def _vocabulary(size: int) -> Words:
    return token_words(np.arange(size))


def _ranks(keys: Words, size: int) -> Iterator[Ints]:
    """Each row's ranks in turn, in one buffer that the next row overwrites."""
    words, buffer = _vocabulary(size), np.empty(size, np.uint64)
    for key in keys:
        yield scramble(np.bitwise_xor(words, key, out=buffer))


def _winner(ranks: Ints, w: Weights) -> int:
    """argmax log(u)/w, with logs taken only of the few tokens that can win."""
    heaviest = int(w.argmax())
    # To beat the heaviest token, another needs −log(u)/w below that token's, and 1 − u ≤ −log(u).
    # The slack covers rounding to float32.
    limit = -math.log(((int(ranks[heaviest]) >> 12) + 2**51 + 0.5) / 2**52) / float(w[heaviest])
    reach = w * np.float32(limit * 1.001 * 2.0**64)
    reach += ranks.astype(np.float32)
    able = reach >= np.float32(0.99999 * 2.0**63)
    able[heaviest] = True
    columns = able.nonzero()[0]
    with np.errstate(divide="ignore"):
        return columns[(np.log(to_uniform(ranks[columns])) / w[columns]).argmax()]


def race(keys: Words, weights: Weights) -> Ints:
    rows = zip(_ranks(keys, weights.shape[1]), weights, strict=True)
    return np.array([[_winner(ranks, w)] for ranks, w in rows], np.int64)


def favour(keys: Words, fresh: Words, probs: Weights, rank: int, factor: float) -> tuple[Ints, Floats]:
    columns, mass = np.empty((len(keys), 1), np.int64), np.empty((len(keys), 1))
    rows = zip(_ranks(keys, probs.shape[1]), _ranks(fresh, probs.shape[1]), probs, strict=True)
    for row, (ranks, fresh_ranks, p) in enumerate(rows):
        above = p * (ranks > rank).view(np.uint8)
        mass[row] = above.sum()
        columns[row] = _winner(fresh_ranks, np.maximum(above, p * factor, out=above))
    return columns, mass


def quantile(keys: Words, probs: Weights, x: Floats) -> tuple[Ints, Floats, Floats]:
    """A histogram on the top byte of the rank finds the one bucket that has to be sorted."""
    columns, starts, ends = np.empty(x.shape, np.int64), np.empty(x.shape), np.empty(x.shape)
    shifted, p, mass = np.empty(probs.shape[1], np.uint64), np.empty(probs.shape[1]), np.empty(256)
    # Torch's histogram is faster than numpy's. These tensors share the buffers above.
    histogram, index, weights = map(torch.from_numpy, (mass, shifted.view(np.int64), p))
    cumulative = np.zeros(257)
    for row, ranks in enumerate(_ranks(keys, probs.shape[1])):
        p[:] = probs[row]
        np.right_shift(ranks.view(np.uint64), np.uint64(56), out=shifted)
        histogram.zero_().scatter_add_(0, index, weights)
        mass[_BUCKET_ORDER].cumsum(out=cumulative[1:])
        buckets, total, last = shifted.astype(np.uint8), cumulative[-1], None
        for point, target in enumerate((x[row] * total).tolist()):
            bucket = int(cumulative.searchsorted(target, "right")) - 1
            if bucket != last:
                inside = (buckets == bucket ^ 128).nonzero()[0]
                inside = inside[ranks[inside].argsort()]
                running, last = p[inside].cumsum() + cumulative[bucket], bucket
            # The bucket's sum may round below the target. Then take its last token with any mass.
            at = running.searchsorted(target, "right")
            at = at if at < len(inside) else p[inside].nonzero()[0][-1]
            columns[row, point], ends[row, point] = inside[at], running[at] / total
            starts[row, point] = (running[at] - p[inside[at]]) / total
    return columns, starts, ends
