import random
import unicodedata

import pytest
from rouge_score.rouge_scorer import RougeScorer

from evaluation import rouge

SENTENCE = "The cats cat running runs ran it's U.S. 3.14 a_b generously dying skies -- I x2 of of"
PIECES = ["\n", *SENTENCE.split()]


@pytest.mark.parametrize("stem", [True, False])
def test_ascii_values_equal_rouge_score(stem):
    rng = random.Random(0)
    texts = [" ".join(rng.choices(PIECES, k=rng.choice([0, 1, 2, 9, 90]))) for _ in range(150)]
    texts += ["".join(map(chr, range(128))), "...", "“curly” quotes — and dashes"]
    references = rng.choices(texts, k=len(texts))
    scorer = RougeScorer(rouge.COLUMNS, use_stemmer=stem)
    expected = [scorer.score(reference, text) for text, reference in zip(texts, references, strict=True)]
    assert rouge.score(texts, references, stem) == {
        column: [row[column].fmeasure for row in expected] for column in rouge.COLUMNS
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Привет, МИР!", ["привет", "мир"]),
        ("Țară și pâine", ["țară", "și", "pâine"]),
        (unicodedata.normalize("NFD", "Țară și pâine"), ["țară", "și", "pâine"]),
        ("हिन्दी भाषा।", ["हिन्दी", "भाषा"]),
        ("我用GPT4写。", ["我", "用", "gpt4", "写"]),
        ("猫がビール", ["猫", "が", "ビ", "ー", "ル"]),
        ("안녕 세상", ["안녕", "세상"]),
        ("น้ำดี", ["น้", "ำ", "ดี"]),
        ("co\u00adoperate ❤️ a_b", ["cooperate", "a", "b"]),
    ],
)
def test_words_of_any_script(text, expected):
    assert rouge.words(text) == expected
    assert rouge.score([text], [text]) == {column: [1.0] for column in rouge.COLUMNS}


def test_cyrillic_overlap_by_hand():
    scores = rouge.score(["кот спит дома"], ["дома кот спит тихо"])
    assert [scores[column][0] for column in rouge.COLUMNS] == pytest.approx([6 / 7, 2 / 5, 4 / 7])


def test_very_long_texts_and_words():
    numbers = [str(i) for i in range(10_000)]
    scores = rouge.score([" ".join(numbers[::2]), "y" * 5000], [" ".join(numbers), "y" * 5000])
    assert scores["rougeL"] == pytest.approx([2 / 3, 1])


def test_rows_must_pair_up():
    assert rouge.score([], []) == {"rouge1": [], "rouge2": [], "rougeL": []}
    with pytest.raises(ValueError, match="shorter"):
        rouge.score(["a", "b"], ["a"])


def test_the_signature_shows_stemming():
    assert rouge.signature(True) != rouge.signature(False)
