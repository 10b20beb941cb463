"""A run folder: where each file lies, and reading and writing them."""

import contextlib
import functools
import json
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout
from pydantic import ValidationError

from actors.codec import Codec
from flows.record import FORMAT_VERSION, Record
from flows.storage import StorageError, Store
from wmcore.errors import InputError

RECORD, PROMPTS, SUMMARY, REPORT = "run.json", "prompts.parquet", "summary.parquet", "report.html"
GENERATIONS, SCORES, TOKENIZER = "generations", "scores", "tokenizer"
_OURS = (PROMPTS, SUMMARY, REPORT, GENERATIONS, SCORES, TOKENIZER, "figures", "tables")


def shard_name(arm: str, shard: int) -> str:
    return f"{GENERATIONS}/arm={arm}/part-{shard:05}.parquet"


def score_name(scorer_id: str, arm: str, block: int) -> str:
    return f"{SCORES}/{scorer_id}/arm={arm}/part-{block:05}.parquet"


def read_record(store: Store) -> Record | None:
    """None if the folder is free for a new run."""
    if not store.exists(RECORD):
        if taken := [name for name in _OURS if store.exists(name)]:
            raise InputError(
                f"{store.location} has no {RECORD} but holds {taken[0]}, which a run would overwrite"
            )
        return None
    try:
        values = json.loads(store.read(RECORD))
        if values["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{store.location} has format version {values['format_version']}, newer than the "
                f"{FORMAT_VERSION} that this wmeval reads; upgrade wmeval"
            )
        return Record.model_validate(values)
    except (json.JSONDecodeError, UnicodeDecodeError, ValidationError, KeyError, TypeError) as error:
        raise InputError(f"{store.locate(RECORD)} is damaged, or not wmeval's: {str(error)[:300]}") from None


@contextlib.contextmanager
def in_use(store: Store) -> Iterator[None]:
    """Keeps a second writer out of a local folder. The kernel frees the lock however this process ends.

    Object stores have no such lock. There a second run is harmless: it writes the same files, whole.
    """
    if store.remote:
        yield
        return
    lock = FileLock(store.path(".lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{store.location} is in use by another wmeval command") from None
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"cannot use {store.location} as a run folder: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


@dataclass(frozen=True)
class Folder:
    store: Store
    record: Record

    @classmethod
    def open(cls, location: str) -> "Folder":
        store = Store(location)
        record = read_record(store) if store.exists(RECORD) else None
        if record is None:
            raise InputError(f"{store.location} is not a run folder: it has no {RECORD}")
        return cls(store, record)

    def save_record(self) -> None:
        self.store.write(RECORD, self.record.model_dump_json(indent=2).encode())

    def write(self, name: str, table: pa.Table, arm: str | None = None, **metadata: str) -> None:
        if arm:
            metadata["stamp"] = self.record.stamp(arm)
        buffer = pa.BufferOutputStream()
        pq.write_table(
            table.replace_schema_metadata(metadata), buffer, compression="zstd", write_page_checksum=True
        )
        self.store.write(name, buffer.getvalue().to_pybytes())

    def read(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        try:
            file = pq.ParquetFile(pa.BufferReader(self.store.read(name)), page_checksum_verification=True)
            return file.read(columns, use_threads=False)
        except FileNotFoundError:
            raise StorageError(
                f"{self.store.locate(name)} is missing; the command that made it makes it again"
            ) from None
        except (pa.ArrowInvalid, OSError) as error:
            raise StorageError(
                f"{self.store.locate(name)} is damaged ({error}); delete it and run again"
            ) from None

    def is_whole(self, name: str, arm: str) -> bool:
        """By its footer, which is written last."""
        try:
            with self.store.files.open_input_file(self.store.path(name)) as file:
                metadata = pq.read_metadata(file).metadata or {}
        except pa.ArrowInvalid:
            return False
        except OSError as error:
            # Parquet reports a garbled footer as an I/O error too. A store that is down must not pass for one.
            if "thrift" in str(error).lower():
                return False
            raise StorageError(f"cannot read {self.store.locate(name)}: {error}") from None
        return metadata.get(b"stamp") == self.record.stamp(arm).encode()

    def prompts(self, shards: Sequence[int] | None = None) -> pa.Table:
        table = _prompts(_Cached(self))
        if shards is None:
            return table
        layout = self.record.layout
        return table[layout.prompts_of(shards[0]).start : layout.prompts_of(shards[-1]).stop]

    def generations(self, arm: str, block: int, columns: Sequence[str]) -> pa.Table:
        shards = self.record.layout.shards_of(block)
        return pa.concat_tables(
            self.read(shard_name(arm, s), ["prompt_id", "sample", *columns]) for s in shards
        )

    def codec(self) -> Codec | None:
        """The generating model's tokenizer, from the folder's own copy. None for an import with no model."""
        return _codec(_Cached(self)) if self.record.spec.model else None

    def save_codec(self, codec: Codec) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            codec.save(Path(scratch))
            for file in Path(scratch).iterdir():
                self.store.write(f"{TOKENIZER}/{file.name}", file.read_bytes())


@dataclass(frozen=True, eq=False)
class _Cached:
    """A folder as a cache key: each job unpickles its own `Folder`, and these files never change."""

    folder: Folder

    def __hash__(self) -> int:
        return hash(self.folder.record.generation_id)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Cached)
            and other.folder.record.generation_id == self.folder.record.generation_id
        )


@functools.lru_cache(maxsize=2)
def _prompts(key: _Cached) -> pa.Table:
    return key.folder.read(PROMPTS)


@functools.lru_cache(maxsize=2)
def _codec(key: _Cached) -> Codec:
    store = key.folder.store
    names = store.names(TOKENIZER)
    if not names:
        raise InputError(
            f"{store.locate(TOKENIZER)} is missing; the command that made the folder restores it"
        )
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            Path(scratch, Path(name).name).write_bytes(store.read(name))
        return Codec.load(Path(scratch))
