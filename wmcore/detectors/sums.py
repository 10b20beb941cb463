"""The detectors that add up per-token scores: `exact` and `hoeffding`."""

import numpy as np

from wmcore.detection import Detection
from wmcore.detectors.search import search
from wmcore.errors import InputError
from wmcore.keyed_rule import KeyedRule
from wmcore.numeric import Score
from wmcore.randomness import Floats, Ints, Keyed, token_words
from wmcore.rule import null_law
from wmcore.schemes import Fixed


def exact(mark: KeyedRule, texts: list[Ints]) -> Detection:
    """The tail of the null law at the sum of scores."""
    total, n = _sums(mark, texts, mark.rule.score)
    log_p = np.zeros(len(texts))
    log_p[n > 0] = null_law(mark.rule).log_tail(total[n > 0], n[n > 0])
    return Detection(corrected(mark, log_p), n, total)


def hoeffding(mark: KeyedRule, texts: list[Ints]) -> Detection:
    """p ≤ exp(−2z²) with z = (S − E S)/√n, the detector of arXiv 2406.02603."""
    law = null_law(mark.rule)
    total, n = _sums(mark, texts, lambda token: law.centred(mark.rule.score(token)))
    z = total / np.sqrt(np.maximum(n, 1))
    return Detection(corrected(mark, -2 * np.maximum(z, 0) ** 2), n, z)


def strengths(mark: KeyedRule, text: Ints) -> list[float | None]:
    (match,) = search(mark, [text], mark.rule.score)
    scores = np.asarray(mark.rule.score(Keyed(match.keys, token_words(text[match.places]))), np.float64)
    found = dict(zip(match.places.tolist(), null_law(mark.rule).strength(scores).tolist(), strict=True))
    return [found.get(place) for place in range(len(text))]


def _sums(mark: KeyedRule, texts: list[Ints], score: Score) -> tuple[Floats, Ints]:
    total, n = np.zeros(len(texts)), np.zeros(len(texts), np.int64)
    for index, match in enumerate(search(mark, texts, score)):
        total[index], n[index] = match.total, len(match.places)
    if not np.isfinite(total).all():
        raise InputError(f"rule {mark.rule_name!r} gave a score that is not finite")
    return total, n


def corrected(mark: KeyedRule, log_p: Floats) -> Floats:
    """log10 p, corrected for taking the best of many offsets and pool members."""
    if isinstance(mark.scheme, Fixed):
        # Offsets share their keys, so they are dependent and only the union bound is safe.
        log_p = log_p + np.log(mark.scheme.fixed_keys)
    log_p = np.minimum(log_p, 0)
    if mark.pool > 1:
        # Members are independent: 1 − (1 − p)^M, which is M·p where p would underflow.
        with np.errstate(divide="ignore"):
            best = np.log(-np.expm1(mark.pool * np.log1p(-np.exp(log_p))))
        log_p = np.where(log_p < -600, log_p + np.log(mark.pool), best)
    return log_p / np.log(10) + 0.0
