"""The worker's side of the metrics and of variety. Each function scores one block for some arms."""

import hashlib
import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from evaluation import bleu, rouge
from evaluation.words import count_words
from flows.cluster.worker import working_on
from flows.folder import schemas
from flows.folder.answers import after_reasoning
from flows.folder.files import Folder, score_name
from flows.folder.prompt import Document
from flows.folder.record import Scorer


@dataclass(frozen=True)
class Block:
    """One job's work."""

    folder: Folder
    scorer: Scorer
    number: int
    arms: list[str]

    def prompts(self) -> list[Document]:
        table = self.folder.prompts(self.folder.record.layout.shards_of(self.number))
        return list(map(Document.from_row, table.to_pylist()))

    def final_answers(self, rows: Mapping[str, list]) -> list[str | None]:
        """What follows each row's reasoning; None where that never ends."""
        inputs, codec = {prompt.prompt_id: prompt.input_ids for prompt in self.prompts()}, self.folder.codec()
        answers = zip(rows["text"], rows["token_ids"], rows["prompt_id"], strict=True)
        return [after_reasoning(text, ids, inputs[prompt_id], codec) for text, ids, prompt_id in answers]

    def read(self, arm: str, *columns: str) -> dict[str, list]:
        """The arm's generations, or the attacked texts that the scorer reads, within its limit on samples."""
        if self.scorer.reads:
            table = self.folder.read(
                score_name(self.scorer.reads, arm, self.number), ["prompt_id", "sample", *columns]
            )
        else:
            table = self.folder.generations(arm, self.number, columns)
        if limit := self.scorer.settings.get("samples"):
            table = table.filter(table["sample"].to_numpy() < limit)
        return table.to_pydict()

    def token_counts(self, texts: Sequence[str]) -> list[int]:
        """Words stand in for tokens in an import with no model."""
        codec = self.folder.codec()
        return list(map(len, codec.encode(texts)) if codec else map(count_words, texts))

    def write(self, arm: str, columns: Mapping[str, Any], schema: pa.Schema) -> None:
        table = pa.table({name: columns[name] for name in schema.names}, schema=schema)
        self.folder.write(
            score_name(self.scorer.id, arm, self.number), table, arm, signature=self.scorer.signature
        )


def copy_perplexity(block: Block) -> None:
    (column,) = block.scorer.settings["columns"].values()
    for arm in block.arms:
        rows = block.read(arm, "perplexity")
        block.write(arm, rows | {column: rows["perplexity"]}, schemas.metrics([column]))


def length(block: Block) -> None:
    names = block.scorer.settings["columns"]
    for arm in block.arms:
        rows = block.read(arm, "text", "token_ids")
        ids = rows["token_ids"]
        values = {
            "length": block.token_counts(rows["text"]) if None in ids else list(map(len, ids)),
            "empty": [float(not text.strip()) for text in rows["text"]],
        }
        block.write(arm, rows | {names[key]: values[key] for key in names}, schemas.metrics(names.values()))


def variety(block: Block) -> None:
    for arm in block.arms:
        rows = block.read(arm, "text", "watermarked_steps", "collided_steps", "total_variation")
        digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in rows["text"])
        rows["text_hash"], rows["self_bleu"] = [int.from_bytes(d, signed=True) for d in digests], []
        for prompt_id, pairs in itertools.groupby(
            zip(rows["prompt_id"], rows["text"], strict=True), lambda pair: pair[0]
        ):
            with working_on(prompt_id):
                rows["self_bleu"] += bleu.self_bleu(
                    [text for _, text in pairs], block.scorer.settings["tokenize"]
                )
        block.write(arm, rows, schemas.VARIETY)


def text_metric(block: Block) -> None:
    settings = block.scorer.settings
    if settings["name"] == "rouge":
        _against_references(block, lambda texts, references: rouge.score(texts, references, settings["stem"]))
    else:
        _against_references(
            block, lambda texts, refs: bleu.score(settings["name"], texts, refs, settings["tokenize"])
        )


def bertscore(model: Any, block: Block) -> None:
    _against_references(block, model.score)


def judged_perplexity(judge: Any, block: Block) -> None:
    data = block.folder.record.spec.data
    limit = data.max_input_tokens if data else None
    _by_prompt(
        block, lambda texts, prompt: {"perplexity": judge.perplexity(prompt.prompt, texts, limit)}, whole=True
    )


def references_for(function: Callable[..., Any], references: Sequence[str]) -> dict[str, list[str]]:
    return {"references": list(references)} if "references" in inspect.signature(function).parameters else {}


def own_metric(function: Callable[..., Any], block: Block) -> None:
    def measure(text: str, prompt: Document) -> float:
        options = block.scorer.settings["options"] | references_for(function, prompt.references)
        value = function(text, next(iter(prompt.references), None), prompt.prompt.text, **options)
        value = value.item() if hasattr(value, "item") else value
        if value is not None and (not isinstance(value, numbers.Real) or math.isinf(value)):
            raise TypeError(
                f"the metric {block.scorer.label} must return a finite number or None, not {value!r}"
            )
        return math.nan if value is None else float(value)

    _by_prompt(block, lambda texts, prompt: {"value": [measure(text, prompt) for text in texts]})


def _against_references(
    block: Block, score: Callable[[Sequence[str], Sequence[str]], dict[str, list]]
) -> None:
    _by_prompt(block, lambda texts, p: score(texts, p.references) if p.references else {})


def _by_prompt(
    block: Block, measure: Callable[[list[str], Document], dict[str, list]], whole: bool = False
) -> None:
    """Equal answers to a prompt are measured once, across all arms. What `measure` leaves out is null."""
    rows = {arm: block.read(arm, "text", "token_ids") for arm in block.arms}
    for table in () if whole else rows.values():
        table["text"] = [text or "" for text in block.final_answers(table)]
    places: dict[int, dict[str, int]] = {}
    for table in rows.values():
        for prompt_id, text in zip(table["prompt_id"], table["text"], strict=True):
            texts = places.setdefault(prompt_id, {})
            texts.setdefault(text, len(texts))
    measured = {}
    for prompt in block.prompts():
        if (prompt_id := prompt.prompt_id) in places:
            with working_on(prompt_id):
                measured[prompt_id] = measure(list(places[prompt_id]), prompt)

    names, corpus = block.scorer.settings["columns"], block.scorer.corpus_column
    statistics = {corpus: corpus} if corpus else {}
    for arm, table in rows.items():
        keys = [
            (measured[i], places[i][text]) for i, text in zip(table["prompt_id"], table["text"], strict=True)
        ]
        for key, column in (names | statistics).items():
            table[column] = [values[key][place] if values else None for values, place in keys]
        block.write(arm, table, schemas.metrics(names.values(), statistics))
