"""From a file or a hub data set to the rows of prompts.parquet."""

import heapq
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from actors.prompting import Prompter
from flows import schemas
from flows.readers.table import Row, as_text, pick, read_rows
from flows.record import seed_for
from flows.spec import Data
from flows.spec_loading import BUILT_IN
from flows.storage import is_remote, read_user_file
from wmcore.errors import InputError

# With a limit, the subset of a hub data set is drawn from this many rows, or ten times the limit.
_HUB_WINDOW = 20_000
_USUAL_COLUMNS = ("prompt", "text")


@dataclass(frozen=True)
class _Document:
    prompt_id: int  # its position in the source, from 0
    text: str
    reference: str | None


def build_prompts(
    data: Data, prompter: Prompter, max_new_tokens: int, seed: int
) -> tuple[pa.Table, list[str]]:
    """The table, and notes on whatever was cut or left out."""
    empty_rows: list[int] = []
    documents: Iterable[_Document] = _documents(data, empty_rows)
    if data.limit:
        documents = heapq.nsmallest(
            data.limit, documents, key=lambda d: seed_for(seed, "subset", d.prompt_id)
        )
    documents = sorted(documents, key=lambda document: document.prompt_id)
    notes = []
    if empty_rows:
        listed = ", ".join(map(str, empty_rows[:10])) + (" and more" if len(empty_rows) > 10 else "")
        problem = f"{data.source} has an empty prompt in row {listed} ({len(empty_rows)} in all)"
        if not data.skip_empty:
            raise InputError(f"{problem}. Set data.skip_empty: true to leave those out.")
        notes.append(f"{problem}; those were left out.")
    if not documents:
        raise InputError(f"{data.source} has no prompts")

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


def _split(
    document: _Document, data: Data, prompter: Prompter, max_new_tokens: int
) -> tuple[str, str | None]:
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


def _documents(data: Data, empty_rows: list[int]) -> Iterator[_Document]:
    if data.source == "demo:prompts":
        data = data.model_copy(update={"source": str(BUILT_IN / "demo-prompts.jsonl")})
    local = is_remote(data.source) or (Path(data.source).is_absolute() and not Path(data.source).is_dir())
    column, rows = _file_rows(data) if local else _hub_rows(data)
    for prompt_id, row in enumerate(rows):
        where = f"{data.source}, row {row.number}"
        text = as_text(row.values[column], where)
        if text and text.strip():
            yield _Document(
                prompt_id, text, as_text(row.values[data.reference], where) if data.reference else None
            )
        else:
            empty_rows.append(row.number)


def _file_rows(data: Data) -> tuple[str, Iterator[Row]]:
    content = read_user_file(data.source)
    options = {"format": data.format, "encoding": data.encoding, "delimiter": data.delimiter}
    errors = []
    for column in [data.prompt] if data.prompt else _USUAL_COLUMNS:
        columns = [column, *filter(None, [data.reference])]
        rows = read_rows(content, data.source, columns, **options)  # type: ignore[arg-type]
        try:
            return column, itertools.chain([next(rows)], rows)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _hub_rows(data: Data) -> tuple[str, Iterator[Row]]:
    import datasets

    if "/" not in data.source:
        raise InputError(f"data.source: {data.source} is no file, and a hub data set is named owner/name")
    # Without streaming, datasets downloads every split, whichever is asked for. But only then does it
    # read its cache when offline, or take a slice such as test[:100].
    streaming = not datasets.config.HF_HUB_OFFLINE and "[" not in (data.split or "")
    try:
        loaded = datasets.load_dataset(
            data.source, data.config, split=data.split, revision=data.revision, streaming=streaming
        )
    except Exception as error:  # datasets raises its own errors, the hub client's and built-in ones.
        raise InputError(
            f"data.source: {data.source} is no file, and cannot be loaded as a data set: {error}"
        ) from error
    if isinstance(loaded, dict):
        if len(loaded) > 1:
            raise InputError(
                f"{data.source} has several splits; set data.split to one of {', '.join(loaded)}"
            )
        (loaded,) = loaded.values()
    # A streamed data set may not know its columns before its first row.
    stream = iter(loaded)
    first = list(itertools.islice(stream, 1))
    column = data.prompt or ("prompt" if first and "prompt" in first[0] else "text")
    columns = [column, *filter(None, [data.reference])]
    window = max(_HUB_WINDOW, 10 * data.limit) if data.limit else None
    records = itertools.islice(itertools.chain(first, stream), window)
    return column, (
        Row(n, {name: pick(record, name) for name in columns}) for n, record in enumerate(records, 1)
    )
