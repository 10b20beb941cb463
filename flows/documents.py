"""The rows of a file or a hub data set that become a run's prompts."""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from flows.hub_data import hub_rows
from flows.readers.table import Row, as_text, read_rows
from flows.record import seed_for
from flows.spec import Data
from flows.spec_loading import BUILT_IN
from flows.storage import is_remote, read_user_file
from wmcore.errors import InputError

_USUAL_COLUMNS = ("prompt", "text")


@dataclass(frozen=True)
class Document:
    prompt_id: int  # its position in the source, from 0
    text: str
    reference: str | None


def choose_documents(data: Data, seed: int) -> tuple[list[Document], list[str]]:
    """The documents within `data.limit`, and notes on those that were left out."""
    empty_rows: list[int] = []
    documents: Iterable[Document] = _documents(data, empty_rows)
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
    return documents, notes


def _documents(data: Data, empty_rows: list[int]) -> Iterator[Document]:
    if data.source == "demo:prompts":
        data = data.model_copy(update={"source": str(BUILT_IN / "demo-prompts.jsonl")})
    local = is_remote(data.source) or (Path(data.source).is_absolute() and not Path(data.source).is_dir())
    column, rows = _file_rows(data) if local else hub_rows(data)
    for prompt_id, row in enumerate(rows):
        where = f"{data.source}, row {row.number}"
        text = as_text(row.values[column], where)
        if text and text.strip():
            yield Document(
                prompt_id, text, as_text(row.values[data.reference], where) if data.reference else None
            )
        else:
            empty_rows.append(row.number)


def _file_rows(data: Data) -> tuple[str, Iterator[Row]]:
    content = read_user_file(data.source)
    options = {"format": data.format, "encoding": data.encoding, "delimiter": data.delimiter}
    errors = []
    for column in [data.prompt] if data.prompt else _USUAL_COLUMNS:
        columns = [column, *data.other_columns]
        rows = read_rows(content, data.source, columns, **options)  # type: ignore[arg-type]
        try:
            return column, itertools.chain([next(rows)], rows)
        except InputError as error:
            errors.append(error)
    raise errors[0]
