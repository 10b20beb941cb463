"""Making a `Scorer`, whose id follows from its signature."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from actors.codec import Codec
from flows.cluster.progress import warn
from flows.folder.answers import knows_reasoning
from flows.folder.record import Record, Scorer, digest
from wmcore.errors import InputError


def new_scorer(kind: Any, label: str, signature: str, arms: Sequence[str], **settings: Any) -> Scorer:
    name = label if label == kind else f"{kind}-{label}"
    return Scorer(
        id=f"{name}-{digest(signature)[:10]}",
        kind=kind,
        label=label,
        signature=signature,
        arms=list(arms),
        settings=settings,
    )


def resolve_entry(
    record: Record, where: str, entry: Mapping[str, Any], arms: Sequence[str], build: Callable[..., Scorer]
) -> Scorer:
    """A stored scorer stands in for one whose model or file is gone, so that its scores can still be read."""
    try:
        scorer = build(record, entry, where)
    except InputError as error:
        stored = [scorer for scorer in record.scorers if scorer.settings.get("entry") == entry]
        if not stored:
            raise InputError(str(error) if str(error).startswith(where) else f"{where}: {error}") from error
        scorer = stored[0]
        warn(f"{where}: keeping the stored scores of {scorer.label}, since it cannot be set up now: {error}")
    return scorer.model_copy(
        update={"arms": list(arms), "settings": {**scorer.settings, "entry": dict(entry)}}
    )


def model_signature(checkpoint: Mapping[str, Any]) -> str:
    """Free of local paths, so that scores outlive a move."""
    return f"{Path(checkpoint['name']).name}@{checkpoint['revision'][:12]}"


def under_reading(scorer: Scorer, codec: Codec | None) -> Scorer:
    """The first release read some tokenizers' text wrongly, and judged reasoning too. Such scores are new."""
    if not codec or (scorer.settings.get("name") == "perplexity" and "checkpoint" not in scorer.settings):
        return scorer
    marks = "|exact text" * codec.exact_reading_differs + "|after reasoning" * (
        scorer.kind == "metric" and knows_reasoning(codec)
    )
    if not marks or scorer.signature.endswith(marks) or scorer.label == "imported":
        return scorer
    own_id = "--".join(f"{part[:-10]}{digest(part, marks)[:10]}" for part in scorer.id.split("--"))
    return scorer.model_copy(
        update={
            "id": own_id,
            "signature": scorer.signature + marks,
            "reads": scorer.reads and own_id.partition("--")[2],
        }
    )
