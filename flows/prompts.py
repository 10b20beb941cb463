"""From the chosen documents to the rows of prompts.parquet."""

import itertools
import re

import pyarrow as pa

from actors.prompting import Prompter
from flows import schemas
from flows.documents import Document, choose_documents
from flows.spec import Data
from wmcore.errors import InputError


def build_prompts(
    data: Data, prompter: Prompter, max_new_tokens: int, seed: int
) -> tuple[pa.Table, list[str]]:
    """The table, and notes on whatever was cut or left out."""
    documents, notes = choose_documents(data, seed)
    limit = input_limit(data, prompter, max_new_tokens)
    rows = []
    for document in documents:
        prompt, reference = _split(document, data, prompter, max_new_tokens)
        ids, cut = prompter.encode(prompt, limit)
        if not ids:
            raise InputError(f"{data.source}: prompt {document.prompt_id} has no tokens under this tokenizer")
        rows.append(
            (document.prompt_id, prompt, reference if reference and reference.strip() else None, ids, cut)
        )
    table = pa.table(list(zip(*rows, strict=True)), schema=schemas.PROMPTS)
    if cuts := sum(table["cut"].to_pylist()):
        notes.append(f"{cuts} of {len(table)} prompts were cut to fit {limit} input tokens.")
    if (data.reference or data.prompt_tokens or data.prompt_words) and (
        lacking := table["reference"].null_count
    ):
        notes.append(
            f"{lacking} of {len(table)} prompts have no reference; metrics that need one leave them out."
        )
    return table, notes


def input_limit(data: Data | None, prompter: Prompter, max_new_tokens: int) -> int | None:
    limits = (data.max_input_tokens if data else None, prompter.input_limit(max_new_tokens))
    return min(filter(None, limits), default=None)


def _split(document: Document, data: Data, prompter: Prompter, max_new_tokens: int) -> tuple[str, str | None]:
    """For a continuation, the reference is the human text that follows, no longer than an answer can be."""
    text = document.text
    if data.prompt_tokens:
        prompt = "".join(prompter.codec.pieces(text)[: data.prompt_tokens])
    elif data.prompt_words:
        *_, last = itertools.islice(re.finditer(r"\S+", text), data.prompt_words)
        prompt = text[: last.end()]
    else:
        return text, document.reference
    return prompt, "".join(prompter.codec.pieces(text[len(prompt) :])[:max_new_tokens])
