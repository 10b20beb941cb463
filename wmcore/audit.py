"""Tests of a watermark's rule on made-up distributions, with no model and a fixed seed."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from wmcore.distribution import Distribution
from wmcore.randomness import Floats, Ints, Keyed, Words, token_words
from wmcore.rule import Rule, defines, null_law
from wmcore.step import Step
from wmcore.watermark import Watermark

DISTRIBUTIONS = (
    (0.1, 0.2, 0.3, 0.4),
    (0.9, 0.0, 0.07, 0.03),
    (0.5, 0.5),
    (0.35, 0.2, 0.15, 0.1, 0.08, 0.06, 0.04, 0.02),
)
_DRAWS, _TEXTS = 40_000, 20_000
_LENGTHS, _LEVELS = (1, 3, 12, 64), (0.5, 0.1, 0.01, 0.001)
# The chance that one check wrongly fails a correct rule. An audit makes fewer than a hundred checks.
_ALARM = 1e-8


@dataclass(frozen=True)
class Audit:
    distortion_free: bool  # As measured.
    max_error: float  # The largest gap between a token's frequency and P. Noise alone gives about 0.005.
    total_variation: float  # Expected over keys, averaged over DISTRIBUTIONS.
    null_valid: bool
    worst_fpr_ratio: float  # Measured over nominal false-positive rate. Noise alone can give 1.5.
    problems: list[str]

    @property
    def passed(self) -> bool:
        return not self.problems


def audit(mark: Watermark) -> Audit:
    """Tests the rule on random keys. Key schemes and pools only choose keys, so they play no part."""
    rule, rng = mark.rule, np.random.default_rng(0)
    problems, errors, variations, scores = [], [], [], []
    unbiased = True
    for probs in DISTRIBUTIONS:
        p, keys = np.array(probs), _words(rng, _DRAWS)
        step = _step(p, keys, rng)
        columns, variation = rule.draw(step)
        tokens = columns.reshape(-1).numpy()
        counts = np.bincount(tokens, minlength=len(p))
        errors.append(np.abs(counts / _DRAWS - p).max())
        unbiased &= not (_too_many(counts, _DRAWS, p) | _too_many(_DRAWS - counts, _DRAWS, 1 - p)).any()
        if counts[p == 0].any():
            problems.append("it draws tokens of probability 0")
        if defines(type(rule), "reweight") and not _agrees(rule.reweight(step).double().numpy(), tokens):
            problems.append("reweight does not give the distribution that its tokens are drawn from")
        variations.append(_sampled_variation(rule, p, rng) if variation is None else float(variation.mean()))
        scores.append(rule.score(Keyed(keys, token_words(tokens))))
    if rule.distortion_free and not unbiased:
        problems.append(f"it claims to be distortion-free, but a probability is off by {max(errors):.3f}")
    valid, ratio = _null_validity(rule, rng)
    if not valid:
        problems.append(f"its p-values are invalid: false positives reach {ratio:.1f} times the nominal rate")
    if not _detected(rule, np.concatenate(scores), rng):
        problems.append("its own draws are not detected: they score no higher than unwatermarked tokens")
    mean_variation = float(np.mean(variations))
    return Audit(unbiased, float(max(errors)), mean_variation, valid, ratio, list(dict.fromkeys(problems)))


def _words(rng: np.random.Generator, shape: int | tuple[int, int]) -> Words:
    return rng.integers(2**64, size=shape, dtype=np.uint64)


def _step(p: Floats, keys: Words, rng: np.random.Generator) -> Step:
    probs = torch.tensor(p, dtype=torch.float32).repeat(len(keys), 1)
    return Step(Distribution(probs), keys, _words(rng, len(keys)))


def _too_many(counts: Ints, trials: int, chance: Floats) -> np.ndarray:
    return special.bdtrc(counts - 1, trials, chance) < _ALARM


def _agrees(keyed: Floats, tokens: Ints) -> bool:
    """Whether rows are distributions, and the drawn tokens have the probabilities that they predict."""
    if not (np.allclose(keyed.sum(1), 1, atol=1e-4) and keyed.min() > -1e-9):
        return False
    surplus = np.eye(keyed.shape[1])[tokens] - keyed
    means = np.append(surplus.mean(0), (surplus * keyed).sum(1).mean())
    return bool(np.abs(means).max() < np.sqrt(-np.log(_ALARM) / (2 * len(tokens))))  # Hoeffding's bound.


def _sampled_variation(rule: Rule, p: Floats, rng: np.random.Generator) -> float:
    """Half of each key's draws find the tokens that gain, and half measure the gain, so noise cancels."""
    keys, draws = 200, 200
    tokens = rule.draw(_step(p, np.repeat(_words(rng, keys), 2 * draws), rng))[0].reshape(keys, 2, draws)
    gain = np.eye(len(p))[tokens.numpy()].mean(2) - p
    return max(0.0, float((gain[:, 1] * (gain[:, 0] > 0)).sum(1).mean()))


def _null_validity(rule: Rule, rng: np.random.Generator) -> tuple[bool, float]:
    scores = rule.score(Keyed(_words(rng, (_TEXTS, max(_LENGTHS))), token_words(np.arange(max(_LENGTHS)))))
    levels, valid, worst = np.array(_LEVELS), True, 0.0
    for n in _LENGTHS:
        log_p = null_law(rule).log_tail(scores[:, :n].sum(1, dtype=np.float64), np.full(_TEXTS, n))
        flagged = (~(log_p[:, None] > np.log(levels))).sum(0)  # NaN counts as flagged.
        valid &= not _too_many(flagged, _TEXTS, levels).any()
        worst = max(worst, float((flagged / _TEXTS / levels).max()))
    return valid, worst


def _detected(rule: Rule, scores: Floats, rng: np.random.Generator) -> bool:
    """Compares with sampled null scores, because the rule's own null law may be wrong."""
    null = rule.score(Keyed(_words(rng, len(scores)), token_words([0])))
    error = np.sqrt((scores.var() + null.var()) / len(scores))
    return bool(scores.mean() - null.mean() > 4 * error)
