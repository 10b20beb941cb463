"""A likelihood-ratio test that uses the model and the prompt, after Hu et al. 2023.

A distortion-free rule has E Q(t)/P(t) = 1 over keys, for any token t with P(t) > 0. So over distinct
keys the product of the ratios has mean 1 for any text, as has any average of such products, and
Markov's inequality gives p ≤ 1/average.
"""

import numpy as np
import torch
from scipy.special import logsumexp

from wmcore.detection import Detection
from wmcore.distribution import Distribution
from wmcore.errors import InputError
from wmcore.keyed_rule import KeyedRule
from wmcore.randomness import Floats, Ints, Words, hash_contexts, member_words
from wmcore.schemes import Fixed, Ngram, Position
from wmcore.step import Step

# A ratio x counts as floor + (1 − floor)·x. That clips its log from below and keeps its mean, so an
# edited token cannot cancel all the others. The share of edits is unknown: average over several floors.
_FLOORS = np.array([0.01, 0.1, 0.3, 0.6])
_RAREST = 1e-9  # Below this, rounding in a cumulative sum could inflate a ratio.
_BLOCK = 2**18


def detect(mark: KeyedRule, text: Ints, dist: Distribution, prefix: Ints) -> Detection:
    if len(dist.probs) != len(text):
        raise InputError(f"the text has {len(text)} tokens, but there are {len(dist.probs)} distributions")
    columns, probs = _observed(text, dist)
    places, keys = _keys(mark, text, prefix)
    # Which tokens count depends on the text and the model alone, never on the secret.
    scored = probs[places] > _RAREST
    places, keys = places[scored], keys[scored]
    if not len(places):
        return Detection(np.zeros(1), np.zeros(1, np.int64), np.zeros(1))
    members, offsets = member_words(np.arange(mark.pool)), keys.shape[1]
    guesses, most = mark.pool * offsets, max(1, _BLOCK // dist.probs.shape[1])
    parts = []
    for first in range(0, guesses, most):
        member, offset = np.divmod(np.arange(first, min(first + most, guesses)), offsets)
        log_ratio, count = np.zeros((len(member), len(_FLOORS))), max(1, most // len(member))
        for start in range(0, len(places), count):
            at, guessed = places[start : start + count], keys[start : start + count, offset] ^ members[member]
            ratios = _keyed(mark, dist, at, columns[at], guessed) / probs[at, None]
            log_ratio += np.log(_FLOORS + (1 - _FLOORS) * ratios[..., None]).sum(0)
        parts.append(logsumexp(log_ratio))
    score = np.array([logsumexp(parts) - np.log(guesses * len(_FLOORS))])
    return Detection(np.minimum(-score, 0) / np.log(10), np.array([len(places)]), score)


def _observed(text: Ints, dist: Distribution) -> tuple[Ints, Floats]:
    """Each token's column, and its probability: 0 if it is not a candidate."""
    ids, size = torch.tensor(text, device=dist.probs.device)[:, None], dist.probs.shape[1]
    columns = ids.clamp(max=size - 1) if dist.tokens is None else (dist.tokens == ids).byte().argmax(1, True)
    probs = dist.probs.detach().gather(1, columns).double() * (dist.token_at(columns) == ids)
    return columns[:, 0].cpu().numpy(), probs[:, 0].cpu().numpy()


def _keys(mark: KeyedRule, text: Ints, prefix: Ints) -> tuple[Ints, Words]:
    """The first use of each key: its place, and the key under each offset."""
    if isinstance(mark.scheme, Fixed):
        ring = mark.scheme.ring(mark.secret)
        places = np.arange(min(len(text), len(ring)))
        return places, np.lib.stride_tricks.sliding_window_view(np.tile(ring, 2), len(ring))[: len(places)]
    assert isinstance(mark.scheme, Ngram | Position)
    if isinstance(mark.scheme, Ngram):
        contexts = mark.scheme.contexts(prefix.tolist(), text.tolist())
    else:
        contexts = mark.scheme.contexts(len(text))
    first: dict[bytes, int] = {}
    for step, context in enumerate(contexts):
        first.setdefault(context, step)
    keys = hash_contexts(mark.secret, mark.scheme.label, first)
    return np.array(list(first.values()), np.int64), keys[:, None]


def _keyed(mark: KeyedRule, dist: Distribution, places: Ints, columns: Ints, keys: Words) -> Floats:
    """Q(t) of the observed tokens, for keys of [places, guesses]."""
    rows, at = torch.tensor(np.repeat([places, columns], keys.shape[1], 1), device=dist.probs.device)
    flat = keys.ravel()
    keyed = mark.rule.reweight(Step(dist.select(rows), flat, np.zeros_like(flat)))
    return keyed.gather(1, at[:, None]).double().cpu().numpy().reshape(keys.shape)
