"""The window detector finds a passage among other text, and keeps its p-values valid."""

from pydoc_data.topics import topics

import numpy as np
import pytest
from wm_support import generate, is_valid, logits

from wmcore import Watermark
from wmcore.detectors import window
from wmcore.distribution import Distribution

SPECS = [
    {"rule": "gumbel"},
    {"rule": "gumbel", "keys": "position"},
    {"rule": "gumbel", "keys": "fixed", "fixed_keys": 128},
    {"rule": "mcmark", "pool": 8},
    {"rule": "soft", "delta": 4, "ngram": 1},
    {"rule": "vllm"},
]
# Python's manual is human text, with the repeats that real text has.
HUMAN = np.unique(" ".join(topics.values()).split(), return_inverse=True)[1]


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_a_passage_is_found_and_placed(spec):
    mark = Watermark.from_spec(spec, b"secret")
    (passage,) = generate(mark, Distribution.from_logits(logits(80, 500), 2.0), [1])
    text = [*HUMAN[:1237], *passage, *HUMAN[1237:2000]]
    found = mark.detect([text, HUMAN[:2000], [], [5]], "window")
    assert found.log10_p[0] < min(-10, mark.detect([text]).log10_p[0] - 5)
    assert (found.start[0], found.end[0]) == pytest.approx((1237, 1317), abs=10)
    assert np.nanmean(np.array(found.strengths[0], float)) > 0.65
    assert found.log10_p[1:].min() > -4


def null_log10_p(spec, count=150, length=600):
    marks = (Watermark.from_spec(spec, b"%d" % number) for number in range(count))
    return [mark.detect([HUMAN[200 * n :][:length]], "window").log10_p[0] for n, mark in enumerate(marks)]


@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_p_values_are_valid_on_long_human_text(spec):
    assert is_valid(null_log10_p(spec))


def test_they_would_not_be_without_the_number_of_tries():
    tries = window._windows(600, np.inf, False).shape[1] + 1
    assert not is_valid(np.array(null_log10_p(SPECS[0])) - np.log10(tries))


def test_the_p_value_is_the_best_windows_times_the_number_of_tries():
    mark = Watermark.from_spec({"rule": "gumbel", "ngram": 0, "repeats": "reuse"}, b"secret")
    strengths = np.array(mark.token_strengths(range(3000)))
    text = [*range(3000, 3032), *np.argsort(strengths)[-600:-568].tolist(), *range(3032, 3064)]
    parts = [text[start : start + size] for size in (32, 64) for start in range(0, 97 - size, size // 2)]
    expected = mark.detect([*parts, text]).log10_p.min() + np.log10(len(parts) + 1)
    assert mark.detect([text], "window").log10_p[0] == pytest.approx(expected)
