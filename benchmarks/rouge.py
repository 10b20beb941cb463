"""Our ROUGE against a plain rouge-score loop, with 100 distinct samples for each reference."""

import random
import time
from pydoc_data.topics import topics

from rouge_score.rouge_scorer import RougeScorer

from evaluation.rouge import COLUMNS, score, stem_word

REFERENCES, SAMPLES, WORDS = 10, 100, 60


def rouge() -> tuple[float, float]:
    """Our seconds and the plain loop's, for the same values."""
    texts, references = _pairs()
    scorer = RougeScorer(COLUMNS, use_stemmer=True)
    stem_word.cache_clear()
    start = time.perf_counter()
    ours = score(texts, references)
    middle = time.perf_counter()
    plain = [scorer.score(reference, text) for text, reference in zip(texts, references, strict=True)]
    end = time.perf_counter()
    assert ours == {column: [row[column].fmeasure for row in plain] for column in COLUMNS}
    return middle - start, end - middle


def _pairs() -> tuple[list[str], list[str]]:
    """English from Python's manual. Like a summary, a sample joins phrases from around its reference."""
    words = " ".join(topics.values()).encode("ascii", "ignore").decode().split()
    rng = random.Random(0)
    texts: list[str] = []
    references: list[str] = []
    for start in rng.sample(range(len(words) - 1000), REFERENCES):
        samples: dict[str, None] = {}
        while len(samples) < SAMPLES:
            phrases = (start + rng.randrange(800) for _ in range(WORDS // 6))
            samples[" ".join(word for at in phrases for word in words[at : at + 6])] = None
        texts += samples
        references += [" ".join(words[start : start + WORDS])] * SAMPLES
    return texts, references


if __name__ == "__main__":
    our_seconds, plain_seconds = rouge()
    print(f"ours {our_seconds:.3f} s, rouge-score {plain_seconds:.3f} s: {plain_seconds / our_seconds:.1f}x")
