"""The scoring stage: a job for each scorer and block that lacks scores, after those whose files it reads."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from flows.cluster.jobs import Job, Pool
from flows.folder.files import Folder, score_name, shard_name
from flows.folder.inventory import Inventory, blocks_of
from flows.folder.record import BASELINE, Scorer
from flows.scorers import score_detection, score_metrics
from flows.scorers.metric_scorers import METRIC_GROUP
from flows.scorers.score_detection import Marks
from flows.scorers.score_metrics import Block
from flows.spec import plugins

_STAGES = {"attack": "attacking", "detector": "detecting", "calibration": "detecting"}
_METRIC_TASKS = {"perplexity": score_metrics.copy_perplexity, "length": score_metrics.length}


def scoring_jobs(
    folder: Folder,
    inventory: Inventory,
    generating: Mapping[tuple[str, int], Job],
    marks: Callable[[], Marks],
) -> list[Job]:
    """Scores whose generations neither exist nor are being made stay missing."""
    record = folder.record
    makers = {shard_name(*key): job for key, job in generating.items()}
    # A detector has one pool of actors for all attacks.
    runner = cache(
        lambda scorer_id: _runner(folder, next(s for s in record.scorers if s.id == scorer_id), marks)
    )
    jobs = []
    for scorer in record.scorers:
        for block in blocks_of(scorer, record):
            inputs = {
                arm: _inputs(folder, scorer, arm, block) - inventory.whole
                for arm in inventory.unscored_arms(scorer, block)
            }
            arms = [arm for arm, awaited in inputs.items() if awaited <= makers.keys()]
            if not arms:
                continue
            run, pool = runner(scorer.id.partition("--")[0] if scorer.reads else scorer.id)
            shards = record.layout.shards_of(block)
            span = f"shard {shards[0]}" if len(shards) == 1 else f"shards {shards[0]} to {shards[-1]}"
            job = Job(
                f"scoring {scorer.label}" if pool else _STAGES.get(scorer.kind, "scoring"),
                f"{scorer.kind} {scorer.label} on {span}",
                partial(run, block=Block(folder, scorer, block, arms)),
                pool,
                after=list(dict.fromkeys(makers[name] for arm in arms for name in sorted(inputs[arm]))),
            )
            makers |= {score_name(scorer.id, arm, block): job for arm in arms}
            jobs.append(job)
    return jobs


def _inputs(folder: Folder, scorer: Scorer, arm: str, block: int) -> set[str]:
    arms = {"detector": (arm, BASELINE), "calibration": (BASELINE,)}.get(scorer.kind, (arm,))
    if scorer.reads:
        return {score_name(scorer.reads, name, block) for name in arms}
    return {shard_name(name, shard) for name in arms for shard in folder.record.layout.shards_of(block)}


def _runner(
    folder: Folder, scorer: Scorer, marks: Callable[[], Marks]
) -> tuple[Callable[..., None], Pool | None]:
    """The function for a scorer's jobs and, if it needs a model, the pool that holds one."""
    settings = scorer.settings
    if "checkpoint" in settings or "legs" in settings:
        from flows.scorers.model_scorers import model_runner

        return model_runner(folder, scorer, marks)
    task: Any
    if scorer.kind == "variety":
        task = score_metrics.variety
    elif scorer.kind == "texts":
        task = partial(score_detection.check_texts, marks() if settings["detect"] else {})
    elif scorer.kind == "attack":
        task = score_detection.edit_attack
    elif scorer.kind == "metric" and settings["name"] == "own":
        task = partial(
            score_metrics.own_metric,
            plugins.load(settings["function"], METRIC_GROUP, folder.record.spec_folder),
        )
    elif scorer.kind == "metric":
        task = _METRIC_TASKS.get(settings["name"], score_metrics.text_metric)
    elif scorer.label == "imported":
        task = score_detection.imported_scores
    else:
        keyed = {"detector": score_detection.detect, "calibration": score_detection.calibrate}
        task = partial(keyed.get(scorer.kind, score_detection.examples), marks())
    return task, None
