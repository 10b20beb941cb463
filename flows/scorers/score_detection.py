"""The worker's side of attacks and detection. Each function scores one block for some arms."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from evaluation.edits import changed_share, edit, similarity
from flows.cluster.worker import working_on
from flows.folder import schemas
from flows.folder.answers import detect_foreign
from flows.folder.record import BASELINE, seed_for
from flows.scorers.score_metrics import Block
from wmcore import Watermark

Marks = Mapping[str, Watermark]
Rows = dict[str, list]
_EXAMPLE_ANSWERS = 3
_LEAST_P = 1e-300


def edit_attack(block: Block) -> None:
    codec, settings = _codec(block), block.scorer.settings

    def attack(texts: list[str], seeds: list[int]) -> list[str]:
        pairs = zip(codec.encode(texts), seeds, strict=True)
        edited = [
            (ids, edit(settings["name"], ids, settings["strength"], codec.ordinary_ids, s))
            for ids, s in pairs
        ]
        # A text that no edit hit stays as it is, even where its tokenizer would lose something.
        return [
            text if new == old else codec.decode(new) for text, (old, new) in zip(texts, edited, strict=True)
        ]

    _attack(block, attack)


def rewrite_attack(rewriter: Any, block: Block) -> None:
    _attack(block, rewriter.rewrite)


def _attack(block: Block, attack: Callable[[list[str], list[int]], list[str]]) -> None:
    """Attacks get texts and seeds, and never the secret."""
    codec, seed, kind = _codec(block), block.folder.record.spec.seed, block.scorer.settings["name"]
    tables = {arm: block.read(arm, "text") for arm in block.arms}
    texts = [text for rows in tables.values() for text in rows["text"]]
    seeds = [
        seed_for(seed, kind, arm, *key)
        for arm, rows in tables.items()
        for key in zip(rows["prompt_id"], rows["sample"], strict=True)
    ]
    with working_on(*_prompt_ids(block)):
        attacked = iter(attack(texts, seeds))
    for arm, rows in tables.items():
        before, after = rows["text"], [next(attacked) for _ in rows["text"]]
        changed = list(map(changed_share, codec.encode(before), codec.encode(after)))
        results = {"text": after, "changed": changed, "similarity": list(map(similarity, before, after))}
        block.write(arm, rows | results, schemas.ATTACKS)


def detect(marks: Marks, block: Block) -> None:
    settings, negatives = block.scorer.settings, _negatives(block)
    options = {"resamples": settings["resamples"]} if settings["resamples"] else {}
    for arm in block.arms:
        rows = _joined(_tokenized(block, arm, "marked"), negatives)
        with working_on(*_prompt_ids(block)):
            found = (
                detect_foreign(marks[arm], _codec(block), rows["text"], settings["name"], **options)
                if block.folder.record.imported and settings["source"] == "text"
                else marks[arm].detect(rows["token_ids"], settings["name"], **options)
            )
        block.write(
            arm, rows | {"log10_p": found.log10_p, "scored_tokens": found.scored_tokens}, schemas.DETECTIONS
        )


def detect_by_likelihood(judge: Any, marks: Marks, block: Block) -> None:
    from flows.folder.models import sampling_of

    prompts = {prompt.prompt_id: prompt for prompt in block.prompts()}

    def scored(rows: Rows, arms: Sequence[str]) -> list[Rows]:
        """`rows` under each arm's detector, from one forward pass."""
        count = len(rows["prompt_id"])
        results: list[Rows] = [rows | {"log10_p": [0.0] * count, "scored_tokens": [0] * count} for _ in arms]
        by_prompt: dict[int, list[int]] = {}
        for place, prompt_id in enumerate(rows["prompt_id"]):
            by_prompt.setdefault(prompt_id, []).append(place)
        for prompt_id, places in by_prompt.items():
            with working_on(prompt_id):
                prompt, outputs = prompts[prompt_id], [rows["token_ids"][place] for place in places]
                inputs = prompt.input_ids or judge.prompter.encode(prompt.prompt, None)[0]
                verdicts = judge.detect(
                    inputs, outputs, [marks[a] for a in arms], sampling_of(block.folder.record.spec)
                )
            for result, found in zip(results, verdicts, strict=True):
                for place, verdict in zip(places, found, strict=True):
                    if verdict is not None:
                        result["log10_p"][place] = float(verdict.log10_p[0])
                        result["scored_tokens"][place] = int(verdict.scored_tokens[0])
        return results

    for arm, negatives in zip(block.arms, scored(_negatives(block), block.arms), strict=True):
        (marked,) = scored(_tokenized(block, arm, "marked"), [arm])
        block.write(arm, _joined(marked, negatives), schemas.DETECTIONS)


def imported_scores(block: Block) -> None:
    """A score that is no p-value is negated, so that lower still means more likely watermarked."""
    to_log10_p: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "p": lambda p: np.log10(np.maximum(p, _LEAST_P)),
        "log10_p": np.positive,
        "z": lambda z: special.log_ndtr(-z) / math.log(10),
        "score": np.negative,
    }

    def scores(arm: str, texts: str) -> Rows:
        rows = block.read(arm, "text", "imported_score")
        count = len(rows["text"])
        log10_p = to_log10_p[block.scorer.signature](np.array(rows["imported_score"], float)).tolist()
        extra: Rows = {
            "texts": [texts] * count,
            "scored_tokens": [None] * count,
            "tokens": block.token_counts(rows["text"]),
        }
        return rows | extra | {"log10_p": log10_p}

    negatives = scores(BASELINE, "unmarked")
    for arm in block.arms:
        block.write(arm, _joined(scores(arm, "marked"), negatives), schemas.DETECTIONS)


def check_texts(marks: Marks, block: Block) -> None:
    """Whether each text tokenizes back to its ids, the p-value of those that differ, and open reasoning."""
    codec = block.folder.codec()
    for arm in block.arms:
        rows = block.read(arm, "text", "token_ids", "finish")
        ids, count = rows["token_ids"], len(rows["text"])
        rows |= {"retokenized": [None] * count, "log10_p_ids": [None] * count}
        rows["unfinished_reasoning"] = [answer is None for answer in block.final_answers(rows)]
        if codec and None not in ids:
            # Where a stop string began inside the last token, that token's text is cut on purpose.
            stopped = block.folder.record.spec.sampling.stop
            again = codec.encode(list(map(codec.decode, ids)) if stopped else rows["text"])
            rows["retokenized"] = [old != new for old, new in zip(ids, again, strict=True)]
            if arm in marks:
                places = np.flatnonzero(rows["retokenized"])
                for place, log10_p in zip(
                    places, marks[arm].detect([ids[p] for p in places]).log10_p, strict=True
                ):
                    rows["log10_p_ids"][place] = log10_p
        block.write(arm, rows, schemas.TEXTS)


def calibrate(marks: Marks, block: Block) -> None:
    """Unwatermarked answers under the run's own secret, number 0, and under others that anyone can derive."""
    rows, seed = _tokenized(block, BASELINE, "unmarked"), block.folder.record.spec.seed
    others = [
        f"wmeval calibration secret {seed} {n}".encode() for n in range(block.scorer.settings["secrets"])
    ]
    keys = {name: rows[name] * (len(others) + 1) for name in ("prompt_id", "sample")}
    keys["secret"] = np.repeat(np.arange(len(others) + 1), len(rows["sample"])).tolist()
    for arm in block.arms:
        with working_on(*_prompt_ids(block)):
            found = [
                mark.detect(rows["token_ids"]).log10_p
                for mark in (marks[arm], *map(marks[arm].with_secret, others))
            ]
        block.write(arm, keys | {"log10_p": np.concatenate(found)}, schemas.CALIBRATION)


def examples(marks: Marks, block: Block) -> None:
    """The first answers to the first prompt, token by token, so that the report needs no secret."""
    codec, first = block.folder.codec(), _prompt_ids(block)[0]
    for arm in block.arms:
        rows = block.read(arm, "text")
        shown = [place for place, prompt_id in enumerate(rows["prompt_id"]) if prompt_id == first][
            :_EXAMPLE_ANSWERS
        ]
        rows = {name: [values[place] for place in shown] for name, values in rows.items()}
        if arm in marks and codec:
            rows["pieces"] = [codec.pieces(text) for text in rows["text"]]
            rows["strengths"] = [marks[arm].token_strengths(ids) for ids in codec.encode(rows["text"])]
        else:
            rows["pieces"], rows["strengths"] = [[text] for text in rows["text"]], [[None]] * len(shown)
        block.write(arm, rows, schemas.EXAMPLES)


def _negatives(block: Block) -> Rows:
    """Unwatermarked answers under the same attack and, if there is none, the human references."""
    rows = _tokenized(block, BASELINE, "unmarked")
    if block.scorer.reads:
        return rows
    found = [(p.prompt_id, number, text) for p in block.prompts() for number, text in enumerate(p.references)]
    human = {
        name: [row[place] for row in found] for place, name in enumerate(("prompt_id", "sample", "text"))
    }
    return _joined(rows, _described(human, _codec(block).encode(human["text"]), "human"))


def _tokenized(block: Block, arm: str, texts: str) -> Rows:
    if block.scorer.settings.get("source") == "ids":
        rows = block.read(arm, "text", "token_ids")
        return _described(rows, rows["token_ids"], texts)
    rows = block.read(arm, "text")
    return _described(rows, _codec(block).encode(rows["text"]), texts)


def _described(rows: Rows, ids: list[list[int]], texts: str) -> Rows:
    keys = {"prompt_id": rows["prompt_id"], "sample": rows["sample"], "text": rows["text"]}
    return keys | {"token_ids": ids, "tokens": list(map(len, ids)), "texts": [texts] * len(ids)}


def _joined(first: Rows, second: Rows) -> Rows:
    return {name: first[name] + second[name] for name in first}


def _prompt_ids(block: Block) -> list[int]:
    return [prompt.prompt_id for prompt in block.prompts()]


def _codec(block: Block) -> Any:
    return block.folder.codec()
