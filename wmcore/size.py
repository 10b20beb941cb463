"""A text's size: the fewest tokens from which its p-value stays at or under a level."""

from collections.abc import Sequence

import numpy as np

from wmcore.deployed.base import Named
from wmcore.detectors.search import scored_keys
from wmcore.detectors.sums import corrected
from wmcore.keyed_rule import KeyedRule
from wmcore.numeric import Score, reads_r
from wmcore.randomness import Floats, Ints, Keyed, member_words, token_words
from wmcore.rule import null_law
from wmcore.schemes import Fixed, Ngram, Position

_BLOCK = 2**16  # Scores computed at once.


def sizes(mark: KeyedRule, text: Ints, levels: Sequence[float], detector: str) -> Floats:
    """One for each level; inf where the whole text is not detected."""
    places, log10_p = _prefixes(mark, text, detector)
    # For each level, how many of the last prefixes are all flagged.
    flagged = (log10_p[::-1, None] <= np.log10(levels)).cumprod(0).sum(0)
    return np.append(places + 1.0, np.inf)[len(places) - flagged]


def _prefixes(mark: KeyedRule, text: Ints, detector: str) -> tuple[Ints, Floats]:
    """The scored places, and log10 p of the text up to each."""
    if isinstance(mark.rule, Named):
        places, scores, law = mark.rule.token_scores(mark.rule.key_value(mark.secret), text)
        return places, law.log_tail(scores.cumsum(), np.arange(len(places)) + 1) / np.log(10)
    law, rule = null_law(mark.rule), mark.rule
    places, totals = _best_sums(
        mark, text, rule.score if detector == "exact" else lambda t: law.centred(rule.score(t))
    )
    n = np.arange(len(places)) + 1
    return places, corrected(
        mark, law.log_tail(totals, n) if detector == "exact" else -2 * np.maximum(totals, 0) ** 2 / n
    )


def _best_sums(mark: KeyedRule, text: Ints, score: Score) -> tuple[Ints, Floats]:
    """Each prefix has its own best pool member and offset, as it would if it were the whole text."""
    if isinstance(mark.scheme, Fixed):
        ring = mark.scheme.ring(mark.secret)
        places, offsets = np.arange(min(len(text), len(ring))), len(ring)
    else:
        assert isinstance(mark.scheme, Ngram | Position)
        (places,), ring = scored_keys(mark.secret, mark.scheme, [text], not reads_r(mark.rule.score))
        offsets = 1
    steps, words = np.arange(len(places))[:, None], token_words(text[places])[:, None]
    best, width = np.full(len(places), -np.inf), max(1, _BLOCK // max(1, len(places)))
    for start in range(0, mark.pool * offsets if len(places) else 0, width):
        member, offset = np.divmod(np.arange(start, min(start + width, mark.pool * offsets)), offsets)
        keys = (ring[(steps + offset) % len(ring)] if offsets > 1 else ring[steps]) ^ member_words(member)
        best = np.maximum(best, score(Keyed(keys, words)).cumsum(0, dtype=np.float64).max(1))
    return places, best
