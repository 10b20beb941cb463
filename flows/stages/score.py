"""The scoring stage: a job for each scorer and block that lacks scores, after those whose files it reads."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pyarrow as pa

from actors.models.codec import Codec
from actors.models.devices import reserved_device
from flows.cluster.jobs import Job, Pool
from flows.folder.files import Folder, score_name, shard_name
from flows.folder.inventory import Inventory, blocks_of, input_files
from flows.folder.keyring import Keyring
from flows.folder.models import unchanged
from flows.folder.prompt import Prompt
from flows.folder.record import Record
from flows.scorers.block import Block
from flows.scorers.choice import choose_scorers
from flows.scorers.scorer import Context, Scorer

Scorers = dict[str, Scorer]  # by id
_STAGES = {"attack": "attacking", "detector": "detecting", "calibration": "detecting"}
_GPU_POOL = Pool("detector", reserved_device, small=True)


def set_up_scorers(record: Record, prompts: pa.Table, codec: Codec | None) -> Scorers:
    """Lists the spec's scorers in the record, and returns those that can run here."""
    chosen = choose_scorers(Context(record, list(map(Prompt.from_row, prompts.to_pylist())), codec))
    record.scorers = [choice.record for choice in chosen]
    return {choice.record.id: choice.scorer for choice in chosen if choice.scorer}


def scoring_jobs(
    folder: Folder,
    scorers: Scorers,
    inventory: Inventory,
    generating: Mapping[tuple[str, int], Job],
    marks: Callable[[], Mapping[str, Keyring]],
) -> list[Job]:
    """Scores whose generations neither exist nor are being made stay missing."""
    layout, jobs = folder.record.layout, []
    makers = {shard_name(*key): job for key, job in generating.items()}
    pools: dict[str, Pool] = {}  # A detector has one for all attacks.
    for entry in (entry for entry in folder.record.scorers if entry.id in scorers):
        scorer, pool = scorers[entry.id], None
        if type(scorer).load is not Scorer.load:
            pool = Pool(entry.label, partial(_load, scorer), scorer.fits_one_gpu)
            pool = pools.setdefault(entry.id.partition("--")[0] if entry.reads else entry.id, pool)
        for block in blocks_of(entry, folder.record):
            awaited = {
                arm: input_files(entry, arm, block, layout) - inventory.whole
                for arm in inventory.unscored_arms(entry, block)
            }
            if not (arms := [arm for arm, files in awaited.items() if files <= makers.keys()]):
                continue
            shards = layout.shards_of(block)
            span = f"shard {shards[0]}" if len(shards) == 1 else f"shards {shards[0]} to {shards[-1]}"
            keyed = {
                arm: marks()[arm] for arm in arms if scorer.needs_secret and folder.record.arms[arm].watermark
            }
            # A task sees no GPU, and a CPU's random numbers would miss a watermark that was made with CUDA's.
            on_gpu = any(ring.first.traits.detection_device == "cuda" for ring in keyed.values())
            work = Block(folder, entry, block, arms, keyed)
            job = Job(
                f"scoring {entry.label}" if pool else _STAGES.get(entry.kind, "scoring"),
                f"{entry.kind} {entry.label} on {span}",
                partial(_run, scorer=scorer, block=work),
                pool or (_GPU_POOL if on_gpu else None),
                after=list(dict.fromkeys(makers[name] for arm in arms for name in sorted(awaited[arm]))),
            )
            makers |= {score_name(entry.id, arm, block): job for arm in arms}
            jobs.append(job)
    return jobs


def _load(scorer: Scorer, gpus: float) -> Any:
    for checkpoint in scorer._checkpoints:
        unchanged(checkpoint)
    return scorer.load(gpus)


def _run(loaded: Any = None, *, scorer: Scorer, block: Block) -> None:
    scorer._loaded = loaded
    scorer.run(block)
