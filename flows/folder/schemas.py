"""The columns of a run folder's Parquet files, format version 1. docs/files.md describes them."""

from collections.abc import Iterable

import pyarrow as pa

_IDS = pa.list_(pa.int32())
_KEY = [("prompt_id", pa.int64()), ("sample", pa.int32())]

PROMPTS = pa.schema(
    [
        ("prompt_id", pa.int64()),
        ("prompt", pa.string()),
        ("reference", pa.string()),
        ("input_ids", _IDS),
        ("cut", pa.bool_()),
        # Null unless the prompt has several references, is a conversation, or has fields. Two are JSON.
        ("references", pa.list_(pa.string())),
        ("messages", pa.string()),
        ("fields", pa.string()),
    ]
)
GENERATIONS = pa.schema(
    [
        *_KEY,
        ("text", pa.string()),
        ("token_ids", _IDS),
        ("finish", pa.string()),
        ("perplexity", pa.float64()),
        ("watermarked_steps", pa.int32()),
        ("collided_steps", pa.int32()),
        ("total_variation", pa.float64()),
        ("imported_score", pa.float64()),
    ]
)
VARIETY = pa.schema(
    [
        *_KEY,
        ("text_hash", pa.int64()),
        ("self_bleu", pa.float64()),
        ("watermarked_steps", pa.int32()),
        ("collided_steps", pa.int32()),
        ("total_variation", pa.float64()),
    ]
)
TEXTS = pa.schema(
    [*_KEY, ("retokenized", pa.bool_()), ("unfinished_reasoning", pa.bool_()), ("log10_p_ids", pa.float64())]
)
ATTACKS = pa.schema([*_KEY, ("text", pa.string()), ("changed", pa.float64()), ("similarity", pa.float64())])
DETECTIONS = pa.schema(
    [
        *_KEY,
        ("texts", pa.string()),
        ("log10_p", pa.float64()),
        ("scored_tokens", pa.int32()),
        ("tokens", pa.int32()),
    ]
)
CALIBRATION = pa.schema([*_KEY, ("secret", pa.int32()), ("log10_p", pa.float64())])
EXAMPLES = pa.schema([*_KEY, ("pieces", pa.list_(pa.string())), ("strengths", pa.list_(pa.float64()))])


def metrics(columns: Iterable[str], statistics: Iterable[str] = ()) -> pa.Schema:
    """A float for each metric, and the counts whose sum over rows gives a corpus score."""
    return pa.schema(
        [*_KEY, *((name, pa.float64()) for name in columns), *((name, _IDS) for name in statistics)]
    )
