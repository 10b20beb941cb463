"""Rows of a hub data set."""

import itertools
from collections.abc import Iterator

from flows.readers.table import Row, pick
from flows.spec import Data
from wmcore.errors import InputError

# With a limit, the subset of a hub data set is drawn from this many rows, or ten times the limit.
_HUB_WINDOW = 20_000


def hub_rows(data: Data) -> tuple[str, Iterator[Row]]:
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
    columns = [column, *data.other_columns]
    window = max(_HUB_WINDOW, 10 * data.limit) if data.limit else None
    records = itertools.islice(itertools.chain(first, stream), window)
    return column, (
        Row(n, {name: pick(record, name) for name in columns}) for n, record in enumerate(records, 1)
    )
